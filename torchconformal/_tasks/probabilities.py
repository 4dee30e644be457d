"""Calibrated probabilities of labels: one true label for each row, or any number of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._core.checks import NonFiniteError, check_flag, check_label, warn
from .._core.columns import select
from .._core.convert.targets import IGNORE_INDEX, as_labels, as_multi_hot, as_targets, is_binary, is_known
from .._core.devices import widen
from .._core.origin import Origin
from .._core.positions import Layout, from_rows
from .._fitting.chances.fitting import ChanceFit
from .._fitting.chances.labels import Entries, fit_labels
from .._fitting.guarantees.chance_wording import ChanceWording
from .._fitting.rules.chances import FARTHEST_LOGIT, LabelRule
from .._fitting.rules.rule import Features, Rule
from .chances import BINS, ChanceOptions, ChanceOutcomes, ChanceTask
from .classification import ClassForm, Classification
from .interface import Draw, FeatureChoice, FirstRows, Rows, Signals
from .label_sets import CHECK_THE_OUTPUT, LabelOptions
from .logistic import sigmoid
from .multilabel import LEAST_PROBABILITY, Multilabel, logits_of_probabilities
from .options import check_class_names, option
from .ordinal import refuse_cumulative
from .output_checks import OutputCheck
from .plausibility import ONE_CLASS
from .results.builders import MASKED_LOGIT, ResultBuilder, nan_where
from .set_task import MIN_ROWS_TO_WARN

# A row keeps all of this many labels. Of more, it keeps the likeliest few, and one for each run of the others.
KEPT_LABELS, KEPT_SINGLY = 32, 12


@dataclass(frozen=True)
class ProbabilityOptions(ChanceOptions):
    multilabel: bool | None = option(None, check_flag)
    ignore_index: int = option(IGNORE_INDEX, check_label)
    class_names: tuple[str, ...] | None = option(None, check_class_names)


@dataclass(frozen=True)
class ProbabilityForm(ClassForm):
    is_exclusive: bool = True  # a row has one true label. A single output counts as one label that may be true.


class Logits(NamedTuple):
    output: Tensor  # B x K, with -inf for a masked label. Exclusive ones are less their row's top one.


class Probabilities(NamedTuple):
    """Its one field is what the wrapper returns."""

    probabilities: Tensor


@dataclass(eq=False)
class ProbabilityBuilder(ResultBuilder):
    result = Probabilities

    is_exclusive: bool

    def build(self, predictions: Logits, thresholds: list[Tensor], dtype: torch.dtype) -> Probabilities:
        logits, dtype = predictions.output, torch.promote_types(dtype, torch.float32)
        is_masked, is_broken = logits == -math.inf, logits.isnan().any(1, keepdim=True) | (thresholds[0] == math.inf)
        finite = logits.masked_fill(is_masked, MASKED_LOGIT)
        probabilities = (finite.softmax(1) if self.is_exclusive else sigmoid(finite)).to(dtype)
        # Rounding must not make a label look impossible, or certain.
        probabilities = probabilities.clamp(LEAST_PROBABILITY, 1 - torch.finfo(torch.float32).eps / 2)
        return Probabilities(nan_where(is_broken, probabilities.masked_fill(is_masked, 0)))

    def arrange(self, sets: Probabilities, layout: Layout, grid: Sequence[int]) -> Probabilities:
        return Probabilities(from_rows(sets.probabilities, grid, layout.has_channels_first))

    def flattened(self, sets: Probabilities) -> Probabilities:
        return Probabilities(sets.probabilities[:, 0])


class LabelProbabilities(ChanceTask[ProbabilityOptions, ProbabilityForm]):
    name, options_type, form_type = "probabilities", ProbabilityOptions, ProbabilityForm
    event = "true labels"

    def __init__(self, options: ProbabilityOptions, alpha: float, form: ProbabilityForm) -> None:
        super().__init__(options, alpha, form)
        self._labels, has_several = form.shape[0], not form.is_exclusive and form.shape[0] > 1
        self._sets = (Multilabel if has_several else Classification)(
            LabelOptions(class_names=options.class_names), alpha, form
        )
        self.builder, self.classes = ProbabilityBuilder(form.is_exclusive), self._sets.classes
        self.reads_probabilities, self.ignored_rows = (
            form.is_probability,
            f"the label {options.ignore_index} (ignore_index)",
        )
        self.numbers_per_row = max(2, min(self._labels, KEPT_LABELS * (1 + has_several)))
        reading = "A sample may have any number of true labels, and the loss is the mean over its labels."
        self.wording = ChanceWording(
            "labels are true about as often as their probabilities say",
            "log loss",
            "the model's own probabilities",
            "ConformalMultilabel" if has_several else "ConformalClassifier",
            (reading,) * has_several
            + ("Each sample counts once, however many positions it has.",) * form.has_positions,
        )

    @classmethod
    def layout(
        cls, options: ProbabilityOptions, output: Tensor, target: Tensor, is_convolved: bool | None
    ) -> Layout | None:
        return Classification.layout(LabelOptions(), output, target, is_convolved)

    @classmethod
    def inspect(cls, options: ProbabilityOptions, first: FirstRows, features: FeatureChoice) -> ProbabilityForm:
        labels, target = first.output.shape[1], first.target[~cls.is_ignored(first.target)]
        if options.multilabel and target.shape[1] != labels:
            raise ValueError(f"With multilabel=True, each sample needs a 0 or 1 for each of the {labels} outputs.")
        has_several = _is_multi_hot(target) if options.multilabel is None else options.multilabel
        if not has_several:
            refuse_cumulative(first.output, target, is_ordinal=False)
        form = (Multilabel if has_several else Classification).form_of([labels], first.output)
        return ProbabilityForm(**vars(form), is_exclusive=labels > 1 and not has_several)

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        return Multilabel.is_broken(output, target)

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        return ~is_known(target).flatten(1).any(1)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        return Classification.signals(output)

    def output_checks(self) -> list[OutputCheck]:
        return self._sets.output_checks()

    def read(self, output: Tensor, draw: Draw) -> Logits:
        logits = widen(self.shaped(output))
        if self.form.is_probability:  # of which 0 has only saturated
            logits = logits_of_probabilities(logits, self.form.is_exclusive)
        is_masked, logits = logits <= MASKED_LOGIT, logits.masked_fill(logits > -MASKED_LOGIT, -MASKED_LOGIT)
        if self.form.is_exclusive:
            logits = logits - logits.amax(1, keepdim=True)
        return Logits(logits.masked_fill(is_masked, -math.inf))

    def refined(self, predictions: Logits, rule: Rule, features: Features) -> Logits:
        return Logits(nan_where(predictions.output.isnan(), cast(LabelRule, rule)(predictions.output)))

    def score_rows(
        self, predictions: Logits, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        """The score only says whether the model has masked a true label."""
        logits, (is_true, counts) = predictions.output.float(), self._truth(target)
        is_masked = logits == -math.inf
        counts, logits = counts & ~is_masked, logits.clamp(-FARTHEST_LOGIT, FARTHEST_LOGIT)
        if self._labels <= KEPT_LABELS:
            label = torch.arange(self._labels, dtype=torch.int32).expand_as(logits)
            entries = Entries(logits, label, counts.float(), is_true & counts)
        else:
            runs = (1, KEPT_LABELS - 1) if self.form.is_exclusive else (KEPT_LABELS, KEPT_LABELS)
            parts = (
                _summary(logits, counts & is_true, True, runs[0]),
                _summary(logits, counts & ~is_true, False, runs[1]),
            )
            entries = Entries(*(torch.cat(columns, dim=1) for columns in zip(*parts, strict=True)))
        return Rows(origin, reduced, (is_masked & is_true).any(1, keepdim=True).float(), entries)

    def usable(self, rows: Rows) -> Rows:
        if masked := int(rows.scores.count_nonzero()):
            warn(
                f"The model masks a true label in {masked} of {rows.origin.size} calibration rows, which are left out. "
                "A masked label keeps a probability of 0. Check the mask."
            )
        is_usable = (rows.scores[:, 0] == 0) & (rows.own.stands_for.sum(1) > 0)
        return rows if is_usable.all() else select(rows, is_usable)

    def fit(self, rows: Rows, hidden: Tensor | None, seed: int) -> ChanceFit:
        return fit_labels(rows.own, rows.origin, self._labels, self.form.is_exclusive, seed)

    def is_flawless(self, rows: Rows) -> bool:
        logit, _, count, is_true = rows.own
        return self.sanity_warning(rows) is None and bool((((logit >= 0) == is_true) | (count == 0)).all())

    def sanity_warning(self, rows: Rows) -> str | None:
        logit, label, count, is_true = rows.own
        of_true, of_false = count * is_true, count * ~is_true
        if not of_true.any() or not of_false.any() or (self.form.is_exclusive and len(label[is_true].unique()) == 1):
            return ONE_CLASS
        root = logit.sign() * logit.abs().sqrt()  # so that no single logit decides
        is_ordered = (of_true * root).sum() / of_true.sum() > (of_false * root).sum() / of_false.sum()
        if is_ordered or rows.origin.units()[1] < MIN_ROWS_TO_WARN:
            return None
        return f"The model does no better than a constant: true labels get no higher logits. {CHECK_THE_OUTPUT}"

    def judge(self, result: Probabilities, target: Tensor) -> ChanceOutcomes:
        probabilities, (is_true, counts) = result.probabilities.double(), self._truth(target)
        if probabilities[counts].isnan().any():
            raise NonFiniteError(
                "The model's outputs hold NaN, so they have no probabilities. Mend or drop those rows."
            )
        probabilities = probabilities.where(counts, 0)
        of_truth = probabilities.where(is_true, 1 if self.form.is_exclusive else 1 - probabilities)
        labels = 1 if self.form.is_exclusive else counts.sum(1, keepdim=True).clamp(min=1)
        loss = -of_truth.log().sum(1, keepdim=True) / labels
        bins, empty = (probabilities * BINS).long().clamp(max=BINS - 1), loss.new_zeros(len(loss), BINS)
        by_bin = [empty.scatter_add(1, bins, each.double()).float() for each in (counts, probabilities, is_true)]
        hardness, has_target = (probabilities * (1 - probabilities)).sum(1), counts.any(1, keepdim=True).float()
        return ChanceOutcomes(loss, has_target, torch.arange(len(loss)), None, hardness, (-loss).exp(), *by_bin)

    def _truth(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Each B x K: which labels are true, and of which that is known."""
        shape, is_labelled = (len(target), self._labels), ~self.is_ignored(target)
        if not self.form.is_exclusive:
            return as_multi_hot(target, shape), is_known(as_targets(target, shape))
        if _is_multi_hot(target[is_labelled]):
            raise ValueError("Some samples have several true labels, or none. Pass multilabel=True.")
        is_true = torch.zeros(shape, dtype=torch.bool)
        is_true[is_labelled.nonzero()[:, 0], as_labels(target[is_labelled], (int(is_labelled.sum()), shape[1]))] = True
        return is_true, is_labelled[:, None].expand(shape)


