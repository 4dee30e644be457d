"""Why this package exists: 90% coverage overall can hide far less on hard inputs.

It trains on scikit-learn's handwritten digits, with noise on a third of them, and runs offline in seconds.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torchconformal as tc

from ._common import Table, batches, publish, quiet_trainer, recipe_parser, recipes_extra
from ._training import Supervised

with recipes_extra():
    import matplotlib  # noqa: F401  (missed now, not after the training)
    from sklearn.datasets import load_digits

NOISY_SHARE = 1 / 3
NOISE = 0.7


def main(argv: Sequence[str] | None = None) -> None:
    arguments = recipe_parser("quickstart", __doc__, trials=None).parse_args(argv)
    torch.manual_seed(arguments.seed)
    digits = load_digits()
    clean, labels = torch.tensor(digits.data, dtype=torch.float32) / 16, torch.tensor(digits.target)
    images, is_noisy = degrade(clean)
    train, held_out, test = torch.randperm(len(labels)).tensor_split([400, 1150])

    network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    module = Supervised(network, nn.functional.cross_entropy, 1e-2, augment=lambda batch: degrade(batch)[0])

    adaptive = tc.ConformalCallback(arguments.alpha)  # the one added line
    static = tc.ConformalCallback(arguments.alpha, features=None)  # what most libraries do
    trainer = quiet_trainer(10 if arguments.quick else 60, [adaptive, static], check_val_every_n_epoch=10)
    trainer.fit(
        module, batches(clean[train], labels[train], size=50, shuffle=True), batches(images[held_out], labels[held_out])
    )

    # Lightning has trained on a GPU if there is one, and then moved the module to the CPU.
    device = trainer.strategy.root_device
    module.to(device)
    print(f"Trained and served on {device}.")
    shown = torch.cat([test[~is_noisy[test]][:3], test[is_noisy[test]][:3]])
    for index, label_set in zip(shown, adaptive.predictor(images[shown].to(device)).labels(), strict=True):
        print(f"a {'noisy' if is_noisy[index] else 'clean'} {labels[index]} -> {label_set}")

    groups = {"easy": ~is_noisy[test], "hard": is_noisy[test]}
    reports = {
        name: tc.audit(callback.predictor, batches(images[test], labels[test]), groups=groups)
        for name, callback in (("static", static), ("adaptive", adaptive))
    }
    print(f"\nCoverage on test digits, target {1 - arguments.alpha:g}. Neither method was told which are noisy.")
    publish(arguments, "quickstart", summarize(reports), tc.plot.coverage_by_group(reports))


def degrade(images: Tensor) -> tuple[Tensor, Tensor]:
    is_noisy = torch.rand(len(images), device=images.device) < NOISY_SHARE
    return (images + NOISE * is_noisy[:, None] * torch.randn_like(images)).clamp(0, 1), is_noisy


def summarize(reports: dict[str, tc.CoverageReport]) -> Table:
    return [
        {
            "threshold": name,
            "all": report.coverage,
            **{row.name: row.coverage for row in report.of_kind("group")},
            **{f"set size, {row.name}": row.mean_size for row in report.of_kind("group")},
        }
        for name, report in reports.items()
    ]


if __name__ == "__main__":
    main()
