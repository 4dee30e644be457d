"""Any number of true labels for each sample: tags, or the pixels of binary masks.

Each true label is a row of the fit, and a sample's rows form a cluster. So the threshold controls the mean recall,
as in the adaptive risk control of Blot et al. (2024). It depends on the whole sample, and not on one pixel: a
threshold that saw only a label's own probability would follow it, and let every label in.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._core.columns import select
from .._core.convert.targets import as_multi_hot, as_targets, is_binary, is_known, without_ones
from .._core.devices import widen
from .._core.origin import Origin
from .._core.positions import Layout
from .._core.randomness import Stream
from .._core.thinning import thin
from .._fitting.methods import check_sampling
from .._fitting.threshold_options import ThresholdOptions
from ..scores import NLL, ClassificationScore, Logit
from .confidence import TagConfidence
from .interface import Draw, FeatureChoice, FirstRows, Rows, Signals
from .label_sets import CHECK_THE_OUTPUT, LabelForm, LabelOptions, LabelSetTask
from .logistic import softplus
from .results.builders import Predictions
from .results.outcomes import Outcomes, judge_several_labels
from .results.types import LabelSets
from .set_task import PValueLookup

# A probability of exactly 0 or 1 has only saturated. It is read as being this far from 0, or from 1.
LEAST_PROBABILITY, SATURATED_PROBABILITY = torch.finfo(torch.float32).tiny, 2.0**-25


@dataclass(frozen=True)
class MultilabelOptions(LabelOptions):
    score: ClassificationScore = Logit()

    def checked(self, threshold: ThresholdOptions) -> Self:
        if self.score not in (Logit(), NLL()):
            raise ValueError(f"Multi-label sets take score='logit' or 'nll', got {self.score}. Leave it out.")
        if self.ordinal:
            raise ValueError("ordinal is for one true class a sample. Leave it out, or use ConformalClassifier.")
        check_sampling(threshold, has_clusters=True, has_weights=False)  # the labels of a sample form a cluster
        return self


class TagColumns(NamedTuple):
    """Over all labels of a row's sample, true or not."""

    mean_score: Tensor
    largest_score: Tensor


