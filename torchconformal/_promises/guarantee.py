"""Say what a calibration gives, to someone who is not a statistician: the promise first, and then its limits."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.special import bdtr
from torch import Tensor

from .._columns import select
from .._fitting.order_statistics import rows_needed
from .._fitting.table import Fit
from .._fitting.threshold_options import FULL, ThresholdOptions
from .claims import Claim, Setting, Where, bias_of

# A smaller shortfall than this is lost in the sampling noise of any calibration, and goes unmentioned.
NOTABLE_SHORTFALL = 0.005
# A class is named if it is missed twice as often as allowed, and by this much more, and is seldom so by chance.
NOTABLE_CLASS_SHORTFALL = 0.05
CLASS_FALSE_ALARM = 0.01
# Scores count as tied if this share of them repeats another.
TIED_SHARE = 0.2
PREMISE = "All this holds if new data is like the calibration data, and the model was not trained on that."
COPIES = "Many calibration samples are exact repeats. If they are copies and not independent draws, remove them."


def guarantee(
    fit: Fit, all_fits: Sequence[Fit], claims: Sequence[Claim], options: ThresholdOptions, setting: Setting
) -> str:
    """One statement a line. `fit` is the head that can claim least."""
    if fit.rule.is_infinite:
        return (
            f"Proved but of no use: every set holds every label.\nThe {fit.table.origin.units()[1]} calibration "
            "samples give no finite threshold at this coverage."
        )
    by_place = {claim.where: claim for claim in claims}
    lines = [*_promise(fit, by_place, options, setting), *_averaging(fit, setting)]
    lines += _surplus(all_fits, options, setting)
    if options.alpha > 0.5:
        lines.append(f"If you meant {_percent(options.alpha)}, pass alpha={1 - options.alpha:g}.")
    limits = [f"- {limit}" for limit in _not_promised(fit, by_place, options, setting)]
    return "\n".join([*lines, "Not promised:", *limits, PREMISE, *([COPIES] if fit.table.origin.copies() else [])])


def _promise(fit: Fit, claims: dict[Where, Claim], options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    """The claims that are as strong as the first share its sentence. Each of the others gets its own."""
    is_proved = any(claim.is_proved for claim in claims.values())
    at_floor = [where for where in ("hard inputs", "groups") if where in claims and options.floor is not None]
    main = [where for where, claim in claims.items() if claim.is_proved == is_proved and where not in at_floor]
    spanned = " that the features span" if fit.plan.method in FULL else ""
    places = {
        "hard inputs": "on hard inputs too",
        "groups": f"in every group{spanned}" if is_proved else "in your groups",
        "classes": f"for {'every' if is_proved else 'each'} true class",
    }
    scope = "".join(f", {places[where]}" for where in main if where in places)
    share = f"{'at least' if is_proved else 'about'} {_percent(1 - options.alpha)}"
    opening = "Proved" if is_proved else "Estimated, not proved"
    yield f"{opening}: {setting.statement.format(share=share)}{', overall' if at_floor else ''}{scope}."

    if is_proved and options.delta is None:
        yield "That is an average over calibration samples, so yours may fall a little to either side."
    elif is_proved and options.delta is not None:
        at_once = ", for all of them at once" if scope else ""
        yield f"That is true of your calibration sample with probability {_percent(1 - options.delta)}{at_once}."
    if is_proved and fit.plan.method == "full-randomized":
        yield "It is no more than that, unless scores tie or sets are enlarged."
    elif not is_proved and fit.plan.method in FULL:
        yield "The proof needs fixed features, and these were fitted on the calibration inputs."
    elif bias := bias_of(fit):
        yield f"An uncorrected bias takes off roughly {100 * bias:.2g} points."
    elif fit.plan.method in ("naive", "scaling"):
        yield "The fit's bias is corrected only by a rule of thumb."

    for where, claim in claims.items():
        if where not in main:
            subject = "Your groups" if where == "groups" else where.capitalize()
            yield f"{subject} get about {_percent(claim.coverage)}{' or more' if at_floor else ''}, by estimate only."
    if "hard inputs" in claims and setting.label is None:
        yield "Hard inputs are those that get wide intervals."


def _averaging(fit: Fit, setting: Setting) -> Iterator[str]:
    yield from setting.averaging
    if fit.table.origin.cluster is not None:
        yield "Samples are averaged within a new cluster, and then over clusters: a single cluster may get less."
    if fit.table.origin.importance is not None:
        peers = "" if fit.table.label is None else "of its class "
        yield f"Samples count by their weights, and no new one may weigh more than the heaviest {peers}in calibration."


def _not_promised(fit: Fit, claims: dict[Where, Claim], options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    if "overall" not in claims:
        yield "The promise is for each of them, and not for all rows together."
    if "hard inputs" not in claims:
        yield f"Hard inputs{' within a group' if 'groups' in claims else ''} may get less, and often much less."
    elif setting.label is None:
        yield "Inputs that are noisier than their features show may get less."
    if setting.label is not None and "classes" not in claims:
        yield _neglected_class(fit, setting.label, options.alpha) or "A single class may get less."
    yield "Groups that you did not name may get less."

    if setting.smallest_group is not None and fit.plan.method in ("none", "naive", "scaling", "holdout"):
        # The held-out half of a group corrects it fully, if it is enough for an order statistic.
        size = setting.smallest_group // 2 if fit.plan.method == "holdout" else setting.smallest_group
        is_enough = size >= 2 * rows_needed(options.alpha) or not fit.table.has_groups
        if not (fit.plan.method == "holdout" and is_enough) and 1 / (size + 1) > NOTABLE_SHORTFALL:
            shortfall = f"{100 / (size + 1):.2g} points short or more"
            yield f"A group or class of only {setting.smallest_group} samples may fall {shortfall}."


def _neglected_class(fit: Fit, label: Tensor, alpha: float) -> str | None:
    """The class that these very rows show to be covered far less than the rest."""
    weight, (number, units) = fit.table.origin.weights(), fit.table.origin.units()
    coverage = label.bincount(weight * fit.is_covered) / label.bincount(weight)
    samples = ((label * units + number).unique() // units).bincount()
    chance = torch.from_numpy(bdtr((coverage.nan_to_num(1) * samples).round().numpy(), samples.numpy(), 1 - alpha))
    is_far_short = 1 - coverage > max(2 * alpha, alpha + NOTABLE_CLASS_SHORTFALL)
    is_neglected = is_far_short & (chance * (samples > 0).sum() < CLASS_FALSE_ALARM)
    if not is_neglected.any():
        return None
    worst, others = int(coverage.where(is_neglected, 1).argmin()), int(is_neglected.sum()) - 1
    also = f", and {others} more got far too little" if others else ""
    return (
        f"A single class may get less: class {worst} got {float(coverage[worst]):.0%} in calibration{also}. "
        "Pass by_class=True to cover each."
    )


def _surplus(fits: Sequence[Fit], options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    """Explain a coverage that is visibly above the target, which would otherwise look like a fault."""
    # The misses of a target's two sides, if they are fitted apart, add up. It is the least covered one that counts.
    targets = [fits[start : start + setting.sides] for start in range(0, len(fits), setting.sides)]
    sums = [setting.sides * np.mean([_misses(fit) for fit in heads], axis=0) for heads in targets]
    least = max(range(len(targets)), key=lambda target: sums[target][0])
    fit, coverage, optimism = targets[least][0], 1 - sums[least][0], sums[least][1]
    alpha = setting.sides * fit.plan.alpha if options.floor is None else options.alpha
    if coverage - optimism < 1 - alpha + alpha / 6:
        return
    yield f"Overall, expect nearer {coverage - optimism / 2:.0%}: {_surplus_reason(fit, options)}."
    is_adaptive = fit.plan.method in ("loo", "holdout") and fit.shows_hardness
    if fit.table.is_kept is not None and is_adaptive and options.floor is None:
        lower = round(max(1 - 1.5 * options.alpha, (1 - options.alpha) / 2), 4)
        yield f"floor={lower:g} may give smaller sets, by letting hard inputs go down to {_percent(lower)}."


def _misses(fit: Fit) -> tuple[float, float]:
    """The share of calibration rows that a head misses, and how much more of new ones it may miss."""
    origin, is_held = fit.table.origin, fit.table.is_held_out
    if fit.plan.method == "holdout":
        return 1 - select(origin, is_held).mean(fit.is_covered[is_held]), 2 / int(is_held.sum())
    # In its own sample a fit covers up to `rank` rows more than it will later, and the shift as many again. With
    # the top label kept, most of those rows are covered either way.
    return 1 - fit.in_sample_coverage, (2 if fit.table.is_kept is None else 1) * fit.rank / max(1, origin.units()[1])


def _surplus_reason(fit: Fit, options: ThresholdOptions) -> str:
    scores, origin = fit.table.scores, fit.table.origin
    causes = {
        "a set holds whole labels, so easy inputs get more than you asked for": fit.table.is_kept is not None,
        "delta buys its certainty with extra coverage": options.delta is not None,
        "a new sample is allowed for as if it were the heaviest": origin.importance is not None,
        "many scores are tied, and a threshold takes in all of them or none": (
            len(scores.unique()) < (1 - TIED_SHARE) * len(scores)
        ),
    }
    return next((reason for reason, applies in causes.items() if applies), "with so few samples, the fit is cautious")


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"
