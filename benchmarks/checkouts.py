"""Time this code beside another checkout's, such as the last release. Each runs in a process, and they take turns.

python -m benchmarks.checkouts OTHER_CHECKOUT [--networks FOLDER] [--heldout FILE]
"""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import torch

import torchconformal as tc

from . import overhead, serving
from .timing import duration, one_thread, seconds

ROOT = Path(__file__).parents[1]
TURNS = 25


def works(networks: Path | None, heldout: Path | None) -> dict[str, Callable[[], object]]:
    torch.manual_seed(0)
    network, x, y = serving.small_classifier(networks)
    predictor, row = tc.ConformalClassifier(network).calibrate([(x, y)]), x[:1]
    features, labels, head = overhead.simulated_classifier() if heldout is None else overhead.stored_classifier(heldout)
    classes = list(zip(features.split(500), labels.split(500), strict=True))
    regressor, inputs, targets = serving.small_regressor(overhead.ROWS)
    values = list(zip(inputs.split(500), targets.split(500), strict=True))
    return {
        "One row at a time, 300 calls": lambda: [predictor(row) for _ in range(300)],
        "Default calibration of a classifier, 10,000 rows": lambda: tc.ConformalClassifier(head).calibrate(classes),
        "Default calibration of a regressor, 10,000 rows": lambda: tc.ConformalRegressor(regressor).calibrate(values),
    }


def answer(arguments: argparse.Namespace) -> None:
    """Name the works, and then time each one that is asked for."""
    if not Path(tc.__file__).is_relative_to(arguments.checkout.resolve()):
        raise RuntimeError(f"{arguments.checkout} is no checkout of torchconformal.")
    with one_thread():
        timed = works(arguments.networks, arguments.heldout)
        print(*timed, sep="|", flush=True)
        for line in sys.stdin:
            print(seconds(timed[line.strip()], repeats=1)[0], flush=True)


def start(checkout: Path, arguments: argparse.Namespace) -> subprocess.Popen[str]:
    """The process finds the package in `checkout`, and these benchmarks here."""
    paths = {"networks": arguments.networks, "heldout": arguments.heldout}
    options = [f"--{name}={path}" for name, path in paths.items() if path]
    program = (
        f"import runpy, sys, torchconformal; sys.path.insert(0, {str(ROOT)!r}); "
        "runpy.run_module('benchmarks.checkouts', run_name='__main__')"
    )
    command = [sys.executable, "-P", "-c", program, str(checkout), "--answer", *options]
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def time_of(process: subprocess.Popen[str], work: str) -> float:
    print(work, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.checkouts", description=__doc__)
    parser.add_argument("checkout", type=Path, help="a folder that holds another torchconformal/")
    parser.add_argument("--networks", type=Path, help="a folder of frozen networks, for its letter.npz")
    parser.add_argument("--heldout", type=Path, help="an .npz of features, labels, weight and bias")
    parser.add_argument("--answer", action="store_true", help=argparse.SUPPRESS)
    if (arguments := parser.parse_args()).answer:
        answer(arguments)
        return
    with start(ROOT, arguments) as ours, start(arguments.checkout, arguments) as theirs:
        if not (names := ours.stdout.readline().strip()) or not theirs.stdout.readline():
            sys.exit(1)
        print("| work | here | there | median ratio |\n| --- | --- | --- | --- |")
        for work in names.split("|"):
            turns = [(time_of(ours, work), time_of(theirs, work)) for _ in range(TURNS)]
            here, there = (duration(statistics.median(times)) for times in zip(*turns, strict=True))
            print(f"| {work} | {here} | {there} | {statistics.median(a / b for a, b in turns):.2f} |", flush=True)


if __name__ == "__main__":
    main()
