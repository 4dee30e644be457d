"""Explain a coverage that is visibly above the target, which would otherwise look like a fault."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._columns import select
from .._fitting.fit import RuleFit
from .._fitting.threshold_options import ThresholdOptions
from .claims import Setting

# Scores count as tied if this share of them repeats another.
TIED_SHARE = 0.2


def surplus(fits: Sequence[RuleFit], options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    """Of the target that is covered least. The misses of its two sides, if they are fitted apart, add up."""
    targets = [fits[start : start + setting.sides] for start in range(0, len(fits), setting.sides)]
    sums = [setting.sides * np.mean([_misses(fit) for fit in heads], axis=0) for heads in targets]
    least = max(range(len(targets)), key=lambda target: sums[target][0])
    fit, coverage, optimism = targets[least][0], 1 - sums[least][0], sums[least][1]
    alpha = setting.sides * fit.plan.alpha if options.floor is None else options.alpha
    if coverage - optimism < 1 - alpha + alpha / 6:
        return
    yield f"Overall, expect nearer {coverage - optimism / 2:.0%}: {_reason(fit, options, setting)}."
    is_adaptive = fit.plan.method in ("loo", "holdout") and setting.shows_hardness
    if setting.keeps_top_label and is_adaptive and options.floor is None:
        lower = round(max(1 - 1.5 * options.alpha, (1 - options.alpha) / 2), 4)
        yield f"floor={lower:g} may give smaller sets, by letting hard inputs go down to {percent(lower)}."


def _misses(fit: RuleFit) -> tuple[float, float]:
    """The share of calibration rows that a head misses, and how much more of new ones it may miss."""
    origin, is_held = fit.table.origin, fit.table.is_held_out
    if fit.plan.method == "holdout":
        return 1 - select(origin, is_held).mean(fit.is_covered[is_held]), 2 / int(is_held.sum())
    # In its own sample a fit covers up to `rank` rows more than it will later, and the shift as many again. With
    # the top label kept, most of those rows are covered either way.
    return 1 - fit.in_sample_coverage, (2 if fit.table.is_kept is None else 1) * fit.rank / max(1, origin.units()[1])


def _reason(fit: RuleFit, options: ThresholdOptions, setting: Setting) -> str:
    scores, origin = fit.table.scores, fit.table.origin
    causes = {
        "a set holds whole labels, so easy inputs get more than you asked for": setting.keeps_top_label,
        "delta buys its certainty with extra coverage": options.delta is not None,
        "a new sample is allowed for as if it were the heaviest": origin.importance is not None,
        "many scores are tied, and a threshold takes in all of them or none": (
            len(scores.unique()) < (1 - TIED_SHARE) * len(scores)
        ),
    }
    return next((reason for reason, applies in causes.items() if applies), "with so few samples, the fit is cautious")


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"
