import os

import pytest
import torch
from hypothesis import settings

from .models import labelled

USERS_OFFLINE_MODE = os.environ.get("HF_HUB_OFFLINE", "0")

os.environ["MPLBACKEND"] = "Agg"
os.environ["HF_HUB_OFFLINE"] = os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["CUBLAS_WORKSPACE_CONFIG"] = ":4096:8"  # without which cuBLAS refuses deterministic mode

# The tests run in parallel processes, and their tensors are small.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def batch():
    return labelled(600)[0], torch.arange(600) % 5
