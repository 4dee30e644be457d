"""The selector's tasks: accept the model's answer where it is sure enough. One is for labels, and one for values."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from .._core.checks import reject_rows, warn
from .._core.convert.arrays import as_tensor
from .._core.convert.names import class_name
from .._core.convert.targets import IGNORE_INDEX, as_targets
from .._core.devices import to_device, widen
from .._core.origin import Origin
from .._core.positions import Layout
from .._fitting.guarantees.decision_wording import Wording
from .._fitting.guarantees.wording import looks_like_training_data
from .._fitting.rules.decisions import DecisionRule
from .._fitting.rules.rule import Features, Rule
from .classification import ClassForm, Classification, logits_of
from .interface import Draw, FeatureChoice, FirstRows, Form, Rows, Signals, Task
from .label_sets import CHECK_THE_OUTPUT, LabelOptions
from .options import Keywords
from .output_checks import OutputCheck, of_any_scale, share_within_unit
from .plausibility import ABOVE_CHANCE, HIGHER_IS_BETTER, NO_WRONG_ANSWER, ONE_CLASS, is_reversed, margin_over_chance
from .regression import NO_BETTER_THAN_A_CONSTANT, Regression, loses_to_a_constant
from .results.answers import NO_RIGHT_LABEL, Criterion, DecisionOutcomes, judge_decisions, true_labels
from .results.builders import MASKED_LOGIT, nan_where
from .results.decision_builder import Answers, DecisionBuilder
from .results.types import Decisions
from .selector_options import LabelSelectorOptions, SelectorOptions, ValueSelectorOptions
from .set_task import MIN_ROWS_TO_WARN

# With this many labels of -1 and none of 0, a binary model's labels are probably -1 and +1.
MIN_NEGATIVES = 20
ONE_OUTPUT = (
    "The model's one output was read as the {kind} of class 1, so a low one is a sure answer of class 0. If it is a "
    "confidence, and the labels say which answers are right, pass label=1."
)
ONE_ANSWER_EACH = (
    "A selector decides once for each input, so it does not take tokens, pixels or several targets. The model's output "
    "has shape {output} and the targets {target}. Pick one with output= and unpack=, as in "
    "output=lambda out: out[:, -1]."
)


@dataclass(frozen=True)
class SelectorForm(Form):
    is_float64: bool = False  # the output, and so the confidence


@dataclass(frozen=True)
class LabelSelectorForm(SelectorForm, ClassForm):
    share_within_unit: float | None = None  # of a single score, which may have any scale; see `output_checks.py`


class AnswerColumns(NamedTuple):
    is_right: Tensor
    answer: Tensor
    truth: Tensor


OptionsType = TypeVar("OptionsType", bound=SelectorOptions)
FormType = TypeVar("FormType", bound=SelectorForm)


class Selection(Task[OptionsType, FormType]):
    promise = "decisions"
    builder: DecisionBuilder
    wording: Wording
    criterion = Criterion()
    flags: bool  # the user has fixed the answer, so that the model only says how likely it is
    by_prediction = False  # each predicted class has a cutoff of its own

    def __init__(self, options: OptionsType, alpha: float, form: FormType) -> None:
        super().__init__(options, alpha, form)
        self.builder = DecisionBuilder(options.limit.is_on_misses, form.is_float64)
        self.needs_sure_outputs = options.limit.is_on_misses

    def confidence(self, predictions: Answers) -> Tensor:
        return predictions.output[..., None]

    def judge(self, result: Decisions, target: Tensor) -> DecisionOutcomes:
        return judge_decisions(result, target, self.criterion, self.classes)

    def losses(self, outcomes: DecisionOutcomes) -> tuple[Tensor, Tensor]:
        is_loss, is_counted = outcomes.losses(self.options.limit.quantity)
        return is_loss.float(), is_counted

    def read_truth(self, targets: Tensor, shape: tuple[int, ...], layout: Layout | None) -> Tensor:
        """For `online()`: a column, with NaN where it has yet to come. Float32 is kept, as `Criterion` keeps it."""
        if not self.criterion.is_for_values:
            labels = true_labels(targets, shape[0], self.classes)
            return labels.double().masked_fill(labels == IGNORE_INDEX, math.nan)[:, None]
        values = as_targets(targets, shape)
        reject_rows("The targets", values[:, 0].isinf())
        return values if values.dtype == torch.float32 else values.double()

    def partitions(self, rows: Rows) -> list[Tensor]:
        return [rows.own.is_right, *([rows.own.answer] if self.by_prediction else [])]

    def remark_on(self, rows: Rows) -> str | None:
        """For the guarantee, if no answer was wrong. Under `max_miss`, a flag needs no wrong ones."""
        if not rows.own.is_right.all():
            return None
        if self.flags:
            return None if self.options.limit.is_on_misses else NO_WRONG_ANSWER
        samples = rows.origin.units()[1]
        return looks_like_training_data(samples) if samples >= MIN_ROWS_TO_WARN else None

    def sanity_warning(self, rows: Rows) -> str | None:
        """Why the model or the data looks wrong for this selector, if it does."""
        if self.flags and (remark := self.remark_on(rows)):
            return remark
        if rows.origin.size < MIN_ROWS_TO_WARN:
            return None
        if not self.flags and (warning := self._warning_on_answers(rows.own.answer, rows.own.truth)):
            return warning
        if self.options.learns_confidence or not is_reversed(-rows.scores[:, 0], rows.own.is_right):
            return None
        if self.options.confidence is not None:
            return "Right answers get a lower confidence than wrong ones. Higher must be surer: negate confidence=."
        remedy = f"{HIGHER_IS_BETTER}." if self.flags and self.form.shape == [1] else CHECK_THE_OUTPUT
        return f"Right answers get a lower confidence than wrong ones. {remedy}"

    @abstractmethod
    def _truth(self, target: Tensor) -> Tensor:
        """One number for each row."""

    @abstractmethod
    def _warning_on_answers(self, answer: Tensor, truth: Tensor) -> str | None: ...

    def candidates(self, alpha: float) -> dict[str, Keywords]:
        return {"default": {}, "delta=None": {"delta": None}}

    def ranking(self, result: Decisions) -> Tensor:
        return result.confidence.double()[:, None]

    def score_rows(
        self, predictions: Answers, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        """The score is minus the confidence. If that is still to be learned, the score is the size of the error."""
        answer = predictions.output[:, 0]
        outcomes = self.judge(Decisions(torch.ones(len(answer), dtype=torch.bool), answer, answer), target)
        scores = (target.flatten() - answer).abs() if self.options.learns_confidence else -predictions.confidence
        own = AnswerColumns(outcomes.is_right, answer.double(), self._truth(target))
        return Rows(origin, reduced, scores.double()[:, None], own, outcomes.label)

    def _users_confidence(self, output: Tensor) -> Tensor:
        assert self.options.confidence is not None
        confidence = as_tensor("The result of confidence=", self.options.confidence(output))
        if confidence.shape not in (output.shape[:1], (output.shape[0], 1)):
            raise ValueError(
                f"confidence= must give one number for each input. For an output of shape {tuple(output.shape)} it "
                f"gave {tuple(confidence.shape)}."
            )
        return widen(to_device(confidence, output.device).reshape(-1))


AnySelection = Selection[SelectorOptions, SelectorForm]


class LabelSelection(Selection[LabelSelectorOptions, LabelSelectorForm]):
    name, options_type, form_type = "label selection", LabelSelectorOptions, LabelSelectorForm

    def __init__(self, options: LabelSelectorOptions, alpha: float, form: LabelSelectorForm) -> None:
        super().__init__(options, alpha, form)
        self._classifier = Classification(LabelOptions(class_names=options.class_names), alpha, form)
        self.flags, self.by_prediction = options.label is not None, options.by_prediction
        self.reads_probabilities, self.may_follow_sigmoid = form.is_probability, form.share_within_unit == 1
        self.classes, self._is_single = self._classifier.classes, form.shape == [1]
        self.ignored_rows = f"the label {options.ignore_index} (ignore_index; if no class is right, use -1)"
        self._label = cast(int | None, options.label)
        if self._label is not None and not 0 <= self._label < self.classes:
            raise ValueError(f"label={options.label} is not among the model's classes, 0 to {self.classes - 1}.")
        self.wording = Wording("the accepted answers are wrong", "the right answers are turned away")
        if options.label is None and self._is_single:
            kind = "probability" if form.is_probability else "logit"
            self.wording = self.wording._replace(reading=(ONE_OUTPUT.format(kind=kind),))
        elif self._label is not None:
            name = f"class {class_name(self._label, options.class_names)}"
            self.wording = Wording(f"the accepted inputs are not of {name}", f"the inputs of {name} are turned away")

    @classmethod
    def layout(cls, options: LabelSelectorOptions, output: Tensor, target: Tensor, is_convolved: bool | None) -> None:
        if output.ndim != 2 or target.shape[1:] not in ((1,), output.shape[1:]):
            raise ValueError(ONE_ANSWER_EACH.format(output=tuple(output.shape), target=tuple(target.shape)))
        if options.label is None or output.shape[1] > 1:  # a single score for a label may be an integer
            Classification.layout(LabelOptions(), output, target, is_convolved)

    @classmethod
    def inspect(cls, options: LabelSelectorOptions, first: FirstRows, features: FeatureChoice) -> LabelSelectorForm:
        is_binary, negatives = first.output.shape[1] <= 2, int((first.target == NO_RIGHT_LABEL).sum())
        if is_binary and options.label != 1 and negatives >= MIN_NEGATIVES and not (first.target == 0).any():
            warn("The labels hold -1 and no 0. Here -1 means that no class is right. If it is class 0, relabel it 0.")
        form = LabelSelectorForm(**vars(Classification.form_of([first.output.shape[1]], first.output)))
        return replace(form, share_within_unit=share_within_unit(first.output), is_float64=_is_float64(first))

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        return Classification.is_broken(output, target)

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        return Classification.is_ignored(target)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        return Classification.signals(output)

    def candidates(self, alpha: float) -> dict[str, Keywords]:
        can_split = self.options.label is None
        return super().candidates(alpha) | ({"by_prediction": {"by_prediction": True}} if can_split else {})

    def output_checks(self) -> list[OutputCheck]:
        if self._is_single and self.options.label is not None:
            return of_any_scale(1.0 if self.form.is_probability else self.form.share_within_unit)
        return self._classifier.output_checks()

    def _truth(self, target: Tensor) -> Tensor:
        return true_labels(target, len(target), self.classes).double()

    def _warning_on_answers(self, answer: Tensor, truth: Tensor) -> str | None:
        if len(truth.unique()) == 1:
            return ONE_CLASS
        if margin_over_chance(answer.long(), truth.long(), self.classes) < -ABOVE_CHANCE:
            return f"The model's top label is right less often than a random one. {CHECK_THE_OUTPUT}"
        return None

    def read(self, output: Tensor, draw: Draw) -> Answers:
        output, label = self.shaped(output), self._label
        logits = logits_of(widen(output), self.form)
        answer = logits.argmax(1, keepdim=True)
        answer = answer if label is None else torch.zeros_like(answer) + label
        if self.options.confidence is not None:
            confidence = nan_where(output.isnan().any(1), self._users_confidence(output))
        elif self._is_single and label is not None:
            confidence = (2 * label - 1) * widen(output[:, 0])
        else:
            confidence = _log_odds(logits, answer)
        return Answers(answer, confidence)


class ValueSelection(Selection[ValueSelectorOptions, SelectorForm]):
    name, options_type, form_type = "value selection", ValueSelectorOptions, SelectorForm
    has_targets_units, ignored_rows = True, "no target (NaN)"

    def __init__(self, options: ValueSelectorOptions, alpha: float, form: SelectorForm) -> None:
        super().__init__(options, alpha, form)
        self.criterion = Criterion(options.above, options.below, options.tolerance)
        self.flags = options.tolerance is None
        if options.tolerance is not None:
            limit = f"{options.tolerance:.15g}"
            wrong, right = f"are off by more than {limit}", f"predictions within {limit}"
            self.wording = Wording(f"the accepted predictions {wrong}", f"the {right} of the truth are turned away")
        else:
            wrong, right = ("below", "more") if options.below is None else ("above", "less")
            limit = f"{options.above if options.below is None else options.below:.15g}"
            self.wording = Wording(
                f"the accepted inputs have a target {wrong} {limit}",
                f"the inputs with a target of {limit} or {right} are turned away",
            )

    @classmethod
    def layout(cls, options: ValueSelectorOptions, output: Tensor, target: Tensor, is_convolved: bool | None) -> None:
        if output.shape[1:].numel() != output.shape[-1] or target.shape[1:].numel() != 1:
            raise ValueError(ONE_ANSWER_EACH.format(output=tuple(output.shape), target=tuple(target.shape)))
        if output.shape[-1] > 1 and options.confidence is None and not options.has_scale:
            raise ValueError(
                f"The model gives {output.shape[-1]} numbers for each input. Pick the prediction with output=, as in "
                "output=lambda out: out[:, 0]. Or, if the first is the prediction and the second its scale, pass "
                "confidence=lambda out: -out[:, 1]."
            )

    @classmethod
    def inspect(cls, options: ValueSelectorOptions, first: FirstRows, features: FeatureChoice) -> SelectorForm:
        return SelectorForm(list(first.output.shape[1:]), is_float64=_is_float64(first))

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        return Regression.is_broken(output, target)

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        return Regression.is_ignored(target)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        return Regression.signals(output)

    def _truth(self, target: Tensor) -> Tensor:
        return target.flatten().double()

    def _warning_on_answers(self, answer: Tensor, truth: Tensor) -> str | None:
        return NO_BETTER_THAN_A_CONSTANT if loses_to_a_constant(answer, truth) else None

    def read(self, output: Tensor, draw: Draw) -> Answers:
        output = self.shaped(output).flatten(1)
        answer = widen(output[:, :1])
        if self.options.confidence is not None:
            confidence = self._users_confidence(output)
        else:
            confidence = self._usual_confidence(answer[:, 0], widen(output[:, 1]) if self.options.has_scale else None)
        return Answers(answer, nan_where(~answer[:, 0].isfinite(), confidence))

    def _usual_confidence(self, prediction: Tensor, scale: Tensor | None) -> Tensor:
        above, below, tolerance = self.criterion
        if tolerance is not None:
            return torch.zeros_like(prediction) if scale is None else -scale  # `refined` takes off any learned error
        if scale is None:
            return prediction if below is None else -prediction
        return (prediction - cast(float, above) if below is None else below - prediction) / scale

    def refined(self, predictions: Answers, rule: Rule, features: Features) -> Answers:
        error = cast(DecisionRule, rule).expected_error(features)
        return predictions if error is None else Answers(predictions.output, predictions.confidence - error)


def _is_float64(first: FirstRows) -> bool:
    return first.output.dtype == torch.float64


def _log_odds(logits: Tensor, answer: Tensor) -> Tensor:
    """Unlike a probability, these do not round to 1 for all the inputs that the model is sure of."""
    is_answer = torch.arange(logits.shape[1], device=logits.device) == answer
    # Not `clamp`, which in onnxruntime's float32 also makes infinity finite.
    others = logits.masked_fill(logits < MASKED_LOGIT, MASKED_LOGIT).masked_fill(is_answer, -math.inf)
    runner_up = others.amax(1, keepdim=True)
    return (logits.gather(1, answer) - runner_up)[:, 0] - (others - runner_up).exp().sum(1).log()
