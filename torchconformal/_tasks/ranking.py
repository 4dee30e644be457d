"""Each query has a list of candidates of its own, and its set must hold one that is right.

A candidate's score is minus its log-probability, at a fitted temperature. The best one's is 0, since it is in every
set. A query's score is that of its best right candidate, and is infinite if it has none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.columns import concatenate
from .._core.convert.lists import as_marks, is_padding, is_ragged, padded_marks
from .._core.devices import CPU, widen
from .._core.origin import Origin
from .._core.positions import Layout
from .._core.randomness import Stream
from .._fitting.methods import method_of
from .._fitting.table import ScoreKind
from .._fitting.threshold_options import ThresholdOptions
from .confidence import ALPHA_MULTIPLES
from .interface import Draw, FeatureChoice, FirstRows, Rows, Signals
from .label_sets import LabelForm, LabelOptions, LabelSetTask
from .options import Arguments, Keywords, is_default
from .output_checks import OutputCheck, of_any_scale, share_within_unit
from .plausibility import ABOVE_CHANCE, HIGHER_IS_BETTER
from .results.builders import LabelSetBuilder, Predictions
from .results.outcomes import Outcomes, judge_lists
from .results.types import LabelSets
from .set_task import PValueLookup
from .temperature import are_probabilities, fit_temperature, logarithms, surprise

# The temperature is fitted to about this many queries, but at most this share. They do not set the threshold.
TUNING_QUERIES, MAX_TUNING_SHARE = 200, 0.2
# Of each of those, it sees this many of the best candidates.
TUNING_CANDIDATES = 256
# The measures of confidence look at this many of the best candidates, and count none as less likely than this.
MEASURED_CANDIDATES, MAX_SURPRISE = 32, 12.0
NAN_CANDIDATES = (
    "Some candidates have a score of NaN. They cannot be ruled out, so they are in their lists, last. Check the model, "
    "or give them -inf to leave them out."
)


@dataclass(frozen=True)
class ListOptions(LabelOptions):
    """A candidate's place is no class, so a ranker takes none of the options for classes."""

    @classmethod
    def is_implied_by(cls, given: Keywords) -> bool:
        return False

    @classmethod
    def resolve(cls, arguments: Arguments, given: Keywords) -> Arguments:
        """The default is static, since users pay for each candidate."""
        static = arguments._replace(features=None)
        return super().resolve(static if is_default(arguments.features) else arguments, given)

    def checked(self, threshold: ThresholdOptions) -> Self:
        if others := [name for name, default in vars(ListOptions()).items() if getattr(self, name) != default]:
            raise ValueError(f"{others[0]} does not apply to ranking. Leave it out.")
        if method_of(threshold).needs_fixed_features:
            raise ValueError(
                f"correction={threshold.correction!r} cannot allow for queries with no right candidate. Use 'auto', "
                "'loo' or 'holdout'."
            )
        return self


@dataclass(frozen=True)
class ListForm(LabelForm):
    takes_logarithms: bool = False  # the scores come from a softmax
    temperature: float = 1.0
    tuning_share: float = 0.0  # of the calibration's queries, which fitted the temperature
    share_within_unit: float | None = None  # see `output_checks.py`


class ListColumns(NamedTuple):
    by_chance: Tensor  # how likely the best-scored candidates would be to hold a right one if they were random


class ListBuilder(LabelSetBuilder):
    def excluded(self, predictions: Predictions) -> Tensor:
        return predictions.output == -math.inf

    def joined(self, batches: Sequence[LabelSets]) -> LabelSets:
        width = max(each.mask.shape[1] for each in batches)
        wide = [(_widened(each.logits, each.mask, width), each.threshold) for each in batches]
        return concatenate([LabelSets(mask, threshold, scores) for (scores, mask), threshold in wide])


