"""The record of a calibration, and the sentence that says what it guarantees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from .fit import RuleFit
from .options import FULL, ThresholdOptions
from .rules import CellRule

# A smaller shortfall than this is lost in the sampling noise of any calibration, and goes unmentioned.
NOTABLE_SHORTFALL = 0.005


@dataclass(frozen=True)
class Calibration:
    """What was fitted. With several heads, `rank` and `shift` are the largest and `level` the smallest."""

    n: int
    """The number of calibration samples."""
    rank: int
    """The rank of the features, intercept included."""
    level: float
    """The alpha that was fitted: less than the one asked for under "naive", "scaling" and "signed"."""
    shift: float
    """What "loo" or "holdout" added to the fit, in the scores' units."""
    correction: str
    """The correction used; "order-statistic" where no regression was needed."""
    guarantee: str
    """One sentence on what is proved and what is only estimated."""

    def with_caveat(self, caveat: str) -> Self:
        if caveat in self.guarantee:
            return self
        return replace(self, guarantee=f"{self.guarantee.removesuffix('.')}; {caveat}.")


class Setting(NamedTuple):
    """What the guarantee depends on, besides the options and the fit."""

    by_class: bool = False
    targets: int = 1
    has_learned_features: bool = False
    smallest_group: int | None = None  # of the groups and classes that have a column of their own


def record(fits: Sequence[RuleFit], n: int, options: ThresholdOptions, setting: Setting) -> Calibration:
    # Heads can differ when one target's features are constant; the weakest speaks for all.
    weakest = max(fits, key=lambda fit: (fit.correction not in ("order-statistic", "holdout"), fit.rank))
    return Calibration(
        n=n,
        rank=max(fit.rank for fit in fits),
        level=min(fit.level for fit in fits),
        shift=max(fit.shift for fit in fits),
        correction=weakest.correction,
        guarantee=_guarantee(weakest, n, options, setting),
    )


def _guarantee(fit: RuleFit, n: int, options: ThresholdOptions, setting: Setting) -> str:
    if fit.rule.is_infinite:
        return (
            f"Proved but of no use: the {n} calibration samples give no finite threshold at this coverage, "
            "so every set holds every label."
        )
    target = _percent(1 - options.alpha) + (" for each target separately" if setting.targets > 1 else "")
    premise = "if new data is drawn like the calibration data and the model was not trained on it"
    is_proved = fit.correction in ("order-statistic", "holdout") or (
        fit.correction in FULL and not setting.has_learned_features
    )
    if is_proved:
        chance = "on average over calibration samples"
        if options.delta is not None:
            chance = f"with probability {_percent(1 - options.delta)} over the calibration sample"
        scope, rest = _proved_scope(fit, options, setting)
        return f"Proved, {premise}: {chance}, coverage is at least {target} {scope}{rest}."
    scope = "overall, along the features" + (" and for each true class" if setting.by_class else "")
    return (
        f"Estimated, not proved, {premise}: coverage is about {target} {scope}{_doubt(fit, n, setting)}{_ties(fit, n)}."
    )


def _proved_scope(fit: RuleFit, options: ThresholdOptions, setting: Setting) -> tuple[str, str]:
    at_once = "" if options.delta is None else " at once"
    by_class = f" and for every true class{at_once}" if setting.by_class else ""
    if fit.correction in FULL:
        exact = ", and no more unless scores tie or sets are enlarged" if fit.correction == "full-randomized" else ""
        return f"overall{by_class}" + (" and in every group that the features span" if fit.rule.width else ""), exact
    if isinstance(fit.rule, CellRule):
        return f"overall and in every group{at_once}", "; hard inputs within a group may get less"
    if fit.correction == "holdout":
        return f"overall{by_class}", "; along the features and in groups it is only estimated" + _small_groups(
            setting, fitted_share=0.5
        )
    return f"overall{by_class}", "; hard inputs and groups may get much less"


def _doubt(fit: RuleFit, n: int, setting: Setting) -> str:
    if fit.correction in FULL:
        return ", since the proof needs fixed features and these were fitted on the calibration inputs"
    if fit.correction == "none":
        shortfall = 100 * fit.rank / n * (0.5 - fit.level)
        doubt = f", less an uncorrected bias of roughly {shortfall:.2g} points" if shortfall > 0 else ""
    elif fit.correction == "loo":
        doubt = ", with the fit's bias measured by leave-one-out and corrected"
    else:
        doubt = ", with the fit's bias corrected by a rule of thumb"
    return doubt + _small_groups(setting, fitted_share=1.0)


def _small_groups(setting: Setting, fitted_share: float) -> str:
    size = setting.smallest_group
    if size is None or (shortfall := 1 / (fitted_share * size + 1)) <= NOTABLE_SHORTFALL:
        return ""
    return f"; a group or class of only {size} samples may fall {100 * shortfall:.2g} points short or more"


def _ties(fit: RuleFit, n: int) -> str:
    """In its own sample a fit covers up to `rank` rows more than it will later, and the shift as many again."""
    if fit.in_sample_coverage < 1 - fit.level + fit.level / 3 + 2 * fit.rank / n:
        return ""
    return (
        f"; but tied scores make it nearer {fit.in_sample_coverage:.0%} here, with sets larger than a static "
        "threshold or a randomised score would give"
    )


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"
