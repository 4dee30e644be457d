"""Say what a calibration gives, to someone who is not a statistician: the promise first, and then its limits."""

from collections.abc import Iterator
from typing import NamedTuple

from .._fitting.fit import RuleFit
from .._fitting.threshold_options import FULL, ThresholdOptions

# A smaller shortfall than this is lost in the sampling noise of any calibration, and goes unmentioned.
NOTABLE_SHORTFALL = 0.005
PREMISE = "All this holds if new data is like the calibration data, and the model was not trained on that."


class Setting(NamedTuple):
    """What the guarantee depends on, besides the options and the fit."""

    claim: str = "{share} of scores are within their threshold"
    averaging: tuple[str, ...] = ()  # sentences on what the share is a share of, where rows are not plain samples
    has_clusters: bool = False
    has_several_rows: bool = False  # a sample has, as its positions or its true labels
    has_weights: bool = False
    has_groups: bool = False
    by_class: bool = False
    has_learned_features: bool = False
    has_classes: bool = False  # sets of whole labels overshoot, and `floor` can shrink them
    smallest_group: int | None = None  # of the groups and classes that have a column of their own


def guarantee(fit: RuleFit, n: int, options: ThresholdOptions, setting: Setting) -> str:
    if fit.rule.is_infinite:
        return (
            f"Proved but of no use: every set holds every label. The {n} calibration samples give no finite "
            "threshold at this coverage."
        )
    is_exact_full = fit.plan.correction in FULL and not setting.has_learned_features
    is_proved = fit.plan.correction in ("order-statistic", "holdout") or is_exact_full
    promise = _proved(fit, options, setting) if is_proved else _estimated(fit, n, options, setting)
    slip = [f"If you meant {percent(options.alpha)}, pass alpha={1 - options.alpha:g}."] if options.alpha > 0.5 else []
    return " ".join([*promise, *slip, *_averaging(setting), *_excess(fit, n, options, setting), PREMISE])


def _proved(fit: RuleFit, options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    scopes = []
    if setting.by_class:
        scopes.append("for every true class")
    if fit.plan.method == "cells":
        scopes.append("in every group")
    elif fit.plan.correction in FULL and fit.rule.width:
        scopes.append("in every group that the features span")
    scope = f", {' and '.join(scopes)}" if scopes else ""
    yield f"Proved: {setting.claim.format(share='at least ' + percent(1 - options.alpha))}{scope}."

    if scopes and (setting.has_clusters or setting.has_several_rows):
        yield "That is promised for each of them, and not for all rows together."
    if options.delta is None:
        yield "That is an average over calibration samples, so yours may fall a little to either side."
    else:
        at_once = ", for all of them at once" if scopes else ""
        yield f"That is true of your calibration sample with probability {percent(1 - options.delta)}{at_once}."

    if fit.plan.correction == "full-randomized":
        yield "It is no more than that, unless scores tie or sets are enlarged."
    elif fit.plan.method == "cells":
        yield "Hard inputs within a group may get less."
    elif fit.plan.correction == "holdout":
        yield f"Hard inputs and groups get about {percent(options.floor or 1 - options.alpha)}, by estimate only."
    elif fit.plan.correction == "order-statistic":
        yield "Hard inputs and groups may get much less."


def _estimated(fit: RuleFit, n: int, options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    claim = setting.claim.format(share="about " + percent(1 - options.alpha))
    classes = (", in your groups" if setting.has_groups else "") + (
        ", and for each true class" if setting.by_class else ""
    )
    if options.floor is None:
        yield f"Estimated, not proved: {claim}, on hard inputs too{classes}."
    else:
        yield f"Estimated, not proved: {claim}, overall{classes}."
        yield f"Hard inputs get about {percent(options.floor)} or more."

    if setting.has_classes and not setting.by_class:
        yield "A single class may get less."

    if fit.plan.correction in FULL:
        yield "The proof needs fixed features, and these were fitted on the calibration inputs."
    elif fit.plan.correction == "none" and (shortfall := 100 * fit.rank / n * (0.5 - fit.plan.level)) > 0:
        yield f"An uncorrected bias takes off roughly {shortfall:.2g} points."
    elif fit.plan.correction in ("naive", "scaling"):
        yield "The fit's bias is corrected only by a rule of thumb."

    size = setting.smallest_group
    if fit.plan.correction not in (*FULL, "loo") and size is not None and 1 / (size + 1) > NOTABLE_SHORTFALL:
        yield f"A group or class of only {size} samples may fall {100 / (size + 1):.2g} points short or more."


def _averaging(setting: Setting) -> Iterator[str]:
    yield from setting.averaging
    if setting.has_clusters:
        yield "Samples are averaged within a new cluster, and then over clusters: a single cluster may get less."
    if setting.has_weights:
        yield "Samples count by their weights, and no new sample may weigh more than the heaviest one in calibration."


def _excess(fit: RuleFit, n: int, options: ThresholdOptions, setting: Setting) -> Iterator[str]:
    """Explain a coverage that is visibly above the target, which would otherwise look like a fault."""
    alpha = fit.plan.level if options.floor is None else options.alpha
    # In its own sample a fit covers up to `rank` rows more than it will later, and the shift as many again. With
    # `min_size`, most of those rows are covered either way.
    optimism = (1 if setting.has_classes else 2) * fit.rank / n
    if fit.in_sample_coverage - optimism < 1 - alpha + alpha / 6:
        return
    nearer = f"Overall, expect nearer {fit.in_sample_coverage - optimism / 2:.0%}"
    if not setting.has_classes:
        yield f"{nearer}: many scores are tied, and a threshold takes in all of them or none."
        return
    yield f"{nearer}: a set holds whole labels, so easy inputs get more than you asked for."
    if options.floor is None and not options.is_published and fit.plan.correction != "order-statistic":
        lower = round(max(1 - 1.5 * options.alpha, (1 - options.alpha) / 2), 4)
        yield f"floor={lower:g} may give smaller sets, by letting hard inputs go down to {percent(lower)}."


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"
