"""A detector's outer boxes and cutoffs, on a folder of stored detections.

Each .npz has a row for each box (`image`, `boxes`, `scores`, `labels`) and for each object (`true_image`, `true_boxes`,
`true_labels`). Calibration images are drawn with replacement, so an audit of all gives a calibration's true shares.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchconformal as tc

Images = list[dict[str, np.ndarray]]
# `max_miss` allows this much more than the model misses with no cutoff.
ROOM_TO_MISS = 0.03
COLUMNS = "data", "options", "contained", "worst part", "area", "found", "false", "over the limit"


def load(path: Path) -> tc.Outputs:
    with np.load(path) as file:
        columns = dict(file)
    count = 1 + int(max(columns["image"].max(), columns["true_image"].max()))

    def images(prefix: str, *keys: str) -> Images:
        members = (columns[f"{prefix}image"] == image for image in range(count))
        return [{key: columns[prefix + key][rows] for key in keys} for rows in members]

    return tc.read(nn.Identity(), [(images("", "boxes", "scores", "labels"), images("true_", "boxes", "labels"))])


def audits(data: tc.Outputs, options: dict, trials: int, images: int) -> Iterator[tc.DetectionReport]:
    for trial in range(trials):
        drawn = torch.from_numpy(np.random.default_rng(trial).integers(len(data), size=images))
        yield tc.audit(tc.ConformalDetector(nn.Identity(), **options).calibrate(data[drawn]), data)


def figures(report: tc.DetectionReport) -> list[float]:
    worst = max(row.rate for row in report.rows if row.share == "objects that stick out" and row.n)
    return [report.coverage, 1 - worst, report.growth, report.recall, report.error_rate]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.detections", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--images", type=int, default=1000)
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore", tc.CalibrationWarning)
    print("|", " | ".join(COLUMNS), "|\n" + "| --- " * len(COLUMNS) + "|")
    for path in sorted(arguments.folder.glob("*.npz")):
        data = load(path)
        max_miss = round(1 + ROOM_TO_MISS - next(audits(data, {}, 1, arguments.images)).ceiling, 2)
        for options in ({"features": None}, {}, {"max_miss": max_miss}, {"max_error": 0.05}):
            reports = list(audits(data, options, arguments.trials, arguments.images))
            means = (
                torch.tensor(list(map(figures, reports))).mean(0).tolist()
                if any(each.recall for each in reports)
                else []
            )
            cells = [f"{each:.3f}" for each in means] or ["", "", "", "0", ""]
            over = sum(each.rows[0].rate > each.rows[0].limit for each in reports)
            has_limit = "max_miss" in options or "max_error" in options
            name = "".join(f"`{key}={value}`" for key, value in options.items()) or "default"
            print("|", " | ".join([path.stem, name, *cells, f"{over} of {len(reports)}" * has_limit]), "|", flush=True)


if __name__ == "__main__":
    main()
