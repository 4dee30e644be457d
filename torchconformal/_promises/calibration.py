"""The record of a calibration, which users read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from .._fitting.fit import RuleFit
from .._fitting.threshold_options import ThresholdOptions
from .._precision import Precision
from .guarantee import Setting, guarantee


@dataclass(frozen=True)
class Calibration:
    """What was fitted. With several heads, `rank` and `shift` are the largest and `level` the smallest."""

    n: int
    """The number of independent calibration samples: of clusters, where there are any."""
    rank: int
    """The rank of the features, intercept included."""
    level: float
    """The alpha that was fitted: lower under "naive", "scaling" and "signed", and higher with a floor."""
    shift: float
    """What "loo" or "holdout" added to the fit, in the scores' units."""
    correction: str
    """The correction used; "order-statistic" where no regression was needed."""
    guarantee: str
    """What you get, whether that is proved or estimated, and then any caveats."""
    precision: Precision | None = None
    """The coarsest in which the model computed, if that is known. On CUDA, float32 counts as "tf32"."""

    def with_caveat(self, caveat: str) -> Self:
        sentence = caveat[0].upper() + caveat[1:].removesuffix(".") + "."
        return self if sentence in self.guarantee else replace(self, guarantee=f"{self.guarantee} {sentence}")


def record(fits: Sequence[RuleFit], n: int, options: ThresholdOptions, setting: Setting) -> Calibration:
    # Heads can differ when one target's features are constant; the weakest speaks for all.
    finite = [fit for fit in fits if not fit.rule.is_infinite]
    weakest = max(finite or fits, key=lambda fit: (fit.plan.correction not in ("order-statistic", "holdout"), fit.rank))
    calibration = Calibration(
        n=n,
        rank=max(fit.rank for fit in fits),
        level=min(fit.plan.level for fit in fits),
        shift=max(fit.shift for fit in fits),
        correction=weakest.plan.correction,
        guarantee=guarantee(weakest, n, options, setting),
    )
    if 0 < len(finite) < len(fits):
        return calibration.with_caveat("Some targets have too few calibration samples, and get infinite intervals.")
    return calibration
