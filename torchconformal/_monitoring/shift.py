"""The shift check: two-sample tests between new inputs and a calibration's `Reference`, and their report.

`docs/algorithms.md` describes the tests.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import bdtrc, fdtrc
from torch import Tensor

from .._calibration.data_summaries import FEATURE_NAMES, FeatureReference, Reference, count_classes
from .._core.randomness import Stream
from .._fitting.guarantees.claims import Claim, accepted_share
from .._fitting.order_statistics import SUM_ROUNDING
from .figures import shift_gaps
from .report import CALIBRATION, Page, Report, Text

# A permutation test stops once this many random splits were as uneven as the real one, or after this many splits.
ENOUGH_EXCEEDING, MAX_SPLITS = 10, 100_000
# Added to the variance of each component's rank, which is 1 / 12. It keeps a few unusual samples from deciding.
RIDGE = 0.005
SHARE_ACCEPTED = "the share accepted"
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
TERMS = {
    "Gap": "The largest difference between a share of the new inputs and the same share in calibration.",
    "p": "The chance of so clear a difference if nothing had changed. A small one is evidence of a change.",
    **CALIBRATION,
}


class ShiftFinding(NamedTuple):
    """One of the summaries that `check_shift` compares."""

    name: str
    """What it summarises."""
    p_value: float
    """Allowing for the number of summaries."""
    gap: float
    """The largest difference between a share of the new samples and the same share in calibration."""
    description: str
    """That difference, in words."""


Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From how the new samples' counts deviate in each split (splits x bins), and the pooled counts, to a number each."""


class Accepted(NamedTuple):
    """How many inputs a selector turned away, and how many it accepted."""

    in_calibration: Tensor
    now: Tensor


def findings_for(
    reference: Reference, summaries: Tensor, accepted: Accepted | None, false_alarm: float
) -> tuple[list[ShiftFinding], float]:
    """`summaries` are those of independent new samples. Returns the most significant first, and the least p-value."""
    signals, predicted, rest = summaries.tensor_split([len(reference.names), len(reference.names) + 1], dim=1)
    ordered, features = [(reference.names, reference.signals, signals)], reference.features
    if features is not None:
        ordered.append((FEATURE_NAMES, features.sizes, rest[:, : len(FEATURE_NAMES)]))
    tests = sum(len(names) for names, _, _ in ordered) + (features is not None) + (len(reference.classes) > 0)
    tests += accepted is not None
    splits = min(MAX_SPLITS, math.ceil(2 * ENOUGH_EXCEEDING * tests / false_alarm))

    findings = []
    for names, histograms, values in ordered:
        for name, old, new in zip(names, histograms.counts, histograms.count(values), strict=True):
            findings.append(
                ShiftFinding(name, _permutation_test(old, new, _anderson_darling, splits), *_moved(name, old, new))
            )
    if len(reference.classes):
        old, new = reference.classes, count_classes(predicted[:, 0])
        findings.append(
            ShiftFinding("the predicted classes", _permutation_test(old, new, _pearson, splits), *_commoner(old, new))
        )
    if accepted is not None:
        p_value = _permutation_test(*accepted, _pearson, splits)
        findings.append(ShiftFinding(SHARE_ACCEPTED, p_value, *_more_or_fewer(accepted)))
    if features is not None:
        found = _of_components(features, rest[:, len(FEATURE_NAMES) :])
        # Its p-value is approximate, so it may not go below what the other tests can show.
        findings.append(found._replace(p_value=max(found.p_value, 1 / (1 + splits))))
    findings.sort(key=lambda each: (each.p_value, -each.gap))
    corrected = [each._replace(p_value=min(1.0, tests * each.p_value)) for each in findings]  # Bonferroni
    return corrected, tests * (1 / (1 + splits))


def _permutation_test(old: Tensor, new: Tensor, statistic: Statistic, most_splits: int) -> float:
    """Split the pooled counts at random, and stop early if the real split is ordinary (Besag and Clifford, 1991)."""
    is_used = (old + new) > 0
    pooled, seen = (old + new)[is_used].numpy(), new[is_used].numpy()
    # With one seed for all data, every check would share the luck of the same few splits.
    draws = np.random.default_rng([Stream.SHIFT, *pooled, *seen])
    expected = pooled * seen.sum() / pooled.sum()
    observed = statistic((seen - expected)[None], pooled)[0] * (1 - SUM_ROUNDING)
    is_exceeding = np.empty(0, dtype=bool)
    while len(is_exceeding) < most_splits:
        size = min(max(64, len(is_exceeding)), most_splits - len(is_exceeding))
        counts = draws.multivariate_hypergeometric(pooled, seen.sum(), size)
        is_exceeding = np.append(is_exceeding, statistic(counts - expected, pooled) >= observed)
        if is_exceeding.sum() >= ENOUGH_EXCEEDING:
            return ENOUGH_EXCEEDING / (1 + int(is_exceeding.nonzero()[0][ENOUGH_EXCEEDING - 1]))
    return (1 + int(is_exceeding.sum())) / (1 + most_splits)


