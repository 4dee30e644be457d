"""Section 5.2 of Duchi's paper: label sets on CIFAR-100, on random slices and by confidence.

Each trial trains on four fifths of the training images, calibrates on the rest through the callback, and
audits on the test images. It fits a logistic regression on a frozen backbone, or with --finetune trains it all.
"""

import argparse
import copy
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import trange

import torchconformal as tc

from ._backbone import Backbone, best_device, cached_embeddings, embed, has_fast_bfloat16
from ._common import Table, batches, mean_and_error, positive, publish, quiet_trainer, recipe_parser, recipes_extra
from ._images import Dataset, load_dataset
from ._logistic import fit_logistic
from ._training import Supervised, crop_and_flip

with recipes_extra():
    import matplotlib.pyplot as plt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIRECTIONS = tc.features.RandomProjection(10)
METHODS: dict[str, dict[str, Any]] = {
    "static": {"features": None},
    "paper": {"score": "logit", "features": DIRECTIONS, "correction": "scaling", "min_size": 0},
    "default": {},
    "full": {"score": "logit", "features": DIRECTIONS, "correction": "full", "min_size": 0},
    "static, logit": {"score": "logit", "features": None},
}
SLICE_SHARE = 0.2
PANELS = {"group": ("static, logit", "paper", "full"), "confidence": ("static", "paper", "default")}
AXIS_LABELS = {"group": "the paper's slices", "confidence": "tenths by confidence, least sure first"}


class Outcome(NamedTuple):
    report: tc.CoverageReport
    seconds: float  # to predict all test images