class Multilabel(LabelSetTask[LabelForm]):
    name, options_type, form_type = "multilabel", MultilabelOptions, LabelForm
    has_several_true_labels, online_form = True, "several labels"

    def __init__(self, options: LabelOptions, alpha: float, form: LabelForm) -> None:
        self.is_mask = len(form.shape) > 1
        min_size = 0 if self.is_mask else options.min_size or 0  # most pixels have no label
        super().__init__(options, alpha, form, form.shape[0], min_size)
        self._confidence = TagConfidence.at(alpha)
        what = "true pixels" if self.is_mask else "true labels"
        self.statement = f"sets hold {{share}} of a sample's {what}"
        if self.is_mask:
            self.size_statement = "Sets hold {size} labels a pixel on average"
        if options.by_class:
            self.averaging = ("For each label, that is an average over the samples that have it.",)
        else:
            self.averaging = ("That is an average over the samples that have any: a single one may get less.",)

    def on(self, device: torch.device) -> Self:
        placed = super().on(device)
        placed._confidence = self._confidence.on(device)
        return placed

    @classmethod
    def recognizes(cls, output: Tensor, target: Tensor) -> bool:
        return output.shape == target.shape and is_binary(target[is_known(target)])

    @classmethod
    def layout(cls, options: LabelOptions, output: Tensor, target: Tensor, is_convolved: bool | None) -> None:
        if not output.is_floating_point() or without_ones(output.shape[1:]) != without_ones(target.shape[1:]):
            raise ValueError(
                "A multi-label model must return a logit or a probability for each entry of its targets of 0 and 1. "
                f"Got {output.dtype} of shape {tuple(output.shape)}, and targets of shape {tuple(target.shape)}. For "
                "one class a sample or a pixel, use ConformalClassifier."
            )
        if output.ndim == 3 or (output.ndim > 3 and options.min_size):
            raise ValueError(
                "Masks must be B x K x H x W, and take no min_size. For a single mask of B x H x W, pass "
                "output=lambda out: out[:, None]."
            )

    @classmethod
    def inspect(cls, options: LabelOptions, first: FirstRows, features: FeatureChoice) -> LabelForm:
        # Masks may change their size, so only the number of their axes is kept.
        return cls.form_of([first.output.shape[1], *[-1] * (first.output.ndim - 2)], first.output)

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        return output.flatten(1).amax(1).isnan()

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        return (~is_known(target) | (target == 0)).flatten(1).all(1)

    def shaped(self, output: Tensor, advice: str = "") -> Tensor:
        fits_as_mask = self.is_mask and output.ndim == len(self.form.shape) + 1 and output.shape[1] == self.classes
        return output if fits_as_mask else super().shaped(output, advice)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        by_label, entries = output[..., None].flatten(2).amax(2), output.flatten(1)
        values = {"the model's highest output": entries.amax(1), "the model's mean output": entries.mean(1)}
        return Signals(values, by_label.argmax(1) if output.shape[1] > 1 else None)

    def read(self, output: Tensor, draw: Draw) -> Predictions:
        logits = widen(self.shaped(output))
        if self.form.is_probability:
            logits = logits_of_probabilities(logits, is_exclusive=False)
        return Predictions(logits, -logits if self.options.score == Logit() else softplus(-logits))

    def score_rows(
        self, predictions: Predictions, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        is_true, scores = as_multi_hot(target, predictions.output.shape).flatten(1), predictions.label_scores.flatten(1)
        label = torch.arange(self.classes).repeat_interleave(predictions.output.shape[2:].numel())
        strata = label.expand_as(is_true) if self.options.by_class else None
        source, position, stands_for = thin(
            is_true, strata, lambda row: [seed, Stream.POSITIONS, int(origin.sample[row])]
        )
        is_always_covered = self.builder.likeliest(predictions)[source, position] if self.builder.min_size else None
        own = select(TagColumns(scores.mean(1), scores.amax(1)), source)
        origin = select(origin, source)._replace(stands_for=stands_for)
        return Rows(
            origin,
            select(reduced, source),
            scores[source, position][:, None],
            own,
            label[position],
            is_always_covered,
        )

    def sanity_warning(self, rows: Rows, fitted: Tensor) -> str | None:
        mean_score, largest_score = rows.own
        if rows.scores.mean() > mean_score.mean():
            return f"The model does no better than a constant: true labels get no higher logits. {CHECK_THE_OUTPUT}"
        return self.full_sets_warning(largest_score, fitted) if self.classes > 1 or self.is_mask else None

    def confidence(self, predictions: Predictions) -> Tensor:
        columns = self._confidence(predictions.output.flatten(1))
        if self.options.score == Logit():
            return columns
        return torch.cat([columns[:, :2], softplus(columns[:, 2:])], dim=1)

    def judge(self, sets: LabelSets, target: Tensor) -> Outcomes:
        return judge_several_labels(sets, target)

    def origin_of(self, outcomes: Outcomes, origin: Origin) -> Origin:
        """The entries of one sample, which are its true labels, share its weight."""
        return select(origin, outcomes.source)._replace(
            stands_for=torch.ones(len(outcomes.source), dtype=torch.float64)
        )

    def online_hardness(self, sets: LabelSets) -> Tensor:
        return sets.threshold[..., None].flatten(1)[:, :1].cpu().double()

    def ranking(self, sets: LabelSets) -> Tensor:
        return sets.logits.flatten(1).double().amax(1, keepdim=True)

    def read_truth(self, targets: Tensor, shape: tuple[int, ...], layout: Layout | None) -> Tensor:
        values = as_targets(targets, shape)
        return as_multi_hot(values, shape).double().masked_fill(~is_known(values), math.nan)

    def asked_targets(
        self, targets: Tensor | None, output: torch.Size, layout: Layout | None, grid: Sequence[int]
    ) -> Tensor | None:
        return None if targets is None else as_multi_hot(targets, output)

    def p_values(
        self,
        lookup: PValueLookup,
        predictions: Predictions,
        targets: Tensor | None,
        layout: Layout | None,
        grid: Sequence[int],
    ) -> Tensor:
        p = self.p_values_of_all_labels(lookup, layout, grid)
        return p if targets is None else p.masked_fill(~targets, math.nan)


def logits_of_probabilities(probabilities: Tensor, is_exclusive: bool) -> Tensor:
    """All are finite."""
    logarithms = _log(probabilities, LEAST_PROBABILITY)
    return logarithms if is_exclusive else logarithms - _log(1 - probabilities, SATURATED_PROBABILITY)


def _log(probability: Tensor, least: float) -> Tensor:
    """Without `clamp`, whose MPS kernel in torch 2.8 cannot tell two tiny bounds apart."""
    return probability.masked_fill(probability < least, least).log()