def _anderson_darling(deviation: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    below = pooled.cumsum()[:-1] / pooled.sum()
    return np.asarray(np.square(deviation.cumsum(1)[:, :-1]) @ (pooled[:-1] / (below * (1 - below))))


def _pearson(deviation: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    return np.asarray(np.square(deviation) @ (1 / pooled))


def _of_components(features: FeatureReference, components: Tensor) -> ShiftFinding:
    """Hotelling's test on the ranks of the principal components, whose mean in calibration is one half."""
    histograms, name = features.components, "the last layer's input"
    old, (new, width) = int(histograms.counts[0].sum()), components.shape
    ranks = histograms.ranks(components) - 0.5
    moved, precision = ranks.mean(0), (features.rank_covariance + RIDGE * torch.eye(width)).inverse()
    # On sparse inputs a few rare samples move the mean far. They also raise the spread, which is allowed for.
    usual_spread = float((precision * features.rank_covariance).sum()) * old / (old - width)
    excess = float(((ranks @ precision) * ranks).sum(1).mean()) / max(usual_spread, RIDGE)
    distance = float(moved @ precision @ moved) / max(1.0, excess)
    p_value = fdtrc(width, old - width, distance * old * new / (old + new) * (old - width) / (width * (old - 1)))
    most = int(moved.abs().argmax())
    gap, words = _moved(
        f"one principal component of {name}", histograms.counts[most], histograms.count(components)[most]
    )
    return ShiftFinding(name, float(p_value), gap, words)


def _moved(name: str, old: Tensor, new: Tensor) -> tuple[float, str]:
    below_old, below_new = (counts.cumsum(0) / counts.sum() for counts in (old, new))
    edge = int((below_new - below_old).abs().argmax())
    before, after = float(below_old[edge]), float(below_new[edge])
    side, before, after = ("low", before, after) if after > before else ("high", 1 - before, 1 - after)
    words = f"{name} is as {side} for {after:.0%} of these samples as it was for {before:.0%} in calibration."
    return after - before, words[0].upper() + words[1:]


def _commoner(old: Tensor, new: Tensor) -> tuple[float, str]:
    before, after = old / old.sum(), new / new.sum()
    most = int((after - before).argmax())
    return float((after - before)[most]), (
        f"The mix of predicted classes differs. The class that grew most went from {before[most]:.1%} of the samples "
        f"to {after[most]:.1%}."
    )


def _more_or_fewer(accepted: Accepted) -> tuple[float, str]:
    before, after = (float(counts[1] / counts.sum()) for counts in accepted)
    return abs(after - before), f"It accepts {after:.1%} of these samples, and accepted {before:.1%} in calibration."


@dataclass(frozen=True, repr=False)
class ShiftReport(Report):
    """Whether new inputs differ from a calibration's. It prints as its verdict, and saves with all its findings."""

    n: int
    """The number of independent new samples: of clusters, where there are any."""
    calibrated_on: int
    """The number of the calibration's samples that they were compared with."""
    false_alarm: float
    """The p-value up to which it reports a change."""
    findings: tuple[ShiftFinding, ...]
    """One for each summary, the most significant first."""
    broken: int = 0
    """How many of the new samples gave NaN, or an infinite prediction. The rest is compared without them."""
    least_p_value: float = 0.0
    """The smallest that the random splits can show. A p-value that equals it is only an upper bound."""
    is_of_selector: bool = False
    """Whether the predictor is a selector, for which no change is called slight."""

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

    def _text(self) -> Text:
        return Text(self.verdict.splitlines())

    def _page(self) -> Page:
        rows = [
            (
                "outputs that are NaN or infinite" if each.name == BROKEN else each.name,
                f"{each.gap:.0%}",
                f"{'at most ' * (0 < each.p_value <= self.least_p_value)}{each.p_value:.2g}",
                "CHANGED" * (each in self.changes),
            )
            for each in self.findings
        ]
        chance = (
            f"If nothing has changed, the chance of an alarm is about {self.false_alarm:.3g} or less for each check."
        )
        text = self._text()._replace(table=[("what was compared", "gap", "p", ""), *rows], notes=[chance])
        gaps = [(each.name, each.gap, each in self.changes) for each in self.findings]
        plots = {"How far the new inputs differ, in each respect.": partial(shift_gaps, gaps)}
        return Page("Have the model's inputs changed?", False if self.is_shifted else None, text, plots, TERMS)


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