class Trial(NamedTuple):
    accuracy: float
    outcomes: dict[str, Outcome]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    torch.manual_seed(arguments.seed)
    backbone = Backbone(arguments.backbone, arguments.weights, arguments.image_size)
    dataset = load_dataset(arguments.data or arguments.cache, arguments.limit, arguments.seed)
    check_size(len(dataset.train.labels) // 5, arguments.alpha)

    if arguments.finetune:
        inputs = dataset.train.pixels, dataset.test.pixels
    else:
        train, test = (cached_embeddings(backbone, part.pixels, arguments.cache) for part in dataset[:2])
        # One scale for all features, so that random directions stay what they were.
        inputs = (train - train.mean(0)) / train.std(), (test - train.mean(0)) / train.std()
    trials = [
        run_trial(arguments, backbone, dataset, *inputs, seed=arguments.seed + trial)
        for trial in trange(arguments.trials, desc="Trials", disable=None)
    ]

    reports = {name: [trial.outcomes[name].report for trial in trials] for name in METHODS}
    accuracy = float(np.mean([trial.accuracy for trial in trials]))
    print(f"Top-1 accuracy {accuracy:.3f}; means over {len(trials)} trial(s) on {len(inputs[1])} test images.")
    details = {name: [report.to_dict() for report in trial_reports] for name, trial_reports in reports.items()}
    name = "cifar100-finetune" if arguments.finetune else "cifar100"
    publish(arguments, name, summarize(trials), draw(reports, PANELS), accuracy=accuracy, reports=details)

    headline = draw(reports, {"confidence": ("static", "default")})
    headline.savefig(arguments.out / f"{name}-deciles.png", dpi=130)
    plt.close(headline)


def draw(reports: dict[str, list[tc.CoverageReport]], panels: Mapping[str, Sequence[str]]) -> "Figure":
    """Means and ranges over the trials. It is narrow enough for a phone, and each method keeps its colour."""
    figure, axes = plt.subplots(len(panels), figsize=(4.8, 3.3 * len(panels)), layout="constrained", squeeze=False)
    for ax, (kind, names) in zip(axes[:, 0], panels.items(), strict=True):
        ax.set_prop_cycle(color=[plt.colormaps["tab10"](list(METHODS).index(name)) for name in names])
        tc.plot.coverage_by_group({name: reports[name] for name in names}, kind, ax=ax)
        ticks = range(0, len(ax.get_xticks()), len(ax.get_xticks()) // 10)
        ax.set_xticks(ticks, [str(1 + tick) for tick in ticks], rotation=0, ha="center")
        ax.set_xlabel(AXIS_LABELS[kind])
    return figure


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = recipe_parser("cifar100", __doc__, trials=None)
    cache = Path("~/.cache/torchconformal")
    parser.add_argument("--trials", type=positive, help="repetitions (default 10, or 1 with --finetune)")
    parser.add_argument("--data", type=Path, help="a folder with train/ and test/ images, or for torchvision's files")
    parser.add_argument("--cache", type=Path, default=cache, help=f"for downloads and embeddings (default {cache})")
    parser.add_argument("--backbone", default="resnet50", help="a timm model (default resnet50)")
    parser.add_argument("--weights", metavar="FILE|none", help="instead of downloading the backbone's weights")
    parser.add_argument("--image-size", type=positive, help="pixels a side that the backbone sees (default 224)")
    parser.add_argument("--limit", type=positive, help="use at most this many training images, and as many to test")
    parser.add_argument("--finetune", type=positive, metavar="EPOCHS", help="train the backbone itself")
    arguments = parser.parse_args(argv)

    arguments.trials = arguments.trials or (1 if arguments.finetune or arguments.quick else 10)
    arguments.image_size = arguments.image_size or (32 if arguments.quick else 224)
    arguments.limit = arguments.limit or (1000 if arguments.quick else None)
    arguments.cache = arguments.cache.expanduser()
    if arguments.data is not None:
        arguments.data = arguments.data.expanduser()
        if not arguments.data.is_dir():
            parser.error(f"--data {arguments.data} is not a folder")
    return arguments


def check_size(calibration_images: int, alpha: float) -> None:
    """The paper's scaling correction is undefined below this, and that should not come up after the training."""
    needed = int((DIRECTIONS.dim + 1) / (2 * min(alpha, 1 - alpha))) + 2
    if calibration_images < needed:
        raise SystemExit(f"At --alpha {alpha} this needs {5 * needed} training images. Raise --limit or --alpha.")


def run_trial(
    arguments: argparse.Namespace, backbone: Backbone, dataset: Dataset, train: Tensor, test: Tensor, seed: int
) -> Trial:
    torch.manual_seed(seed)
    held_out, fitted = torch.randperm(len(train)).tensor_split([len(train) // 5])
    callbacks = {
        name: tc.ConformalCallback(
            arguments.alpha, when="validation" if name == "default" else "fit_end", seed=seed, **options
        )
        for name, options in METHODS.items()
    }
    labels = dataset.train.labels
    validation = batches(train[held_out], labels[held_out], size=250)
    if arguments.finetune:
        backbone = copy.deepcopy(backbone)
        backbone.network.reset_classifier(dataset.classes)
        learning_rate = 3e-3 if arguments.weights == "none" else 5e-4
        module = Supervised(backbone, nn.functional.cross_entropy, learning_rate, 0.1, crop_and_flip)
        precision = "bf16-mixed" if has_fast_bfloat16(best_device()) else "32-true"
        trainer = quiet_trainer(
            arguments.finetune, [*callbacks.values()], precision=precision, enable_progress_bar=True
        )
        trainer.fit(module, batches(train[fitted], labels[fitted], size=128, shuffle=True), validation)
    else:
        head = fit_logistic(train[fitted].to(best_device()), labels[fitted].to(best_device()), dataset.classes)
        module = Supervised(head, nn.functional.cross_entropy, learning_rate=0)
        quiet_trainer(1, [*callbacks.values()]).validate(module, validation, verbose=False)

    module.to(best_device())
    slices = paper_slices(embed(backbone, test, use_bfloat16=False) if arguments.finetune else test, seed)
    outcomes, top_labels = {}, torch.empty(0)
    for name, callback in callbacks.items():
        predictor, start = callback.predictor, time.perf_counter()
        top_labels = torch.cat([predictor(x.to(best_device())).logits.argmax(1).cpu() for x in test.split(1000)])
        seconds = time.perf_counter() - start
        report = tc.audit(predictor, batches(test, dataset.test.labels, size=250), groups=slices, seed=seed)
        outcomes[name] = Outcome(report, seconds)
    return Trial(float((top_labels == dataset.test.labels).double().mean()), outcomes)


def paper_slices(features: Tensor, seed: int) -> dict[str, Tensor]:
    """The two ends of each direction that the paper's method was fitted on."""
    slices = {}
    for number, values in enumerate((features.double() @ DIRECTIONS.directions(features.shape[1], seed)).T, start=1):
        slices[f"{number} low"] = values <= values.quantile(SLICE_SHARE)
        slices[f"{number} high"] = values >= values.quantile(1 - SLICE_SHARE)
    return slices


def summarize(trials: list[Trial]) -> Table:
    """A column for each method."""
    measures: dict[str, Callable[[Outcome], float]] = {
        "coverage": lambda outcome: outcome.report.coverage,
        "mean set size": lambda outcome: outcome.report.mean_size,
        "median set size": lambda outcome: float(outcome.report.sizes.median()),
        "share with over 10 labels": lambda outcome: float((outcome.report.sizes > 10).double().mean()),
        "share of empty sets": lambda outcome: outcome.report.empty_share,
        "worst confidence decile": lambda outcome: min(row.coverage for row in outcome.report.of_kind("confidence")),
        "RMS error, the paper's slices": lambda outcome: rms_error(outcome.report, "group"),
        "RMS error, fresh slices": lambda outcome: rms_error(outcome.report, "slice"),
        "seconds to predict": lambda outcome: outcome.seconds,
    }
    return [
        {"": label, **{name: mean_and_error([measure(t.outcomes[name]) for t in trials])[0] for name in METHODS}}
        for label, measure in measures.items()
    ]


def rms_error(report: tc.CoverageReport, kind: str) -> float:
    return float(np.mean([(row.coverage - (1 - report.alpha)) ** 2 for row in report.of_kind(kind)]) ** 0.5)


if __name__ == "__main__":
    main()
