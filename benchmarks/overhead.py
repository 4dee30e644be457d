"""What calibrating, serving and the callback cost, over the same work without them."""

import logging
import statistics
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import lightning
import numpy as np
import torch
import torchvision
from torch import Tensor, nn

import torchconformal as tc

from .timing import QUANTILE, Row, duration, sample, seconds, timed

ROWS = 10_000


def calibration(heldout: Path | None) -> Iterator[Row]:
    """All of `.calibrate` on cached features: the linear head, scores, PCA, the LP and leave-one-out."""
    features, labels, head = simulated_classifier() if heldout is None else stored_classifier(heldout)
    for boost in (0.0, 3.5):
        model = Boosted(head, boost)
        loader = [((x, y), y) for x, y in zip(features.split(500), labels.split(500), strict=True)]
        yield compare_calibration(model, loader, (model(features, labels).argmax(1) == labels).double().mean().item())


def compare_calibration(model: nn.Module, loader: list[tuple[tuple[Tensor, Tensor], Tensor]], accuracy: float) -> Row:
    predictor = tc.ConformalClassifier(model)
    plain = sample(ROWS, predictor.calibrate(loader).calibration.rank)
    ours, fit = seconds(
        lambda: predictor.calibrate(loader), lambda: tc.quantile_regression(*plain, QUANTILE), repeats=9
    )
    work = f"Default calibration, {ROWS:,} rows, {accuracy:.0%} accurate"
    return timed(work, ours, f"our LP, {ROWS:,} x {predictor.calibration.rank},", fit)


class Boosted(nn.Module):
    """A more accurate classifier, made by adding to the true logit."""

    def __init__(self, head: nn.Linear, boost: float) -> None:
        super().__init__()
        self.head, self.boost = head, boost

    def forward(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.head(features) + self.boost * nn.functional.one_hot(labels, self.head.out_features)


def simulated_classifier() -> tuple[Tensor, Tensor, nn.Linear]:
    """100 classes, with labels drawn from the model's own probabilities."""
    torch.manual_seed(0)
    features, head = torch.randn(ROWS, 256), nn.Linear(256, 100).requires_grad_(False)
    head.weight *= 10
    return features, torch.distributions.Categorical(logits=head(features)).sample(), head


def stored_classifier(path: Path) -> tuple[Tensor, Tensor, nn.Linear]:
    arrays = {name: torch.tensor(array) for name, array in np.load(path).items()}
    head = nn.Linear(*arrays["weight"].shape[::-1])
    head.load_state_dict({"weight": arrays["weight"], "bias": arrays["bias"]})
    return arrays["features"][:ROWS].float(), arrays["labels"][:ROWS].long(), head


def forward() -> Iterator[Row]:
    """Calibrated on small images, which gives a head of full size sooner."""
    model, images = torchvision.models.resnet50().eval(), torch.randn(32, 3, 224, 224)
    loader = ((torch.randn(200, 3, 32, 32), torch.randint(1000, (200,))) for _ in range(32))
    predictor = tc.ConformalClassifier(model).calibrate(loader)
    with torch.no_grad():
        yield overhead("Forward, ResNet-50, 32 x 224 px", lambda: predictor(images), lambda: model(images), 14)


class Validated(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = torchvision.models.resnet18(num_classes=100)

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("loss", nn.functional.cross_entropy(self(batch[0]), batch[1]))


def validation() -> Iterator[Row]:
    """CIFAR's 32 pixels, already in memory: the cheaper the epoch, the more the callback shows."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    module = Validated()
    dataset = torch.utils.data.TensorDataset(torch.randn(ROWS, 3, 32, 32), torch.randint(100, (ROWS,)))

    def validate(*callbacks: lightning.Callback) -> None:
        trainer = lightning.Trainer(
            callbacks=list(callbacks), accelerator="cpu", logger=False, enable_progress_bar=False
        )
        trainer.validate(module, torch.utils.data.DataLoader(dataset, batch_size=128), verbose=False)

    work = f"Validation epoch, ResNet-18, {ROWS:,} x 32 px"
    yield overhead(work, lambda: validate(tc.ConformalCallback()), validate, 14)


def overhead(work: str, ours: Callable[[], object], bare: Callable[[], object], pairs: int) -> Row:
    """Pairs in alternating order. The difference is close to the noise, so it comes with its standard error."""
    seconds(ours, bare, repeats=1)
    times = [seconds(*[ours, bare][::order], repeats=1)[::order] for order in (1, -1) * (pairs // 2)]
    extra = [100 * (first / second - 1) for first, second in times]
    mean, error = statistics.mean(extra), statistics.stdev(extra) / len(extra) ** 0.5
    with_ours, without = (duration(statistics.median(column)) for column in zip(*times, strict=True))
    direction = "slower" if mean > 0 else "faster"
    return Row(work, with_ours, f"bare {without}", f"{abs(mean):.1f}% ± {error:.1f} {direction}")
