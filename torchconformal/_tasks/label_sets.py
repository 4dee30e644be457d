"""What the tasks that return label sets share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from .._core.checks import check_flag, check_label
from .._core.convert.targets import IGNORE_INDEX
from .._core.positions import Layout, from_rows
from .._fitting.table import ScoreKind
from ..scores import NLL, ClassificationScore
from .interface import Form, Rows
from .options import Keywords, SetOptions, check_class_names, option
from .output_checks import NO_LONGER_PROBABILITIES, NOW_PROBABILITIES, OutputCheck
from .results.builders import LabelSetBuilder, within
from .results.online_baseline import Baseline
from .results.types import LabelSets, check_names
from .set_task import GivesPValues, OnlineTask, PValueLookup

# Sets are "nearly always full" above this share.
FULL_SHARE = 0.95
# How far from 1 a row of probabilities may sum: bfloat16 has 8 bits.
PROBABILITY_TOLERANCE = 0.01
CHECK_THE_OUTPUT = (
    "Check that the model is trained, that forward returns logits and not an embedding or an argmax (output= picks "
    "or converts a part, and submodule= a network), and that it gets its inputs and labels as in training (unpack=)."
)


@dataclass(frozen=True)
class LabelOptions(SetOptions):
    purpose, score_type = "classification", ClassificationScore

    score: ClassificationScore = NLL()
    by_class: bool = option(False, check_flag)
    ordinal: bool = option(False, check_flag)
    ignore_index: int = option(IGNORE_INDEX, check_label)
    class_names: tuple[str, ...] | None = option(None, check_class_names)


@dataclass(frozen=True)
class LabelForm(Form):
    is_probability: bool = False
    # The share of the calibration rows that look like probabilities. Old files lack it, and get a cautious guess.
    probability_share: float = 0.5
    ranks_ties_by_index: bool = True  # for `min_size`; format versions up to 3 left ties to `topk`
    excludes_masked: bool = False  # the model masks labels, and none that it masked was true


LabelFormType = TypeVar("LabelFormType", bound=LabelForm)


class LabelSetTask(OnlineTask[LabelOptions, LabelFormType], GivesPValues):
    options_type: ClassVar[type[LabelOptions]] = LabelOptions
    builder: LabelSetBuilder
    hard_by = "confidence"
    has_several_true_labels: ClassVar[bool] = False
    size_statement = "Sets hold {size} labels on average"

    def __init__(self, options: LabelOptions, alpha: float, form: LabelFormType, classes: int, min_size: int) -> None:
        super().__init__(options, alpha, form)
        self.classes, self.score_kind = classes, ScoreKind(classes, are_noisy=True)
        self.by_class, self.reads_probabilities = options.by_class, form.is_probability
        self.builder = LabelSetBuilder(
            min_size,
            options.by_class,
            self.has_several_true_labels,
            form.ranks_ties_by_index,
            form.excludes_masked,
            options.ordinal,
        )
        check_names("class_names", options.class_names, classes)
        if min_size > classes:
            raise ValueError(f"min_size={options.min_size} exceeds the model's {classes} classes.")

    @classmethod
    def looks_like_probabilities(cls, output: Tensor, tolerance: float = PROBABILITY_TOLERANCE) -> Tensor:
        """For each row. NaN passes, since it is no sign of either kind."""
        return ~((output < 0) | (output > 1)).flatten(1).any(1)

    @classmethod
    def form_of(cls, shape: list[int], output: Tensor) -> LabelForm:
        looks_so = cls.looks_like_probabilities(output)
        share = (int(looks_so.sum()) + 1) / (len(output) + 2)
        return LabelForm(shape, is_probability=bool(looks_so.all()), probability_share=share)

    def output_checks(self) -> list[OutputCheck]:
        def are_logits(output: Tensor) -> Tensor:
            return ~self.looks_like_probabilities(output, 5 * PROBABILITY_TOLERANCE).all()

        def are_probabilities(output: Tensor) -> Tensor:
            return (self.looks_like_probabilities(output) & ~output.flatten(1)[:, 0].isnan()).all()

        if self.form.is_probability:
            return [OutputCheck(are_logits, NO_LONGER_PROBABILITIES)]
        return [OutputCheck(are_probabilities, NOW_PROBABILITIES, self.form.probability_share)]

    def limits(self, rows: Rows, ignored: int) -> list[str]:
        masks = "That assumes that the model never masks the true label, as it never did in calibration."
        return [masks] if self.form.excludes_masked else []

    def candidates(self, alpha: float) -> dict[str, Keywords]:
        return super().candidates(alpha) | {"by_class": {"by_class": True}}

    def online_hardness(self, sets: LabelSets) -> Tensor:
        """B x 1, on the CPU: the number by which an online predictor sorts rows into its bands."""
        return -sets.logits.float().log_softmax(1).amax(1, keepdim=True).cpu().double()

    def baseline(self, alpha: float, sets: LabelSets, target: Tensor, scores: Tensor) -> Baseline:
        return Baseline.of_labels(alpha, self.online_hardness(sets), scores)

    def covers(self, rows: Rows, thresholds: list[Tensor]) -> Tensor:
        is_within = within(rows.scores, torch.stack(thresholds).amax(0))
        return (is_within if rows.is_always_covered is None else is_within | rows.is_always_covered[:, None]).double()

    def sizes(self, sets: LabelSets) -> Tensor:
        """The number of labels in each set. For a segmentation mask, its mean over the pixels."""
        return sets.mask.sum(1)[..., None].flatten(1).double().mean(1)

    def p_values_of_all_labels(self, lookup: PValueLookup, layout: Layout | None, grid: Sequence[int]) -> Tensor:
        p = lookup.of_labels(None)
        return p if layout is None else from_rows(p, grid, layout.has_channels_first)

    def full_sets_warning(self, largest_score: Tensor, fitted: Tensor) -> str | None:
        if (fitted >= largest_score).double().mean() > FULL_SHARE:
            return f"Nearly every set holds every label, so the model rules almost nothing out. {CHECK_THE_OUTPUT}"
        return None
