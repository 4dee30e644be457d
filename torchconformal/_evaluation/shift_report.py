"""The result of `check_shift`."""

from dataclasses import dataclass

from torch import Tensor

from .._tables import as_html
from .shift_reference import Reference
from .shift_tests import ShiftFinding, findings_for

# A smaller gap between shares than this is called slight. On enough samples, any trifle is significant.
SLIGHT_GAP = 0.05
MAX_DESCRIBED = 3
IF_SLIGHT = "So small a change may do no harm. Audit the predictor once labels come."
IF_LARGE = (
    "The guarantee may not cover them. Check that they are prepared as in calibration. If so, label some and audit "
    "the predictor, or calibrate on them."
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

    @property
    def p_value(self) -> float:
        """Of the hypothesis that nothing has changed. Random splits are counted, so it is never very small."""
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
        if not self.is_shifted:
            return f"No change was found in {compared}.\n{NO_PROOF} Audit the predictor once labels come."
        opening, advice = (
            ("differ slightly from", IF_SLIGHT) if self.changes[0].gap < SLIGHT_GAP else ("differ from", IF_LARGE)
        )
        described = [f"- {each.description}" for each in self.changes[:MAX_DESCRIBED]]
        first = f"These inputs {opening} the calibration's ({compared}, p = {self.p_value:.2g})."
        return "\n".join([first, *described, advice])

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        return as_html(self.verdict.splitlines(), [], ())


def compare_with(reference: Reference, summaries: Tensor, false_alarm: float) -> ShiftReport:
    findings = tuple(findings_for(reference, summaries, false_alarm))
    return ShiftReport(len(summaries), reference.samples, false_alarm, findings)
