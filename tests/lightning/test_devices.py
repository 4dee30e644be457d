"""Fit, checkpoints, validate and test, on a device that is not the CPU and with no CPU backend for collectives."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device in Python",
)
@pytest.mark.parametrize("kind", ["Module", "PartlyOnCpu"])
def test_a_run_on_an_accelerator(tmp_path, kind):
    command = [sys.executable, "-m", "tests.lightning.on_accelerator", kind, tmp_path]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
