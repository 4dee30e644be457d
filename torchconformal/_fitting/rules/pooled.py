"""One rule for many columns of scores."""

from dataclasses import dataclass

from torch import Tensor

from .rule import Features, Rule, round_up


@dataclass(eq=False)
class PooledRule(Rule):
    """B x H thresholds: the shared rule's, moved by each column's offset, and put back on that column's scale."""

    kind = "pooled"
    shared: Rule
    low: Tensor  # H
    unit: Tensor  # H
    offset: Tensor  # H

    def __post_init__(self) -> None:
        self.draws = self.shared.draws

    @property
    def is_infinite(self) -> bool:
        return self.shared.is_infinite

    def thresholds_for(self, features: Features) -> Tensor:
        return self.spread(self.shared.thresholds_for(features))

    def spread(self, shared: Tensor) -> Tensor:
        """From the shared thresholds, B x 1."""
        # A negative offset must not take an easy input's threshold down to nothing.
        scaled = (shared + self.offset).maximum(shared.minimum(shared / 2))
        return round_up(self.low + self.unit * scaled)

    def is_unfamiliar(self, features: Features) -> Tensor | None:
        return self.shared.is_unfamiliar(features)

    def pooled(self, scores: Tensor) -> tuple[Rule, Tensor]:
        return self.shared, ((scores - self.low) / self.unit).amax(1, keepdim=True)
