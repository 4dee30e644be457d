"""Act where at most 10% will be wrong: a selector, beside acting on the sets that hold one label.

There are two jobs: answering with any digit, and flagging one digit that is made rare. It trains on scikit-learn's
handwritten digits, with noise, and runs offline. Each trial calibrates on a new draw from a large pool of noisy digits,
so the error on the whole pool is that calibration's true error.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torchconformal as tc

from ._common import Table, batches, publish, quiet_trainer, recipe_parser, recipes_extra
from ._training import Supervised

with recipes_extra():
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure
    from sklearn.datasets import load_digits

NOISE = 0.3
RARE_DIGIT, RARITY = 7, 0.3
JOBS = {"answer with any digit": None, f"flag a rare {RARE_DIGIT}": RARE_DIGIT}
TRAINING_DIGITS, POOL_COPIES, CALIBRATION_SIZE = 600, 30, 5000

Points = dict[str, list[tuple[float, float]]]
"""For each method and trial, the share that it accepted and the errors among those."""


def main(argv: Sequence[str] | None = None) -> None:
    arguments = recipe_parser("decisions", __doc__, trials=100).parse_args(argv)
    torch.manual_seed(arguments.seed)
    digits = load_digits()
    clean, labels = torch.tensor(digits.data, dtype=torch.float32) / 16, torch.tensor(digits.target)
    train, unseen = torch.randperm(len(labels)).tensor_split([TRAINING_DIGITS])

    network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    quiet_trainer(10 if arguments.quick else 60, [], limit_val_batches=0).fit(
        Supervised(network, nn.functional.cross_entropy, 1e-2, augment=degrade),
        batches(clean[train], labels[train], size=50, shuffle=True),
    )

    x, y = degrade(clean[unseen].repeat(POOL_COPIES, 1)), labels[unseen].repeat(POOL_COPIES)
    is_in_pool = (y != RARE_DIGIT) | (torch.rand(len(y)) < RARITY)
    logits, y = network(x[is_in_pool]).detach(), y[is_in_pool]
    trials = 3 if arguments.quick else arguments.trials
    results = {job: run_trials(logits, y, label, arguments.alpha, trials) for job, label in JOBS.items()}
    publish(arguments, "decisions", summarize(results, arguments.alpha), draw(results, arguments.alpha))


def run_trials(logits: Tensor, y: Tensor, label: int | None, limit: float, trials: int) -> Points:
    points: Points = {}
    is_wrong = y != (logits.argmax(1) if label is None else label)
    for _ in range(trials):
        rows = torch.randint(len(y), (CALIBRATION_SIZE,))
        for method, accepted in decide([(logits[rows], y[rows])], logits, label, limit).items():
            point = float(accepted.double().mean()), float(is_wrong[accepted].double().mean().nan_to_num(0))
            points.setdefault(method, []).append(point)
    return points


def decide(held_out: list[tuple[Tensor, Tensor]], logits: Tensor, label: int | None, limit: float) -> dict[str, Tensor]:
    """Which inputs each method accepts. The network has run already, so the model is the identity."""
    model = nn.Identity()
    with warnings.catch_warnings(action="ignore", category=tc.CalibrationWarning):  # such as accepting nothing
        sets = tc.ConformalClassifier(model, alpha=limit, features=None).calibrate(held_out)(logits)
        proved = tc.ConformalSelector(model, max_error=limit, label=label).calibrate(held_out)
        on_average = tc.ConformalSelector(model, max_error=limit, label=label, delta=None).calibrate(held_out)
    return {
        "sets with one label": (sets.sizes() == 1) & (True if label is None else sets.mask[:, label]),
        "selector": proved(logits).accepted,
        "selector, delta=None": on_average(logits).accepted,
    }


def degrade(images: Tensor) -> Tensor:
    return (images + NOISE * torch.randn_like(images)).clamp(0, 1)


def summarize(results: dict[str, Points], limit: float) -> Table:
    table = []
    for job, points in results.items():
        for method, trials in points.items():
            accepted, error = torch.tensor(trials).T
            figures = {"accepted": accepted, "errors among those": error, "trials over the limit": error > limit}
            means = {name: float(values.double().mean()) for name, values in figures.items()}
            table.append({"job": job, "method": method, **means})
    return table


def draw(results: dict[str, Points], limit: float) -> Figure:
    figure, axes = plt.subplots(1, len(results), figsize=(9, 4), sharey=True, layout="constrained")
    for ax, (job, points) in zip(axes, results.items(), strict=True):
        for marker, (method, trials) in zip("xo+", points.items(), strict=True):
            accepted, error = torch.tensor(trials).T
            ax.scatter(accepted, error, s=16, marker=marker, alpha=0.7, label=method)
        ax.axhline(limit, color="0.3", ls="--", lw=1, label="limit")
        ax.set(title=job, xlabel="share accepted")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set(ylabel="true error among the accepted", ylim=(0, None))
    axes[0].legend(frameon=False, loc="upper left", title="one mark for each calibration")
    return figure


if __name__ == "__main__":
    main()
