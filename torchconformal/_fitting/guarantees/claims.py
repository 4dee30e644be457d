"""What a fitted rule may claim. The guarantee puts these claims into words, and the audit judges the same ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from torch import Tensor

from ..method import HeadFit
from ..threshold_options import ThresholdOptions, complement
from .evidence import Evidence

Quantity = Literal[
    "coverage",
    "expected coverage",
    "mean size",
    "static mean size",
    "median size",
    "tail size",
    "tail share",
    "long-run coverage",
    "long-run error rate",
    "long-run miss rate",
    "error rate",
    "miss rate",
    "accepted share",
    "ceiling",
    "recall",
    "log loss",
    "CRPS",
    "plain loss",
    "tail level",
]
Where = Literal["overall", "hard inputs", "groups", "classes", "some classes", "predicted classes"]
"""With several targets, a claim is for each of them, or under `joint` for all at once."""


@dataclass(frozen=True)
class Claim:
    """One statement of a guarantee, for a program to read. It holds on the terms that the guarantee gives."""

    quantity: Quantity
    """What it is about. The manual's page on guarantees says which predictor claims which."""
    where: Where
    """For which inputs it holds."""
    bound: float
    """The least coverage, or the highest error or miss rate, that is promised. For other quantities, the estimate."""
    is_proved: bool
    """Otherwise it is an estimate."""
    samples: int = 0
    """How many independent ones set the threshold, which decides how far its coverage is off by chance."""


class Setting(NamedTuple):
    """What the claims and their wording depend on, besides the options and the fit."""

    statement: str = "{share} of scores are within their threshold"
    averaging: tuple[str, ...] = ()  # sentences on what the share is a share of, where rows are not plain samples
    size_statement: str = ""
    has_fitted_features: bool = False
    label: Tensor | None = None  # each row's true class, where there are classes
    class_names: Sequence[str] | None = None
    smallest_group: int | None = None  # of the groups and classes that have a column of their own
    sides: int = 1  # that share each target's alpha
    is_pooled: bool = False  # the targets share one head, and only each one's offset is its own
    present_share: float = 1.0  # of the rows, for the target that is missing most often
    is_out_of_fold: bool = False  # an ensemble's members gave the scores, and their mean is served


def claims_of(fit: HeadFit, options: ThresholdOptions, setting: Setting) -> tuple[Claim, ...]:
    method, origin, by_class = fit.plan.method, fit.table.origin, fit.table.label is not None
    is_proved = method.has_proof and not (method.covers_span and setting.has_fitted_features)
    proves_groups = is_proved and method.proves_groups(fit)
    samples = round(origin.effective_size() * setting.present_share / (2 if method.holds_out else 1))
    target = complement(options.alpha) - method.bias(fit)
    along_features = target if options.floor is None else options.floor

    claims: dict[Where, tuple[float, bool]] = {}
    # Each class or group weighs its clusters in its own way, so their proofs do not add up to one for the whole.
    if not (is_proved and origin.has_dependent_rows and (by_class or proves_groups)):
        claims["overall"] = target, is_proved
    if method.is_regression and fit.shows_hardness:
        claims["hard inputs"] = along_features, False
    if proves_groups:
        claims["groups"] = target, True
    elif fit.table.groups.columns and not method.is_static:
        claims["groups"] = along_features, False
    if by_class:
        claims["classes"] = target, is_proved
    return tuple(Claim("coverage", where, *claim, samples) for where, claim in claims.items())


def unproved(claims: tuple[Claim, ...]) -> tuple[Claim, ...]:
    return tuple(replace(each, is_proved=False) for each in claims)


def estimates_of(evidence: Evidence, alpha: float) -> tuple[Claim, ...]:
    """A coverage well above the target, which would otherwise look like a fault, and what the sets cost."""
    if evidence.looks_like_training_data:
        return ()
    served, static = evidence.mean_sizes() or (None, None)
    figures: dict[Quantity, float | None] = {
        "expected coverage": evidence.coverage_above(alpha),
        "mean size": served,
        "static mean size": static,
    }
    if served is not None and (tail := evidence.size_tail()) is not None:
        figures |= {"median size": float(tail.median), "tail size": float(tail.size), "tail share": tail.share}
    return tuple(Claim(name, "overall", figure, False) for name, figure in figures.items() if figure is not None)


def promised(claims: tuple[Claim, ...]) -> dict[Where, Claim]:
    """The claims of coverage, by their place."""
    return {claim.where: claim for claim in claims if claim.quantity == "coverage"}


def accepted_share(claims: Sequence[Claim]) -> float | None:
    """What a selector accepted in calibration. None for other predictors."""
    return next((claim.bound for claim in claims if claim.quantity == "accepted share"), None)
