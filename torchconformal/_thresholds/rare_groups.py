"""Groups that are too small for one head, though not for all: through missing targets, weights, or a small alpha."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import warn
from .._records import select
from .order_statistics import is_too_small
from .rules import Rule
from .sample import Sample


@dataclass(eq=False)
class RareGroupsRule(Rule):
    """Infinite for the members of those groups."""

    kind = "rare-groups"
    rule: Rule
    columns: Tensor  # their indicators

    def __post_init__(self) -> None:
        self.draws = self.rule.draws

    @property
    def width(self) -> int:
        return self.rule.width

    @property
    def is_infinite(self) -> bool:
        return self.rule.is_infinite

    def __call__(self, features: Tensor) -> Tensor:
        threshold, is_member = self.rule(features), (features[:, self.columns] > 0).any(1)
        return threshold.masked_fill(is_member[:, None] if threshold.ndim == 2 else is_member, torch.inf)

    def is_unfamiliar(self, features: Tensor) -> Tensor | None:
        return self.rule.is_unfamiliar(features)


def guard_rare_groups(rule: Rule, sample: Sample, alpha: float) -> Rule:
    if sample.roles is None or rule.is_infinite:
        return rule
    rare = []
    for column in (sample.roles.is_group & ~sample.roles.is_rare).nonzero()[:, 0].tolist():
        members = sample.features[:, column].nonzero()[:, 0]
        if is_too_small(len(members), select(sample.sampling, members), alpha, None):
            rare.append(column)
    if not rare:
        return rule
    warn(
        f"Too few calibration samples in {len(rare)} of the groups for alpha={alpha:g}, once missing targets and "
        "weights are counted. Their thresholds are infinite there. Calibrate on more data, merge them, or raise alpha."
    )
    return RareGroupsRule(rule, torch.tensor(rare))