def _is_multi_hot(target: Tensor) -> bool:
    known = is_known(target)
    return target.shape[1] > 1 and is_binary(target[known]) and not (known.all() and (target.sum(1) == 1).all())


def _summary(logits: Tensor, is_meant: Tensor, is_true: bool, runs: int) -> Entries:
    """The labels that are meant, from the likeliest down, in runs of growing length. Each run keeps its middle one."""
    meant = logits.masked_fill(~is_meant, -math.inf)
    order = meant.argmax(1, keepdim=True) if runs == 1 else meant.argsort(dim=1, descending=True, stable=True)
    edges = torch.tensor(_edges_of_runs(logits.shape[1], runs))
    count = (edges[1:].minimum(is_meant.sum(1, keepdim=True)) - edges[:-1]).clamp(min=0)
    label = order.gather(1, edges[:-1] + (count - 1).clamp(min=0) // 2)
    return Entries(logits.gather(1, label), label.int(), count.float(), (count > 0) & is_true)


@cache
def _edges_of_runs(labels: int, runs: int) -> list[int]:
    if runs == 1:
        return [0, 1]
    # Each run has one label, and those after the first few share out the rest in growing parts.
    extra = np.geomspace(1, labels - runs + 1, runs - KEPT_SINGLY + 1).round().astype(int) - 1
    return cast(list[int], (np.arange(runs + 1) + np.pad(extra, (KEPT_SINGLY, 0))).tolist())
