"""Run many checks in one `torchrun` launch of two gloo processes on loopback, since a launch is slow."""

import datetime
import json
import os
import socket
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from lightning.pytorch.loops import utilities

import torchconformal as tc
from torchconformal._core.checks import ImplausibleModelWarning

TIMEOUT = datetime.timedelta(seconds=60)  # a hang becomes a failure


def launch(program, folder):
    """Fail with the tracebacks, unless every check of `program` passes on both ranks."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    done = subprocess.run(
        [*torchrun, "--master-addr=127.0.0.1", f"--master-port={port}", "-m", program.__name__, str(folder)],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "GLOO_SOCKET_IFNAME": loopback},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-8000:]
    first, second = (json.loads((folder / f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first.keys() == second.keys() == program.CHECKS.keys()
    failures = [f"{name}: {first[name] or second[name]}" for name in first if first[name] or second[name]]
    assert not failures, "\n".join(failures)


def run_checks(checks):
    """What each process of a launch does."""
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", tc.CalibrationWarning)
    warnings.simplefilter("ignore", ImplausibleModelWarning)
    dist.init_process_group("gloo", timeout=TIMEOUT)
    use_inference_mode()
    failures = dict.fromkeys(checks, "")
    for name, check in checks.items():
        torch.manual_seed(0)
        try:
            check()
        except BaseException:  # pytest's own failures are no `Exception`
            failures[name] = traceback.format_exc()
            print(name, failures[name], file=sys.stderr)
        dist.barrier()
    Path(sys.argv[1], f"rank{dist.get_rank()}.json").write_text(json.dumps(failures))
    dist.destroy_process_group()


def use_inference_mode():
    """Lightning validates and tests in inference mode under NCCL, but turns that off when it sees gloo."""
    utilities._distributed_is_initialized = lambda: False


def of_both(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values
