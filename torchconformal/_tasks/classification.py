"""One true label for each sample, or for each of its tokens or pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import has_non_finite
from .._core.convert.targets import IGNORE_INDEX, as_labels, is_binary, is_known, is_whole
from .._core.devices import widen
from .._core.origin import Origin
from .._core.positions import Layout
from ..scores import NLL
from .confidence import QuickConfidence, classifier_confidence, lowest
from .interface import Draw, FeatureChoice, FirstRows, Rows, Signals
from .label_sets import CHECK_THE_OUTPUT, PROBABILITY_TOLERANCE, LabelForm, LabelOptions, LabelSetTask
from .logistic import log_sigmoid
from .ordinal import FilledLookup, refuse_cumulative
from .plausibility import ABOVE_CHANCE, ONE_CLASS, margin_over_chance
from .results.builders import MASKED_LOGIT, Predictions
from .results.gaps import filled_scores
from .results.outcomes import Outcomes, judge_one_label
from .results.types import LabelSets, usual_class_axis
from .scales import advice_on_scale
from .set_task import MIN_ROWS_TO_WARN, PValueLookup

# What rounds away from 1 in float32.
SATURATED_PROBABILITY = 2.0**-25
# Float32 keeps only two digits of a score below this. That is harmless unless a threshold lies so low, which for
# alpha up to 0.5 takes half of the scores.
SATURATED_SCORE, MAX_SATURATED_SHARE = 1e-5, 0.5
# The labels after the top few tell nothing more if those few hold 1 - alpha for all but this share of the rows.
MAX_SPREAD_SHARE = 0.005


@dataclass(frozen=True)
class ClassForm(LabelForm):
    scores_in_float32: bool = False  # if the score is "nll". Otherwise scores are computed in float64.
    needs_histogram: bool = True  # whether the quick measures of confidence look beyond the top few labels


class ClassColumns(NamedTuple):
    """What tells whether the model makes sense."""

    top_label: Tensor
    surprise: Tensor  # minus the true label's log-probability
    largest_score: Tensor


class Classification(LabelSetTask[ClassForm]):
    name, form_type = "classification", ClassForm
    statement = "{share} of sets hold the true label"
    unbounded_errors = ("True labels that the model masks or gives a probability of 0: their error has no bound.",)

    def __init__(self, options: LabelOptions, alpha: float, form: ClassForm) -> None:
        super().__init__(options, alpha, form, max(2, form.shape[0]), options.min_size or 0)
        self.score, self.is_randomized = options.score, options.score.randomized
        # The shortcuts rely on scores that are log-probabilities. Those of a subclass with its own `read` may not be.
        has_plain_scores = options.score == NLL() and type(self).read is Classification.read
        self._reads_quickly = form.scores_in_float32 and has_plain_scores
        if self._reads_quickly and form.is_default:
            self.quick_confidence = QuickConfidence.at(alpha, self.classes, form.needs_histogram)
        # Flatter probabilities cost the top label its place, and give the others more.
        self.needs_sure_outputs = not options.min_size
        self.online_form = "label shares" if form.has_positions or options.by_class else "one label"
        self.ignored_rows = f"the label {options.ignore_index} (ignore_index)"

    @classmethod
    def recognizes(cls, output: Tensor, target: Tensor) -> bool:
        if output.shape != target.shape:
            has_one_label = target.shape[1:] == (1,) if output.ndim == 2 else bool(_class_axes(output, target))
            return has_one_label and is_whole(target[~target.isnan()])  # NaN is reported later, as such
        labelled = target[~cls.is_ignored(target)]
        if output.ndim > 2 or output.shape[1] == 1:
            return output.ndim == 2 and is_binary(labelled)
        is_distribution = bool((labelled >= 0).all() and ((labelled.sum(1) - 1).abs() < 1e-3).all())
        if is_distribution and not is_binary(labelled):
            raise ValueError(
                "Cannot tell the task: the targets are shaped like the output, but look like probabilities. "
                "Pass task='regression', or turn off mixup and label smoothing for the calibration data."
            )
        return is_distribution

    @classmethod
    def layout(cls, options: LabelOptions, output: Tensor, target: Tensor, is_convolved: bool | None) -> Layout | None:
        if not output.is_floating_point():
            raise ValueError(
                f"A classifier must return logits or probabilities, got {output.dtype}, as from an argmax. Pick them "
                "with output=, or wrap the module that returns them (submodule= in the callback)."
            )
        if output.ndim == 2:
            if target.shape[1:] not in ((1,), output.shape[1:]):
                as_labels(target, output.shape)  # which says what was expected
            return None
        axes, usual = _class_axes(output, target), usual_class_axis(output.ndim)
        if not axes:
            line = "out[:, -1]" if output.ndim == 3 else "out.flatten(2).mean(2)"
            if output.ndim == 4 and target.ndim > 2:
                line = f"torch.nn.functional.interpolate(out, {tuple(target.shape[-2:])}, mode='bilinear')"
            raise ValueError(
                f"Logits of shape {tuple(output.shape)} need a label at each position, but the labels have shape "
                f"{tuple(target.shape)}. Resize the logits or pick a position, as in "
                f"output=lambda out: {line}."
            )
        axis = usual if usual in axes else axes[0]
        if axis != usual and options.by_class:
            raise ValueError(
                f"With by_class, logits of {output.ndim} dimensions must have their classes along axis {usual}. "
                f"Pass output=lambda out: out.movedim({axis}, {usual})."
            )
        return Layout(output.ndim - 2, axis == 1, target_has_channels_first=axis == 1 and target.ndim == output.ndim)

    @classmethod
    def inspect(cls, options: LabelOptions, first: FirstRows, features: FeatureChoice) -> ClassForm:
        refuse_cumulative(first.output, first.target, options.ordinal)
        form = ClassForm(**vars(cls.form_of([first.output.shape[1]], first.output)))
        if not features.is_default and (options.by_class or not features.is_static):
            return form
        # As the features are, these choices are made without the rows that "holdout" would hold out.
        output = first.output.index_select(0, (~first.origin.is_held_out(first.seed)).nonzero()[:, 0])
        top_scores = lowest(logits_of(output.float(), form).log_softmax(1).neg_())
        if not features.is_default:
            is_saturated = top_scores[:, 0] < SATURATED_SCORE
            return replace(form, scores_in_float32=bool(is_saturated.float().mean() < MAX_SATURATED_SHARE))
        # Only the top label's score can saturate, and the default's sets always hold that label.
        is_spread = top_scores.neg().exp().sum(1) < 1 - first.alpha
        needs_histogram = bool(is_spread.sum() + 1 > MAX_SPREAD_SHARE * len(is_spread))
        return replace(form, scores_in_float32=True, needs_histogram=needs_histogram)

    @classmethod
    def looks_like_probabilities(cls, output: Tensor, tolerance: float = PROBABILITY_TOLERANCE) -> Tensor:
        is_in_range = super().looks_like_probabilities(output)
        return is_in_range if output.shape[1] == 1 else is_in_range & ~((output.float().sum(1) - 1).abs() >= tolerance)

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        output = output.flatten(1)
        # A logit of -inf only masks its class, and a single logit may be infinite either way.
        return has_non_finite(target) | (output[:, 0].isnan() if output.shape[1] == 1 else ~output.amax(1).isfinite())

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        return (~is_known(target) & ~target.isnan()).flatten(1).all(1)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        if output.shape[1] == 1:
            return Signals({"the model's output": output[:, 0]})
        best, label = output.max(1, keepdim=True)
        confidence = best[:, 0] - output.scatter(1, label, -math.inf).logsumexp(1)
        return Signals({"the model's confidence": confidence, "the model's highest output": best[:, 0]}, label[:, 0])

    def read(self, output: Tensor, draw: Draw) -> Predictions:
        if self._reads_quickly:
            return self._read_quickly(self.shaped(output))
        logits = logits_of(widen(self.shaped(output)), self.form)
        logits = logits.masked_fill(logits <= MASKED_LOGIT, -math.inf)
        scores = self.score(logits, draw(logits) if draw is not None and self.score.randomized else 1.0)
        if scores.shape != logits.shape:
            raise ValueError(f"A score must map B x K logits to B x K, got shape {tuple(scores.shape)}.")
        return Predictions(logits, widen(scores).masked_fill(logits == -math.inf, math.inf))

    def score_rows(
        self, predictions: Predictions, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        logits, label = predictions.output, as_labels(target, predictions.output.shape)[:, None]
        is_always_covered = (
            self.builder.likeliest(predictions).gather(1, label)[:, 0] if self.options.min_size else None
        )
        true_logit = logits.gather(1, label)
        # Filling gaps adds coverage, which one threshold can allow for. Those of several classes would interact.
        counts_gaps = self.options.ordinal and not self.by_class
        label_scores = filled_scores(predictions.label_scores) if counts_gaps else predictions.label_scores
        scores = label_scores.gather(1, label).double().masked_fill(true_logit <= MASKED_LOGIT, math.inf)
        surprise = scores[:, 0] if self.score == NLL() else logits.logsumexp(1) - true_logit[:, 0]
        own = ClassColumns(logits.argmax(1), surprise, predictions.label_scores.amax(1))
        return Rows(origin, reduced, scores, own, label[:, 0], is_always_covered)

    def sanity_warning(self, rows: Rows, fitted: Tensor) -> str | None:
        """A useful model may do poorly in accuracy (rare classes) or in loss (overconfidence), but not in both."""
        assert rows.label is not None
        (top, surprise, largest_score), label = rows.own, rows.label
        true_share, top_share = (each.bincount(minlength=self.classes).double() / len(label) for each in (label, top))
        if (true_share > 0).sum() == 1:
            return ONE_CLASS
        is_above_chance = margin_over_chance(top, label, self.classes) > ABOVE_CHANCE
        # Most predicted labels exceed the largest true one, as they do if an embedding is taken for logits.
        is_too_wide = bool(top_share[int(label.max()) + 1 :].sum() > 0.5)
        if (is_too_wide or not is_above_chance) and surprise.mean() >= torch.special.entr(true_share).sum():
            return (
                f"The model does no better than a constant: its top label, of {self.classes}, is right for "
                f"{(top == label).double().mean():.0%} of the calibration data. {CHECK_THE_OUTPUT}"
            )
        return self.full_sets_warning(largest_score, fitted)

    def final_form(self, rows: Rows) -> ClassForm:
        has_masks = bool((rows.own.largest_score >= -MASKED_LOGIT / 2).any())
        return replace(self.form, excludes_masked=has_masks and not rows.scores.isposinf().any())

    def is_flawless(self, rows: Rows) -> bool:
        assert rows.label is not None
        return len(rows.label.unique()) > 1 and bool((rows.own.top_label == rows.label).all())

    def scale_warning(self, output: Tensor, target: Tensor) -> str | None:
        is_labelled = ~self.is_ignored(target)
        output = output[is_labelled].double()
        if self.form.is_probability or self.form.shape == [1] or len(output) < MIN_ROWS_TO_WARN:
            return None
        return advice_on_scale(output, as_labels(target[is_labelled], output.shape), self.score, self.alpha)

    def confidence(self, predictions: Predictions) -> Tensor:
        # A threshold that saw the row's draw could undo it, and with it the exact coverage.
        label_scores = self.score(predictions.output) if self.score.randomized else predictions.label_scores
        return classifier_confidence(predictions.output, label_scores, self.alpha)

    def judge(self, sets: LabelSets, target: Tensor) -> Outcomes:
        return judge_one_label(sets, target)

    def ranking(self, sets: LabelSets) -> Tensor:
        return sets.logits.flatten(1).double().softmax(1).amax(1, keepdim=True)

    def read_truth(self, targets: Tensor, shape: tuple[int, ...], layout: Layout | None) -> Tensor:
        grid, labels = () if layout is None else shape[1:], targets.nan_to_num(IGNORE_INDEX, math.inf, -math.inf)
        logits, axis = self._shape_of_logits(shape[0], layout, grid)
        if labels.shape == logits:  # one-hot, where a whole row may be unknown
            is_given = is_known(labels).any(axis, keepdim=True)
            first = (torch.arange(self.classes, device="cpu") == 0).view(-1, *[1] * (len(logits) - axis - 1))
            labels = as_labels(labels.where(is_given, first), logits, axis).where(is_given.squeeze(axis), IGNORE_INDEX)
        label = as_labels(labels, logits, axis).reshape(shape)
        return label.double().masked_fill(label == IGNORE_INDEX, math.nan)

    def asked_targets(
        self, targets: Tensor | None, output: torch.Size, layout: Layout | None, grid: Sequence[int]
    ) -> Tensor | None:
        return None if targets is None else as_labels(targets, *self._shape_of_logits(output[0], layout, grid))

    def p_values(
        self,
        lookup: PValueLookup,
        predictions: Predictions,
        targets: Tensor | None,
        layout: Layout | None,
        grid: Sequence[int],
    ) -> Tensor:
        lookup = FilledLookup(lookup) if self.options.ordinal else lookup
        if targets is None:
            return self.p_values_of_all_labels(lookup, layout, grid)
        p = lookup.of_labels(targets.reshape(-1, 1).clamp(min=0)).view(targets.shape)
        return p.masked_fill(targets == IGNORE_INDEX, math.nan)

    def _shape_of_logits(self, samples: int, layout: Layout | None, grid: Sequence[int]) -> tuple[tuple[int, ...], int]:
        """With the axis that holds the classes."""
        if layout is None or layout.has_channels_first:
            return (samples, self.classes, *grid), 1
        return (samples, *grid, self.classes), 1 + len(grid)

    def _read_quickly(self, output: Tensor) -> Predictions:
        """In float32, and in few passes over the labels, of which there may be a vocabulary."""
        logits = logits_of(output if output.dtype in (torch.float32, torch.float64) else output.float(), self.form)
        scores = logits.log_softmax(1).neg_()
        first = scores.narrow(1, 0, 1)  # a softmax spreads any NaN or infinity over its row
        if self.quick_confidence is not None:
            return Predictions(logits, scores, lowest(scores), first.isnan())
        # A logit plus its score is the row's log-sum-exp, which is this low only if every label is masked.
        return Predictions(logits, scores, is_broken=first.isnan() | (logits.narrow(1, 0, 1) + first <= MASKED_LOGIT))


def logits_of(output: Tensor, form: LabelForm) -> Tensor:
    """B x K, from probabilities or a single output too."""
    is_single = form.shape == [1]
    if not form.is_probability:
        return log_sigmoid(torch.cat([-output, output], dim=1)) if is_single else output
    if is_single:  # a sigmoid that rounds to 0 or 1 has saturated, and masks nothing
        output = torch.cat([1 - output, output], dim=1)
        output = output.masked_fill(output == 0, SATURATED_PROBABILITY)
    return output.log()


def _class_axes(output: Tensor, target: Tensor) -> list[int]:
    """Of the first and the last axis, those that could hold the classes, given the labels' shape."""
    shape, found = tuple(output.shape), []
    for axis in (1, output.ndim - 1):
        before, after = shape[:axis], shape[axis + 1 :]
        if tuple(target.shape) in (before + after, (*before, 1, *after), shape):
            found.append(axis)
    return found
