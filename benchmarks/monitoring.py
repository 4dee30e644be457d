"""The monitor beside MAPIE's risk monitoring and martingales, and its false alarms over years.

Rows are drawn with replacement from each classifier in a folder, so quiet days are exactly like the calibration data.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from mapie.exchangeability_testing import OnlineMartingaleTest, RiskMonitoring
from torch import Tensor, nn

import torchconformal as tc

from .networks import load

ALPHA, HELD_OUT, ROWS_A_DAY, CHANGED_DAYS = 0.1, 2000, 50, 40
Watcher = Callable[[Tensor], bool]
"""It takes the numbers of a day's rows, and says whether there is an alarm."""


def watchers(predictor: tc.ConformalClassifier, logits: Tensor, y: Tensor, held_out: Tensor) -> dict[str, Watcher]:
    of_labels, of_inputs = tc.Monitor(predictor), tc.Monitor(predictor)
    is_covered = predictor(logits).covers(y).long().numpy()
    # Its accuracy, against a truth of all ones, is the coverage. It is given our bound, in place of a looser estimate.
    risk = RiskMonitoring("accuracy", threshold=of_labels.status.rate_bound, warn=False)
    scores, history = -logits.log_softmax(1).gather(1, y[:, None])[:, 0].numpy(), held_out.tolist()
    martingale = OnlineMartingaleTest(warn=False, random_state=np.int_(0))

    def by_risk(rows: Tensor) -> bool:
        return risk.update(np.ones(len(rows), dtype=int), is_covered[rows]).harmful_shift_detected

    def by_martingale(rows: Tensor) -> bool:
        earlier, wealth = scores[history + rows.tolist()], []
        for place in range(len(history), len(earlier)):
            p_value = martingale.compute_p_value(earlier[place], earlier[:place])
            wealth.append(martingale.update_simple_jumper_martingale(p_value))
        history.extend(rows.tolist())
        return max(wealth) > martingale.reject_threshold

    return {
        "`update_labelled`": lambda rows: of_labels.update_labelled([(logits[rows], y[rows])]).is_alarmed,
        "`update`, without labels": lambda rows: of_inputs.update([logits[rows]]).is_alarmed,
        "MAPIE's `RiskMonitoring`": by_risk,
        "MAPIE's jumper martingale": by_martingale,
    }


def waits(logits: Tensor, y: Tensor, quiet_days: int) -> Iterator[tuple[str, int]]:
    """Each method's first alarm, in days since missed rows became so common that the misses doubled."""
    held_out = torch.randint(len(y), (HELD_OUT,))
    predictor = tc.ConformalClassifier(nn.Identity(), ALPHA, features=None, delta=0.1)
    is_missed = ~predictor.calibrate([(logits[held_out], y[held_out])])(logits).covers(y)
    if not 0 < is_missed.double().mean() <= ALPHA:
        return  # the misses cannot double, or an early alarm would be a true one
    odds = 2 * ALPHA / (1 - 2 * ALPHA) * (~is_missed).sum() / is_missed.sum()
    chances = [torch.ones(len(y))] * quiet_days + [torch.where(is_missed, odds, 1.0)] * CHANGED_DAYS
    days = [torch.multinomial(each, ROWS_A_DAY, replacement=True) for each in chances]
    for method, is_alarmed in watchers(predictor, logits, y, held_out).items():
        yield method, next((day for day, rows in enumerate(days) if is_alarmed(rows)), len(days)) + 1 - quiet_days


def beside_mapie(folder: Path, trials: int) -> None:
    found: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
    for path in sorted(folder.glob("*.npz")):
        try:
            network, x, y, _ = load(path)
        except ValueError as error:
            print(f"Skipped {path.name}: {error}", file=sys.stderr)
            continue
        if y.is_floating_point() or (logits := network(x)).shape[1] == 1:
            continue
        for quiet_days in [0, 100] * trials:
            for method, wait in waits(logits, y, quiet_days):
                found[quiet_days, method].append(wait)
    print("| quiet days | method | runs | false alarms | found | median days |\n" + "| --- " * 6 + "|")
    for (quiet_days, method), days in sorted(found.items(), key=lambda item: item[0][0]):
        late = np.array([day for day in days if day > 0])
        median = f"{np.median(late):g}" if np.median(late) <= CHANGED_DAYS else f"over {CHANGED_DAYS}"
        figures = f"{len(days)} | {len(days) - len(late)} | {np.mean(late <= CHANGED_DAYS):.2f} | {median}"
        print(f"| {quiet_days} | {method} | {figures} |")


def quiet_life(held_out: int, rows: int, days: int, is_tied: bool = False, cluster_size: int = 1) -> bool:
    """Whether a regressor's monitor ever alarms on unchanged data. The samples of a cluster are copies."""

    def draw(samples: int, day: int) -> tuple[Tensor, ...]:
        x = torch.randn(samples, 1).round(decimals=0 if is_tied else 9)
        columns = x, x + torch.randn_like(x), day * 10**6 + torch.arange(samples)
        return tuple(each.repeat_interleave(cluster_size, 0) for each in columns[: 2 + (cluster_size > 1)])

    predictor = tc.ConformalRegressor(nn.Identity(), features=None, clusters=2 if cluster_size > 1 else None)
    monitor = tc.Monitor(predictor.calibrate([draw(held_out, 0)]))
    for day in range(1, days + 1):
        monitor.update([batch := draw(rows, day)])
        monitor.update_labelled([batch])
    return monitor.status.is_alarmed


def quiet_years(lives: int) -> None:
    cases = {
        "30 calibration samples; 200 rows a day for 2 years": (30, 200, 730),
        "Tied outputs, 300 samples; the same": (300, 200, 730, True),
        "100 clusters of 10 copies; 20 a day for 2 years": (100, 20, 730, False, 10),
        "1,000 samples; one row a day for 2 years": (1000, 1, 730),
        "1,000 samples; 100,000 rows a day for a month": (1000, 100_000, 30),
    }
    print(f"| unchanged data | lives with an alarm, of {lives} |\n| --- | --- |")
    for name, case in cases.items():
        print(f"| {name} | {sum(quiet_life(*case) for _ in range(lives))} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.monitoring", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of frozen networks; without it, it simulates quiet years")
    parser.add_argument("--trials", type=int, default=2, help="for each network, or lives for each simulation")
    arguments = parser.parse_args(argv)
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore", category=tc.CalibrationWarning):
        if arguments.folder is None:
            quiet_years(arguments.trials)
        else:
            beside_mapie(arguments.folder, arguments.trials)


if __name__ == "__main__":
    main()
