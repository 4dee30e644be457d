"""The same checks on the CPU, on a simulated accelerator, and on any CUDA or MPS device that this machine has."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from .checks import ON_ANY_DEVICE, ON_REAL_DEVICES

AVAILABLE = {"cpu": True, "cuda:0": torch.cuda.is_available(), "mps:0": torch.backends.mps.is_available()}


@pytest.mark.parametrize("check", ON_ANY_DEVICE + ON_REAL_DEVICES, ids=lambda check: check.__name__)
@pytest.mark.parametrize("name", AVAILABLE)
@pytest.mark.slow
def test_on_a_real_device(name, check, tmp_path):
    if not AVAILABLE[name]:
        pytest.skip(f"there is no {name}")
    device = torch.device(name)
    check(device, lambda: {"accelerator": device.type, "devices": 1}, tmp_path)


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device in Python",
)
@pytest.mark.slow
def test_on_a_simulated_accelerator(tmp_path):
    command = [sys.executable, "-m", "tests.devices.on_accelerator", tmp_path]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
