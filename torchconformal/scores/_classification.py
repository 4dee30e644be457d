"""Scores of every label at once, from logits."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.devices import is_building_graph


class ClassificationScore(ABC):
    """Subclass this for a score of your own. A plain function of the logits works too."""

    randomized: bool = False
    """Whether the score wants a random draw for each row."""

    @abstractmethod
    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        """Score every label. Lower fits better.

        Args:
            logits: B x K.
            uniform: B x 1: each row's random draw.

        Returns:
            B x K scores.
        """


@dataclass(frozen=True)
class NLL(ClassificationScore):
    """`"nll"`: minus the log-probability. Unbounded, which suits a fitted threshold."""

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        return -logits.log_softmax(1)


@dataclass(frozen=True)
class Logit(ClassificationScore):
    """`"logit"`: minus the logit, as in Duchi's experiments."""

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        return -logits


@dataclass(frozen=True)
class LAC(ClassificationScore):
    """`"lac"`: one minus the probability. A fitted threshold can pass 1, and then admits every label."""

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        return 1 - logits.softmax(1)


@dataclass(frozen=True)
class Margin(ClassificationScore):
    """`"margin"`: the largest probability of another label, minus the label's own."""

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        probability = logits.softmax(1)
        first, second = probability.topk(2, dim=1).values.split(1, dim=1)
        return torch.where(probability == first, second, first) - probability


@dataclass(frozen=True)
class TopK(ClassificationScore):
    """`"topk"`: the label's rank, 1 for the most likely."""

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        return _score_in_order(logits, lambda probability, rank: rank)


@dataclass(frozen=True)
class APS(ClassificationScore):
    """`"aps"`: the probability of all likelier labels, plus a random share of the label's own.

    Args:
        randomized: Draw that share at random for each input. If not, it is 1, and the sets are fixed.

    Examples:
        >>> import torch, torchconformal as tc
        >>> tc.scores.APS()(torch.tensor([[0.2, 0.5, 0.3]]).log())
        tensor([[1.0000, 0.5000, 0.8000]])
    """

    randomized: bool = True

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        return _score_in_order(logits, lambda probability, rank: _mass_up_to(probability, uniform))


@dataclass(frozen=True)
class RAPS(ClassificationScore):
    """`"raps"`: APS plus `weight` for each rank past `free_ranks`.

    Args:
        weight: The penalty for each rank.
        free_ranks: How many of the likeliest labels have none.
        randomized: As in `APS`.
    """

    weight: float = 0.01
    free_ranks: int = 5
    randomized: bool = True

    def __post_init__(self) -> None:
        _check_weight(self.weight)
        check_count("free_ranks", self.free_ranks, minimum=0)

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        def score(probability: Tensor, rank: Tensor) -> Tensor:
            return _mass_up_to(probability, uniform) + self.weight * (rank - self.free_ranks).clamp(min=0)

        return _score_in_order(logits, score)


@dataclass(frozen=True)
class SAPS(ClassificationScore):
    """`"saps"`: APS with every probability but the largest replaced by `weight`.

    Args:
        weight: What each label but the likeliest adds.
        randomized: As in `APS`.
    """

    weight: float = 0.2
    randomized: bool = True

    def __post_init__(self) -> None:
        _check_weight(self.weight)

    def __call__(self, logits: Tensor, uniform: Tensor | float = 1.0) -> Tensor:
        def score(probability: Tensor, rank: Tensor) -> Tensor:
            return _mass_up_to(torch.where(rank == 1, probability, self.weight), uniform)

        return _score_in_order(logits, score)


def _score_in_order(logits: Tensor, score: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Apply `score(probability, rank)` to the labels from most to least likely, and undo the sort."""
    ordered, order = _ranked(logits)
    rank = torch.ones_like(ordered).cumsum(1)
    return torch.zeros_like(logits).scatter(1, order, score(ordered.softmax(1), rank))


def _ranked(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The logits in falling order, and their classes. Ties go to the lower class, as they did in calibration."""
    if not is_building_graph():
        return logits.sort(dim=1, descending=True, stable=True)
    # ONNX export rejects a stable sort. So each run of equal logits is numbered, and the classes are sorted within it.
    ordered, order = logits.sort(dim=1, descending=True)
    run = (ordered != torch.cat([ordered[:, :1], ordered[:, :-1]], dim=1)).long().cumsum(1)
    return ordered, order.gather(1, (run * logits.shape[1] + order).sort(dim=1).indices)


def _mass_up_to(mass: Tensor, uniform: Tensor | float) -> Tensor:
    return mass.cumsum(1) - (1 - uniform) * mass


def _check_weight(weight: float) -> None:
    if not isinstance(weight, Real) or not 0 <= weight < math.inf:
        raise ValueError(f"weight must be a finite number of at least 0, got {weight!r}.")
