"""`control_risk`: choose a setting at which any risk that the user can compute is within a limit."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from .._core.checks import check_count, check_number, check_probability, warn
from .._core.convert.arrays import as_tensor
from .._core.devices import cpu_by_default
from .._fitting.risks import Risk, RiskTests, usual_starts
from .._monitoring.risk_choice import RiskChoice, risk_choice

# A loss may leave its range by this share of the bound, or by the rounding error of its type.
RANGE_SLACK = 1e-6
UNNAMED = ""


def control_risk(
    losses: Any,
    max_risk: float | Mapping[str, float],
    *,
    delta: float = 0.1,
    out_of: Any = None,
    bound: float | Mapping[str, float] = 1,
    seed: int = 0,
) -> RiskChoice:
    """Choose the boldest of some settings at which a risk is proved to be within its limit.

    The settings are tested in their order, and the risk need not rise along it. They must be fixed without looking
    at these samples. For several risks at once, pass dicts with the same names.

    Args:
        losses: n x m: the loss of each independent sample at each setting, with the safest setting first. The risk is
            their mean. Booleans get an exact test, which passes more than the test for other numbers.
        max_risk: The limit on the risk.
        delta: The chance that the chosen setting breaks any limit.
        out_of: n x m: what each loss is counted against, such as the number of tags that a sample was given. The risk
            is then the sum of the losses over the sum of these. A dict may leave out risks that have none.
        bound: The most that a loss, or a value of `out_of`, could ever be. The largest that you have seen will not do.
        seed: For the order in which the samples are tested. The global generators are not used.

    Returns:
        The choice. Its `index` is that of the last setting that passed. If none did, it is None, and a warning says
        what would help.

    Raises:
        ValueError: A value is NaN or out of range, or the shapes or the names disagree.

    Examples:
        >>> import torch, torchconformal as tc
        >>> scores, cutoffs = torch.arange(1000) / 1000, torch.linspace(0, 0.5, 51)
        >>> choice = tc.control_risk(scores[:, None] < cutoffs, max_risk=0.1)
        >>> round(float(cutoffs[choice.index]), 2)
        0.08
    """
    delta, seed = check_probability("delta", delta), check_count("seed", seed, minimum=0)
    with cpu_by_default():
        risks = _parsed(losses, max_risk, out_of, bound)
        settings = next(iter(risks.values())).losses.shape[1]
        has_ratio = any(risk.out_of is not None for risk in risks.values())
        choice = risk_choice(
            list(risks), RiskTests(list(risks.values()), usual_starts(settings, delta, has_ratio), seed), delta
        )
    if choice.index is None:
        warn(" ".join(choice.guarantee.splitlines()))
    return choice


def _parsed(losses: Any, max_risk: Any, out_of: Any, bound: Any) -> dict[str, Risk]:
    named = dict(losses) if isinstance(losses, Mapping) else {UNNAMED: losses}
    if not named:
        raise ValueError("losses is an empty dict. Give the losses of at least one risk.")
    if len(named) > 1 and not isinstance(out_of, Mapping | None):
        raise ValueError(
            f"It is unclear which risks out_of is for. Make it a dict, with any of the names {list(named)}."
        )
    limits = _by_name("max_risk", max_risk, named, default=None)
    counts, bounds = _by_name("out_of", out_of, named, default=None), _by_name("bound", bound, named, default=1)
    risks = {str(name): _risk(name, named[name], limits[name], counts[name], bounds[name]) for name in named}
    if len(shapes := {tuple(risk.losses.shape) for risk in risks.values()}) > 1:
        raise ValueError(
            f"The losses have the shapes {sorted(shapes)}. Each risk needs the same samples and the same settings."
        )
    return risks


def _by_name(argument: str, given: Any, names: Collection[Any], default: Any) -> dict[Any, Any]:
    """A single value is for every risk."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{argument} names the risk {unknown[0]!r}, but losses is no dict with that name. Add it.")
    return {name: given.get(name, default) for name in names}


def _risk(name: Any, losses: Any, limit: Any, out_of: Any, bound: Any) -> Risk:
    key = "" if name == UNNAMED else f"[{name!r}]"
    limit, bound = check_number(f"max_risk{key}", limit), check_number(f"bound{key}", bound)
    if bound <= 0:
        raise ValueError(f"bound{key} is the most that a loss could be, so it must be positive, got {bound:g}.")
    lost = _matrix(f"losses{key}", losses, bound)
    counted = None if out_of is None else _matrix(f"out_of{key}", out_of, bound)
    if counted is not None and counted.shape != lost.shape:
        raise ValueError(
            f"out_of{key} has shape {tuple(counted.shape)}, and losses{key} {tuple(lost.shape)}. Give both a value for "
            "each sample at each setting, as with out_of.expand_as(losses)."
        )
    are_flags = lost.dtype == torch.bool and (counted is None or counted.dtype == torch.bool)
    highest = 1 if are_flags else bound if counted is None else math.inf
    if not 0 < limit < highest:
        raise ValueError(
            f"max_risk{key} must lie strictly between 0 and {highest:g}, got {limit:g}. For 5%, pass 0.05."
        )
    if are_flags and counted is not None and (lost & ~counted).any():
        raise ValueError(
            f"losses{key} is True where out_of{key} is False. To count only what out_of counts, pass losses & out_of. "
            "If both are as you meant them, pass losses.float()."
        )
    return Risk(lost, counted, limit, bound, is_share=are_flags)


def _matrix(name: str, values: Any, bound: float) -> Tensor:
    """n x m on the CPU, in its own type. A vector could be one setting's losses, or the mean at each setting."""
    matrix = as_tensor(name, values).detach().cpu()
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise ValueError(
            f"{name} must have a row for each sample and a column for each setting, got shape {tuple(matrix.shape)}. "
            "Sum over a sample's labels or pixels, and never over samples. For one setting, pass values[:, None]."
        )
    if matrix.is_floating_point() and (rows := matrix.isnan().any(1).nonzero()).numel():
        raise ValueError(
            f"{name} holds NaN in {len(rows)} of {len(matrix)} rows, first in row {int(rows[0])}. If that comes from "
            "0 / 0, pass the numerator as losses and the denominator as out_of."
        )
    lowest, highest = float(matrix.min()), float(matrix.max())
    slack = max(RANGE_SLACK, torch.finfo(matrix.dtype).eps if matrix.is_floating_point() else 0)
    if lowest < -slack * bound or highest > (1 + slack) * bound:
        raise ValueError(
            f"{name} runs from {lowest:g} to {highest:g}, but must lie between 0 and bound={bound:g}. Pass as bound= "
            "the most that it could ever be, or clamp it to a range."
        )
    return matrix.double().clamp(0, bound) if lowest < 0 or highest > bound else matrix
