"""Compare `online()` with published methods, on a folder of streams. docs/results.md describes the format."""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchconformal as tc

from . import networks
from .online_peers import PEERS

ALPHA = 0.1
WINDOW = 200
BASE = "rolling window"


class Figures(NamedTuple):
    coverage: float
    score: float
    local_error: float
    hard_tenth: float
    infinite: float


Table = dict[str, Figures]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.drift", description=__doc__)
    parser.add_argument("folder", type=Path, help="with an .npz file for each stream")
    parser.add_argument("--every", type=int, default=1, help="hand in labels only once in this many rows")
    arguments = parser.parse_args(argv)
    by_kind = defaultdict(list)
    for path in sorted(arguments.folder.glob("*.npz")):
        try:
            stream = networks.load(path, may_forecast=True)
            kind = (
                "classifiers"
                if not stream.y.is_floating_point()
                else "forecasts"
                if stream.y.ndim > 1
                else "regressors"
            )
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                by_kind[kind].append(compare(stream, arguments.every))
        except (ValueError, OSError) as error:
            print(f"Skipped {path.name}: {error}", file=sys.stderr)
    if not by_kind:
        parser.error(f"{arguments.folder} holds no stream")

    print("| streams | method | coverage | score | local error | hard tenth | infinite |\n" + "| --- " * 7 + "|")
    for kind, tables in sorted(by_kind.items(), reverse=True):
        for method in tables[0]:
            ratio = np.exp(np.mean([np.log(table[method].score / table[BASE].score) for table in tables]))
            mean = Figures(*np.mean([table[method] for table in tables], 0))._replace(score=ratio)
            print(f"| {len(tables)} {kind} | {method} |", " | ".join(f"{value:.3f}" for value in mean), "|")


def compare(stream: networks.Frozen, every: int) -> Table:
    """Calibrated on the first rows. Of a forecast, the first, middle and last horizons are scored."""
    network, x, y, _ = stream
    start = min(1500, len(x) // 3)
    if len(x) - start < WINDOW:
        raise ValueError(f"it needs at least {3 * WINDOW // 2} rows")
    wrapper = tc.ConformalRegressor if y.is_floating_point() else tc.ConformalClassifier
    predictor, horizons = wrapper(network, ALPHA).calibrate([(x[:start], y[:start])]), y[0].numel()
    online = predictor.online().replay([(x[start:], y[start:])], delay=1 + torch.arange(horizons), every=every)
    ours = {"calibrated once": predictor(x[start:]), "`online()`": online}
    if not y.is_floating_point():
        return _of_sets(network(x), y, ours, start, every)
    tables = [_of_intervals(network(x), y, ours, start, every, each) for each in {0, horizons // 2, horizons - 1}]
    return {method: Figures(*np.mean([table[method] for table in tables], 0)) for method in tables[0]}


def _of_sets(logits: Tensor, y: Tensor, ours: dict[str, tc.LabelSets], start: int, every: int) -> Table:
    scores = -logits.double().log_softmax(1)
    true, doubt, masks = scores.gather(1, y[:, None])[:, 0].numpy(), scores[start:].amin(1), {}
    for name, peer in PEERS.items():  # which keep the top label, as we do
        threshold = torch.from_numpy(peer(true, start, ALPHA).thresholds(1, every))
        masks[name] = scores[start:] <= threshold.maximum(doubt)[:, None]
    masks |= {name: sets.mask for name, sets in ours.items()}
    return {
        name: _figures(mask.gather(1, y[start:, None])[:, 0], mask.sum(1), doubt, is_excess_free=True)
        for name, mask in masks.items()
    }


def _of_intervals(output: Tensor, y: Tensor, ours: dict[str, tc.Intervals], start: int, every: int, step: int) -> Table:
    def column(values: Tensor) -> Tensor:
        return values.reshape(len(values), -1)[:, step].double()

    errors, centre, truth, ends = column(y - output.view_as(y)).abs(), column(output)[start:], column(y)[start:], {}
    for name, peer in PEERS.items():
        half_width = torch.from_numpy(peer(errors.numpy(), start, ALPHA).thresholds(step + 1, every)).clamp(min=0)
        ends[name] = centre - half_width, centre + half_width
    ends |= {name: (column(intervals.lower), column(intervals.upper)) for name, intervals in ours.items()}
    # An infinite interval is scored as if it reached only the largest recent error.
    largest = torch.stack([errors[max(0, row - 500) : row].max() for row in range(start - step, len(y) - step)])
    table, hardness = {}, column(ours["calibrated once"].sizes())
    for name, (lower, upper) in ends.items():
        covered, is_infinite = (lower <= truth) & (truth <= upper), (upper - lower).isinf()
        lower, upper = lower.where(~is_infinite, centre - largest), upper.where(~is_infinite, centre + largest)
        cost = upper - lower + 2 / ALPHA * (truth - truth.clamp(lower, upper)).abs()
        table[name] = _figures(covered, cost, hardness)._replace(infinite=float(is_infinite.double().mean()))
    return table


def _figures(covered: Tensor, cost: Tensor, hardness: Tensor, is_excess_free: bool = False) -> Figures:
    covered = covered.double()
    error = covered.unfold(0, WINDOW, 1).mean(1) - (1 - ALPHA)
    local = (error.clamp(max=0) if is_excess_free else error).square().mean().sqrt()
    hard = covered[hardness.argsort(stable=True)[-len(covered) // 10 :]].mean()
    return Figures(float(covered.mean()), float(cost.double().mean()), float(local), float(hard), 0.0)


if __name__ == "__main__":
    main()
