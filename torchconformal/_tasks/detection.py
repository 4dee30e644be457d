"""Object detection. A row is a box with the object that it found, or an object that no box found."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from .._core.checks import check_count, check_flag, check_probability, has_non_finite
from .._core.convert.boxes import (
    CORNERS,
    CROWD,
    KIND,
    LABEL,
    OBJECT,
    RANK,
    SCORE,
    STRAY_SHARE,
    are_often_inverted,
    look_like_shares,
    sides_of,
)
from .._core.convert.names import checked_names
from .._core.devices import widen
from .._core.origin import Origin
from .._fitting.cutoffs import LARGEST
from .._fitting.guarantees.decision_wording import Limit
from .._fitting.rules.boxes import BoxRule
from .._fitting.rules.rule import Features, Rule
from .._fitting.threshold_options import ThresholdOptions
from .interface import Draw, FeatureChoice, FirstRows, Form, Rows, SampleParts, Signals, Task
from .matching import matched_rows
from .options import TaskOptions, check_class_names, option
from .output_checks import OutputCheck, of_any_scale, share_within_unit
from .plausibility import is_reversed
from .results.boxes import BoxBuilder, BoxOutcomes, ServedBoxes, judge_boxes
from .results.types import Names
from .set_task import MIN_ROWS_TO_WARN

# With fewer of the objects found than this, the boxes or the labels probably do not mean what the targets do.
LEAST_CEILING = 0.05
NEGATE = "output=lambda out: [{**each, 'scores': -each['scores']} for each in out]"
NOT_CORNERS = (
    "The model's boxes were corners in pixels in calibration, but these cannot be, so the guarantee does not hold for "
    "them. Give outputs of the same kind."
)


@dataclass(frozen=True)
class DetectorOptions(TaskOptions):
    purpose, takes_weights = "detectors", False

    iou: float = option(0.5, check_probability)
    max_miss: float | None = option(None, check_probability)
    max_error: float | None = option(None, check_probability)
    max_objects: int | None = option(None, check_count)
    by_class: bool = option(False, check_flag)
    class_names: tuple[str, ...] | None = option(None, check_class_names)

    def checked(self, threshold: ThresholdOptions) -> Self:
        if self.max_miss is not None and self.max_error is not None:
            raise ValueError(
                "Give either max_miss, the share of objects that may be missed, or max_error, the share of boxes that "
                "may be false. To test both at once, use control_risk."
            )
        if self.limit is None and (threshold.delta is not None or self.max_objects is not None):
            raise ValueError(
                "delta and max_objects are for a cutoff. Add max_miss or max_error, or leave them out: the outer boxes "
                "are always an estimate."
            )
        return self

    @property
    def limit(self) -> Limit | None:
        if self.max_miss is not None:
            return Limit("miss rate", self.max_miss)
        return None if self.max_error is None else Limit("error rate", self.max_error)


@dataclass(frozen=True)
class DetectorForm(Form):
    share_within_unit: float | None = None  # of the scores; see `output_checks.py`


class MatchedBoxes(NamedTuple):
    boxes: Tensor
    truth: Tensor


class Detection(Task[DetectorOptions, DetectorForm]):
    name, promise, options_type, form_type = "detection", "detections", DetectorOptions, DetectorForm
    has_boxes = True

    def __init__(self, options: DetectorOptions, alpha: float, form: DetectorForm) -> None:
        super().__init__(options, alpha, form)
        self.builder = BoxBuilder()

    @classmethod
    def layout(cls, options: DetectorOptions, output: Tensor, target: Tensor, is_convolved: bool | None) -> None:
        """The shapes were checked as the dicts were read."""

    @classmethod
    def split_samples(cls, options: DetectorOptions, output: Tensor, target: Tensor) -> SampleParts:
        return matched_rows(output, target, options.iou)

    @classmethod
    def inspect(cls, options: DetectorOptions, first: FirstRows, features: FeatureChoice) -> DetectorForm:
        return DetectorForm(list(first.output.shape[1:]))

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        return output[:, SCORE].isnan() | has_non_finite(output[:, CORNERS])

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        """None is: an image without objects still shows false boxes."""
        return torch.zeros(len(target), dtype=torch.bool, device=target.device)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        """Of padded images, or of single rows. An image without boxes has zeros."""
        images = output.reshape(len(output), -1, output.shape[-1])
        is_box, scores = images[..., RANK] > 0, images[..., SCORE].clamp(-LARGEST, LARGEST)
        best = (images * (images[..., RANK] == 1)[..., None]).nan_to_num(0).sum(1)
        count, total = is_box.sum(1), scores.where(is_box, 0).sum(1)
        is_broken = ~images[..., CORNERS].isfinite().flatten(1).all(1)
        values = {
            "the best box's score": best[:, SCORE],
            "the boxes' mean score": (total / count.clamp(min=1)).masked_fill(is_broken, math.nan),
            "the number of boxes": count,
            "the best box's area": sides_of(best).prod(1),
        }
        return Signals(values, (best[:, LABEL] + best[:, RANK]).long())  # 0 for no box

    def fitting_names(self, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        return names

    def check_names(self, names: Names | None) -> None:
        """A detector does not say how many classes it has."""
        checked_names(names)

    def shaped(self, output: Tensor, advice: str = "") -> Tensor:
        return output

    def read(self, output: Tensor, draw: Draw) -> ServedBoxes:
        """As they would be served without a rule."""
        return ServedBoxes(output, output[:, RANK] > 0, output[:, CORNERS])

    def refined(self, predictions: ServedBoxes, rule: Rule, features: Features) -> ServedBoxes:
        boxes, own = widen(predictions.output), cast(BoxRule, rule)
        return ServedBoxes(predictions.output, own.cutoffs(boxes), own.outer_boxes(boxes))

    def confidence(self, predictions: ServedBoxes) -> Tensor:
        """None: the rule makes its own features, from the found objects alone."""
        return predictions.output[:, :0]

    def score_rows(
        self, predictions: ServedBoxes, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        return Rows(origin, reduced, predictions.output[:, SCORE, None], MatchedBoxes(predictions.output, target))

    def final_form(self, rows: Rows) -> DetectorForm:
        has_scores = bool((rows.scores > -math.inf).any())
        return replace(self.form, share_within_unit=share_within_unit(rows.scores) if has_scores else None)

    def output_checks(self) -> list[OutputCheck]:
        of_scores = [
            each._replace(is_suspect=partial(_of_scores, each)) for each in of_any_scale(self.form.share_within_unit)
        ]
        return [OutputCheck(_cannot_be_corners, NOT_CORNERS), *of_scores]

    def sanity_warning(self, rows: Rows) -> str | None:
        """Why the model looks wrong for these targets, if it does."""
        boxes, truth = rows.own
        is_box, is_object = (boxes[:, RANK] > 0) & (truth[:, KIND] != CROWD), truth[:, KIND] == OBJECT
        if (objects := int(is_object.sum())) < MIN_ROWS_TO_WARN:
            return None
        if (flat := int((sides_of(truth[is_object]) <= 0).any(1).sum())) > STRAY_SHARE * objects:
            return (
                f"{flat:,} of {objects:,} true boxes have no area, and so count as missed. If they are padding, leave "
                "them out in unpack=."
            )
        if (found := int((is_box & is_object).sum())) < LEAST_CEILING * objects:
            return (
                f"The model finds only {found:,} of {objects:,} objects. Check that its boxes are in the same pixels "
                "as the targets', with x first, and that both number the classes alike. Convert them with output=."
            )
        if is_reversed(boxes[is_box, SCORE], is_object[is_box]):
            return f"False boxes get higher scores than true ones. Higher must be surer: for losses, pass {NEGATE}"
        return None

    def judge(self, result: ServedBoxes, target: Tensor) -> BoxOutcomes:
        return judge_boxes(result, target)

    def losses(self, outcomes: BoxOutcomes) -> tuple[Tensor, Tensor]:
        """A column for each promise."""
        quantities = ["coverage"] if self.options.limit is None else ["coverage", self.options.limit.quantity]
        is_bad, is_counted = (torch.stack(each, 1) for each in zip(*map(outcomes.losses, quantities), strict=True))
        return is_bad.float(), is_counted

    def ranking(self, result: ServedBoxes) -> Tensor:
        return result.output[:, :0]

    def audit_features(self, output: Tensor, predictions: ServedBoxes) -> Tensor:
        return output[:, :0]


def _of_scores(check: OutputCheck, boxes: Tensor) -> Tensor | bool:
    return check.is_suspect(boxes[:, SCORE, None])


def _cannot_be_corners(boxes: Tensor) -> Tensor:
    """A call may hold just one box. That is enough here, since this only warns."""
    are_mostly_inverted = 2 * (sides_of(boxes) < 0).any(1).sum() > len(boxes)
    return are_mostly_inverted | are_often_inverted(boxes) | look_like_shares(boxes[:, CORNERS], fewest=1)
