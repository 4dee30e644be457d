"""A ranker's ceiling: no list can cover a query that has no right candidate."""

import math
from dataclasses import replace

from ..method import HeadFit
from ..threshold_options import ThresholdOptions
from .claims import Claim, Setting
from .wording import percent

# The proof counts a whole list as covering. That matters only if the ceiling is within this many standard errors of
# the target, where the threshold may come out infinite.
MIN_HEADROOM = 3.0


def ceiling_of(fit: HeadFit) -> Claim | None:
    """The share of the queries that have a right candidate, unless all do."""
    table = fit.table
    if not table.kind.has_ceiling or table.scores.isfinite().all():
        return None
    return Claim("ceiling", "overall", table.origin.mean(table.scores.isfinite()), False, table.origin.effective_size())


def under_ceiling(claims: tuple[Claim, ...], ceiling: Claim, options: ThresholdOptions) -> tuple[Claim, ...]:
    """Hard inputs and groups may have a lower ceiling of their own, so only the overall claim is left."""
    error = math.sqrt(options.alpha * (1 - options.alpha) / ceiling.samples)
    # With delta the proof stands: a finite threshold under too low a ceiling is among the failures that it allows.
    is_clear = options.delta is not None or ceiling.bound - (1 - options.alpha) > MIN_HEADROOM * error
    return tuple(replace(each, is_proved=each.is_proved and is_clear) for each in claims if each.where == "overall")


def with_ceiling(setting: Setting, fit: HeadFit, ceiling: Claim | None) -> Setting:
    """Data in which every query has a right candidate, perhaps by chance, says nothing of those that have none."""
    if ceiling is not None:
        return setting._replace(averaging=(*setting.averaging, ceiling_sentence(ceiling)))
    if not fit.table.kind.has_ceiling:
        return setting
    unseen = "A query without one is always missed. Calibration saw none, and so does not allow for them."
    return setting._replace(
        statement=f"{setting.statement}, if their query has one", averaging=(*setting.averaging, unseen)
    )


def ceiling_sentence(ceiling: Claim) -> str:
    return f"About {_share(ceiling)} of the queries have a right candidate, and no list can cover more than that."


def out_of_reach(ceiling: Claim, options: ThresholdOptions) -> str:
    target = percent(1 - options.alpha)
    if ceiling.bound < 1 - options.alpha:
        cause, remedy = f"The target of {target} is out of reach", ""
    else:
        cause, remedy = f"This data cannot show that {target} is within reach", "calibrate on more queries, "
    return (
        f"{cause}. {ceiling_sentence(ceiling)}\nEvery list is served whole. For shorter ones, {remedy}find better "
        f"candidates, or raise alpha well above {1 - ceiling.bound:.2g}."
    )


def _share(ceiling: Claim) -> str:
    """Rounded down, so that it never reads as 100%."""
    return f"{math.floor(1000 * ceiling.bound + 1e-9) / 10:g}%"
