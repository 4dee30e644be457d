"""The result of `check_shift`."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import torch
from scipy.special import bdtrc
from torch import Tensor

from .._calibration.shift_reference import Reference
from .._core.text_tables import as_html
from .._fitting.guarantees.claims import Claim, accepted_share
from .shift_tests import SHARE_ACCEPTED, Accepted, ShiftFinding, findings_for

# A smaller gap between shares than this is called slight. On enough samples, any trifle is significant.
SLIGHT_GAP = 0.05
MAX_DESCRIBED = 3
BROKEN = "NaN"
IF_SLIGHT = "So small a change may do no harm. Audit the predictor once labels come."
IF_LARGE = (
    "The guarantee may not cover them. Check that they are prepared as in calibration. If so, label some and audit "
    "the predictor, or calibrate on them."
)
IF_SELECTOR = (
    "A selector's errors can change far more than its inputs do, as when the class that it flags gets rarer. Check "
    "that they are prepared as in calibration. If so, label some and audit it, or calibrate on them."
)
NO_PROOF = "That is no proof that the guarantee holds: labels can change while inputs do not."


@dataclass(frozen=True, repr=False)
class ShiftReport:
    """Whether new inputs differ from a calibration's. It prints as its verdict."""

    n: int
    """The number of independent new samples: of clusters, where there are any."""
    calibrated_on: int
    """The number of the calibration's samples that they were compared with."""
    false_alarm: float
    findings: tuple[ShiftFinding, ...]
    """One for each summary, the most significant first."""
    broken: int = 0
    """How many of the new samples gave NaN, or an infinite prediction. The rest is compared without them."""
    least_p_value: float = 0.0
    """The smallest that the random splits can show. A p-value that equals it is only an upper bound."""
    is_of_selector: bool = False

    @property
    def p_value(self) -> float:
        """Of the hypothesis that nothing has changed. Random splits are counted, so it is very small only for NaN."""
        return self.findings[0].p_value

    @property
    def is_shifted(self) -> bool:
        """Whether the p-value is at most `false_alarm`."""
        return self.p_value <= self.false_alarm

    @property
    def changes(self) -> list[ShiftFinding]:
        """The significant findings, the largest first."""
        return sorted((each for each in self.findings if each.p_value <= self.false_alarm), key=lambda each: -each.gap)

    @property
    def verdict(self) -> str:
        """What moved, how far, and what to do."""
        compared = f"{self.n:,} new samples against {self.calibrated_on:,} from the calibration"
        # NaN and the share accepted are given in any case, since a change that is too small to prove may still matter.
        always = [each for each in self.findings if each.name in (BROKEN, SHARE_ACCEPTED)]
        described = [f"- {each.description}" for each in dict.fromkeys([*always, *self.changes[:MAX_DESCRIBED]])]
        if not self.is_shifted:
            last = f"{NO_PROOF} Audit the predictor once labels come."
            return "\n".join([f"No change was found in {compared}.", *described, last])
        is_slight = self.changes[0].gap < SLIGHT_GAP and not self.broken and not self.is_of_selector
        advice = IF_SLIGHT if is_slight else IF_SELECTOR if self.is_of_selector else IF_LARGE
        is_floor = self.p_value <= self.least_p_value
        chance = f", p <= {self.p_value:.2g}" if is_floor else f", p = {self.p_value:.2g}"
        chance = chance if self.p_value else ""
        first = f"These inputs differ{' slightly' * is_slight} from the calibration's ({compared}{chance})."
        return "\n".join([first, *described, advice])

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        return as_html(self.verdict.splitlines(), [], ())


def compare_with(
    reference: Reference,
    summaries: Tensor,
    false_alarm: float,
    claims: Sequence[Claim] = (),
    is_accepted: Tensor | None = None,
) -> ShiftReport:
    """`is_accepted` has a selector's decision on each new sample, if the batches had all that it needs for those."""
    is_broken, samples, share = summaries.isnan().any(1), len(summaries), accepted_share(claims)
    is_compared = ~is_broken
    accepted = None
    if share is not None and is_accepted is not None:
        before = (claims[0].samples * torch.tensor([1 - share, share])).round().long()
        accepted = Accepted(before, is_accepted[is_compared].long().bincount(minlength=2)) if before.any() else None
    findings, least = list[ShiftFinding](), 0.0
    if is_compared.any():
        findings, least = findings_for(reference, summaries[is_compared], accepted, false_alarm)
    if broken := int(is_broken.sum()):
        # Calibration refuses such samples if they have a target. So where it had none, even one is a change.
        chance = bdtrc(broken - 1, broken + reference.broken, samples / (samples + reference.samples))
        p_value = min(1.0, (1 + len(findings)) * float(chance)) if reference.broken else 0.0
        words = f"The model gives NaN or infinity for {broken:,} of these samples, against {reference.broken:,} before."
        findings = sorted(
            [ShiftFinding(BROKEN, p_value, broken / samples, words), *findings], key=attrgetter("p_value")
        )
    return ShiftReport(samples, reference.samples, false_alarm, tuple(findings), broken, least, share is not None)
