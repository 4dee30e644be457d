"""The record of a calibration, which users read."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from ..._core.checks import warn
from ..._core.devices import Precision
from ..._core.origin import Origin
from ..._core.storage.storable import State
from ..._core.text_tables import as_html
from ..fit import Fit
from ..threshold_options import ThresholdOptions
from .assumptions import FAILURES, Assumption, doubted
from .claims import Claim, Setting, claims_of, estimates_of, unproved
from .evidence import Evidence
from .wording import ceiling_of, guarantee, out_of_reach, under_ceiling, useless_guarantee, with_ceiling


@dataclass(frozen=True, repr=False)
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
    """What you get and whether that is proved, then what is not promised, and any caveats; a line for each."""
    precision: Precision | None = None
    """The coarsest in which the model computed, if that is known. On CUDA, float32 counts as "tf32"."""
    claims: tuple[Claim, ...] = field(default=(), repr=False, compare=False)
    """The figures of the guarantee, as records."""
    failed_assumptions: tuple[Assumption, ...] = ()
    """Those that were seen to fail, such as `"repeats"`. With any, no claim is proved."""

    @classmethod
    def from_state(cls, state: State) -> Self:
        """The inverse of `asdict`. A `ThresholdHead` that was stored before format version 4 has no claims."""
        return replace(cls(**state), claims=tuple(Claim(**claim) for claim in state.get("claims", ())))

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return as_html(self._lines(), (), ())

    def _lines(self) -> list[str]:
        return [f"Calibration(n={self.n:,}, correction={self.correction!r})", *self.guarantee.splitlines()]

    def with_caveat(self, caveat: str) -> Self:
        sentence = caveat[0].upper() + caveat[1:].removesuffix(".") + "."
        return self if sentence in self.guarantee else replace(self, guarantee=f"{self.guarantee}\n{sentence}")


def with_failure(calibration: Calibration, assumption: Assumption) -> Calibration:
    failed = tuple(dict.fromkeys((*calibration.failed_assumptions, assumption)))
    calibration = replace(calibration, failed_assumptions=failed)
    if (words := doubted(calibration.guarantee, failed)) is not None:
        calibration = replace(calibration, guarantee=words, claims=unproved(calibration.claims))
    return calibration.with_caveat(FAILURES[assumption].explanation)


def summarize(
    fits: Sequence[Fit], origin: Origin, options: ThresholdOptions, setting: Setting, evidence: Evidence | None = None
) -> Calibration:
    # Heads can differ when one target's features are constant. Each claim is then as weak as any head has it.
    heads, finite = [fit.head for fit in fits], [fit.head for fit in fits if not fit.rule.is_infinite]
    weakest = max(
        finite or heads, key=lambda fit: (fit.plan.method.covers_span or not fit.plan.method.has_proof, fit.rank)
    )
    everywhere = set.intersection(
        *({claim.where for claim in claims_of(fit, options, setting)} for fit in finite or heads)
    )
    claims = tuple(claim for claim in claims_of(weakest, options, setting) if claim.where in everywhere)
    if (ceiling := ceiling_of(weakest)) is not None:
        claims = (*under_ceiling(claims, ceiling, options), ceiling) if finite else (ceiling,)
    claims += () if evidence is None or not finite else estimates_of(evidence, options.alpha)
    if finite:
        claims = unproved(claims) if setting.is_out_of_fold else claims
        words = guarantee(weakest, claims, options, with_ceiling(setting, weakest, ceiling), evidence)
    elif ceiling is None:
        words = useless_guarantee(weakest)
    else:
        warn(words := out_of_reach(ceiling, options))
    calibration = Calibration(
        n=origin.units()[1],
        rank=max(fit.rank for fit in heads),
        level=min(fit.plan.alpha for fit in heads),
        shift=max(fit.shift for fit in heads),
        correction=weakest.plan.method.name,
        guarantee=words,
        claims=claims,
    )
    if 0 < len(finite) < len(fits):
        calibration = calibration.with_caveat(
            "Some targets have too few calibration samples, and get infinite intervals."
        )
    return calibration


def headline(calibration: Calibration) -> str:
    return f"Calibrated on {calibration.n:,} samples. {calibration.guarantee.splitlines()[0]}"