class Ranking(LabelSetTask[ListForm]):
    name, options_type, form_type, online_form = "ranking", ListOptions, ListForm, "list"
    has_lists = True
    statement = "{share} of lists hold a right candidate"
    size_statement = "Lists hold {size} candidates on average"
    unbounded_errors = ("Long stretches in which more than alpha of the queries have no right candidate.",)

    def __init__(self, options: LabelOptions, alpha: float, form: ListForm) -> None:
        super().__init__(options, alpha, form, classes=0, min_size=0)
        self.builder = ListBuilder(
            1, by_class=False, is_multilabel=False, ranks_ties_by_index=True, excludes_masked=True
        )
        self.score_kind = ScoreKind(are_noisy=True, has_ceiling=True)
        self.may_follow_sigmoid = form.share_within_unit == 1

    @classmethod
    def layout(cls, options: LabelOptions, output: Tensor, target: Tensor, is_convolved: bool | None) -> None:
        _as_lists(output)

    @classmethod
    def as_rows(cls, output: Tensor, target: Tensor, is_flat: bool) -> tuple[Tensor, Tensor]:
        """Scores and marks, padded to a power of two, so that batches come in only a few widths."""
        scores = _as_lists(output).cpu()
        marks = as_marks(target.cpu(), scores.shape, is_flat)
        return _widened(scores, marks, 2 ** math.ceil(math.log2(scores.shape[1])))

    @classmethod
    def for_pilot(cls, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        scores, marks = _widened(output, target, TUNING_CANDIDATES)
        best, place = scores.topk(TUNING_CANDIDATES, dim=1)
        return best, marks.gather(1, place)

    @classmethod
    def inspect(cls, options: LabelOptions, first: FirstRows, features: FeatureChoice) -> ListForm:
        share = min(MAX_TUNING_SHARE, TUNING_QUERIES / len(first.output))
        is_tuning = first.origin.is_drawn(share, first.seed, Stream.TEMPERATURE)
        if is_tuning.all():  # as a lone query or cluster may be, and none would be left for the threshold
            share, is_tuning = 0.0, ~is_tuning
        scores, marks = cls.for_pilot(first.output[is_tuning], first.target[is_tuning])
        scores = _as_lists(scores).double()
        takes_logarithms = are_probabilities(scores)
        temperature = fit_temperature(logarithms(scores) if takes_logarithms else scores, marks)
        form = ListForm([-1], excludes_masked=True, share_within_unit=share_within_unit(first.output))
        return replace(form, takes_logarithms=takes_logarithms, temperature=temperature, tuning_share=share)

    def is_set_aside(self, origin: Origin, seed: int) -> Tensor:
        return origin.is_drawn(self.form.tuning_share, seed, Stream.TEMPERATURE)

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        return ~(output.flatten(1).amax(1) < math.inf)

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        """None is: a query without a right candidate counts as a miss."""
        return torch.zeros(len(target), dtype=torch.bool, device=target.device)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        scores = _as_lists(output)
        best, second = torch.cat([scores, torch.full_like(scores[:, :1], -math.inf)], 1).topk(2, dim=1).values.T
        lead, length = (best - second).nan_to_num(0, 0), (scores > -math.inf).sum(1)
        return Signals({"the best score": best, "the best score's lead": lead, "the length of the list": length})

    def as_array(self, targets: Any) -> Any:
        return padded_marks(targets) if is_ragged(targets) else targets

    def shaped(self, output: Tensor, advice: str = "") -> Tensor:
        return _as_lists(output)

    def output_checks(self) -> list[OutputCheck]:
        has_nan = OutputCheck(lambda scores: scores.isnan().any(), NAN_CANDIDATES, is_for_every_call=True)
        return [has_nan, *of_any_scale(self.form.share_within_unit)]

    def read(self, output: Tensor, draw: Draw) -> Predictions:
        given = widen(_as_lists(output))
        known = _without_nan(given)
        is_best = (known == known.amax(1, keepdim=True)) & (known > -math.inf)
        scores = self._surprise(known)
        # Leaving a candidate out can only lengthen the list of the others. It might be right, so it is kept too.
        scores = scores.masked_fill((is_best | given.isnan()) & ~scores.isnan(), 0)
        lowest = scores.amin(1, keepdim=True)
        is_broken = lowest.isnan()  # an infinite score spreads NaN over its list, which is then served whole
        return Predictions(given, scores, lowest.masked_fill(lowest == math.inf, 0), is_broken)

    def score_rows(
        self, predictions: Predictions, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        scores = predictions.label_scores.masked_fill(~target, math.inf).amin(1, keepdim=True).double()
        best, length = (predictions.label_scores == 0).sum(1), (predictions.output > -math.inf).sum(1)
        by_chance = (target.sum(1) * best / length.clamp(min=1)).clamp(max=1)
        return Rows(origin, reduced, scores, ListColumns(by_chance), is_always_covered=scores[:, 0] == 0)

    def covers(self, rows: Rows, thresholds: list[Tensor]) -> Tensor:
        return super().covers(rows, thresholds) * rows.scores.isfinite()

    def limits(self, rows: Rows, ignored: int) -> list[str]:
        """None: a right candidate that is padding counts as a miss."""
        return []

    def sanity_warning(self, rows: Rows, fitted: Tensor) -> str | None:
        by_chance, found = rows.own.by_chance, float((rows.scores == 0).sum())
        if found >= by_chance.sum() - ABOVE_CHANCE * (by_chance * (1 - by_chance)).sum().sqrt():
            return None
        return (
            f"The best-scored candidate is right less often than a random one. {HIGHER_IS_BETTER}, and pad with -inf "
            "after that."
        )

    def confidence(self, predictions: Predictions) -> Tensor:
        """None depends on the padding, or on a candidate's place."""
        scores = self._surprise(predictions.output)
        padding = scores.new_zeros(scores.shape[0], MEASURED_CANDIDATES) + MAX_SURPRISE
        best = torch.cat([scores, padding], dim=1).topk(MEASURED_CANDIDATES, dim=1, largest=False).values
        probability = (-best).exp()
        mass = probability.cumsum(1)[:, :-1]
        reached = torch.stack([(mass < 1 - multiple * self.alpha).sum(1) for multiple in ALPHA_MULTIPLES], dim=1)
        entropy = (probability * best).sum(1, keepdim=True)
        return torch.cat([probability[:, :1], entropy, best[:, :2], best.gather(1, reached)], dim=1)

    def judge(self, sets: LabelSets, target: Tensor) -> Outcomes:
        return judge_lists(sets, target)

    def ranking(self, sets: LabelSets) -> Tensor:
        return (-self._surprise(sets.logits.double()).amin(1, keepdim=True)).exp()

    def audit_features(self, output: Tensor, predictions: Predictions) -> Tensor:
        return self.confidence(predictions)

    def candidates(self, alpha: float) -> dict[str, Keywords]:
        return {"default": {}, "auto": {"features": "auto"}}

    def online_hardness(self, sets: LabelSets) -> Tensor:
        """There is one band. One of hard queries might have too few right candidates ever to reach the target."""
        return torch.zeros(len(sets.mask), 1, dtype=torch.float64, device=CPU)

    def read_truth(self, targets: Tensor, shape: tuple[int, ...], layout: Layout | None) -> Tensor:
        is_to_come = targets.isnan().reshape(len(targets), -1).all(1, keepdim=True)
        return as_marks(targets.nan_to_num(0), shape).double().masked_fill(is_to_come, math.nan)

    def asked_targets(
        self, targets: Tensor | None, output: torch.Size, layout: Layout | None, grid: Sequence[int]
    ) -> Tensor | None:
        return None if targets is None else as_marks(targets, output)

    def p_values(
        self,
        lookup: PValueLookup,
        predictions: Predictions,
        targets: Tensor | None,
        layout: Layout | None,
        grid: Sequence[int],
    ) -> Tensor:
        """With targets, that of each query's best right candidate, or 0 if it has none."""
        p = lookup.of_labels(None)
        return p if targets is None else p.masked_fill(~targets, 0).amax(1)

    def _surprise(self, scores: Tensor) -> Tensor:
        scores = _without_nan(scores)
        return surprise(logarithms(scores) if self.form.takes_logarithms else scores, self.form.temperature)


def _as_lists(output: Tensor) -> Tensor:
    """B x K floats, with minus infinity for all padding."""
    scores = output[..., 0] if output.ndim == 3 and output.shape[2] == 1 else output
    if scores.ndim != 2:
        raise ValueError(
            f"A ranker needs a score for each candidate of each query: B x K, padded with -inf, or a list of B "
            f"vectors. Got shape {tuple(output.shape)}. Reshape it with output=; for one query, keep the batch axis."
        )
    scores = pad(scores.float(), (0, 1), value=-math.inf) if scores.shape[1] == 0 else scores
    return scores.masked_fill(is_padding(scores), -math.inf) if scores.is_floating_point() else scores.float()


def _without_nan(scores: Tensor) -> Tensor:
    return scores.masked_fill(scores.isnan(), -math.inf)


def _widened(scores: Tensor, marks: Tensor, width: int) -> tuple[Tensor, Tensor]:
    extra = 0, max(0, width - scores.shape[1])
    return pad(scores, extra, value=-math.inf), pad(marks, extra)
