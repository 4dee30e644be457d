"""What a predictor returns."""

from typing import Any, NamedTuple

from torch import Tensor
from torch.utils import _pytree

from .targets import as_labels, as_targets


class LabelSets(NamedTuple):
    """A set of labels for each of B inputs."""

    mask: Tensor
    """B x K, true for the labels in the set."""
    threshold: Tensor
    """B, or B x K with `by_class`. It is infinite where the calibration can rule nothing out."""
    logits: Tensor
    """B x K; log-probabilities if the model gives probabilities or a single logit."""

    def labels(self) -> list[list[int]]:
        """Each row's labels, the most likely first."""
        order = self.logits.argsort(dim=1, descending=True, stable=True)
        kept = order[self.mask.gather(1, order)].cpu()
        return [row.tolist() for row in kept.split(self.sizes().tolist())]

    def sizes(self) -> Tensor:
        return self.mask.sum(1)

    def covers(self, y: Any) -> Tensor:
        """Whether each row's set holds its label. No set holds the ignored label, -100."""
        label = as_labels(y, *self.mask.shape).to(self.mask.device)
        return self.mask.gather(1, label.clamp(min=0)[:, None])[:, 0] & (label >= 0)


class Intervals(NamedTuple):
    """An interval for each of B inputs: every field is B for one target, and B x T for several."""

    lower: Tensor
    upper: Tensor
    prediction: Tensor

    def sizes(self) -> Tensor:
        return self.upper - self.lower

    def covers(self, y: Any) -> Tensor:
        """Whether each interval holds its target."""
        width = self.lower.shape[1] if self.lower.ndim == 2 else 1
        target = as_targets(y, len(self.lower), width).to(self.lower.device).reshape(self.lower.shape)
        return (self.lower <= target) & (target <= self.upper)


# Pickles and exported programs hold these names.
for _result in (LabelSets, Intervals):
    _result.__module__ = "torchconformal"
    _pytree._register_namedtuple(_result, serialized_type_name=f"torchconformal.{_result.__name__}")
