"""Real-valued targets of any shape: one, a few, a forecast, or a map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._core.checks import check_choice, check_flag, has_non_finite
from .._core.convert.targets import as_targets, is_whole
from .._core.devices import CPU, widen
from .._core.origin import Origin
from .._core.positions import Layout, from_rows
from .._fitting.fit import Fit
from .._fitting.pooled import fit_jointly, fit_shared
from .._fitting.table import ScoreKind
from .._fitting.threshold_options import ThresholdOptions
from ..scores import CQR, Absolute, RegressionScore, Signed
from .interface import Draw, FeatureChoice, FirstRows, Form, Rows, Signals
from .options import Keywords, SetOptions, option
from .regression_shapes import is_map, layout_of
from .results.builders import IntervalBuilder, Predictions, Stretch, TargetRange
from .results.in_scales import InScales
from .results.one_sided import SIGNS, OneSided, Side, widths
from .results.online_baseline import Baseline
from .results.outcomes import Outcomes, Sizes, by_target, judge_intervals
from .results.types import Intervals
from .set_task import GivesPValues, OnlineTask, PValueLookup, TableOf

# "auto" learns a difficulty for each of this many targets, fits a linear head for each of this many, and gives any
# more one head between them.
MAX_LEARNED_TARGETS = 8
MAX_OWN_HEADS = 64
# A model is compared with a constant on its first few targets.
CHECKED_TARGETS = 4
# A value is common if more than this share of a target's rows have it, and more than this many.
COMMON_SHARE, COMMON_ROWS = 0.05, 10
# Intervals stretch to one by this share of the static half-width. That is taken at one level, so that all levels nest.
REACH_SHARE, REACH_LEVEL = 0.25, 0.9
NO_BETTER_THAN_A_CONSTANT = (
    "The model does no better than a constant, so the results say little. If it was trained on transformed or "
    "standardised targets, convert its output with output= (such as output=torch.exp), or the targets with unpack=. "
    "Otherwise check that it is trained, and gets its inputs as in training."
)


def parse_range(name: str, bounds: Any) -> TargetRange:
    if isinstance(bounds, list | tuple) and len(bounds) == 2 and all(isinstance(end, Real | None) for end in bounds):
        low, high = ends_of((bounds[0], bounds[1]))
        if low < high:
            ends = (float(low) if math.isfinite(low) else None, float(high) if math.isfinite(high) else None)
            return None if ends == (None, None) else ends
    raise ValueError(f"{name} must be (lowest, highest), with None for no limit, such as (0, None). Got {bounds!r}.")


def _check_side(name: str, side: Any) -> Any:
    check_choice(name, side, SIGNS)
    return side


@dataclass(frozen=True)
class IntervalOptions(SetOptions):
    purpose, score_type = "regression", RegressionScore

    score: RegressionScore = Absolute()
    joint: bool = option(False, check_flag)
    target_range: TargetRange = option(None, parse_range)
    positions: bool | None = option(None, check_flag)  # with None, the model's layers or the shapes decide
    side: Side = option("both", _check_side)
    has_scale: bool = option(False, check_flag)  # not the user's: the model returns a distribution

    @classmethod
    def is_implied_by(cls, given: Keywords) -> bool:
        return super().is_implied_by(given) or not given.keys().isdisjoint({*cls.names()} - {*SetOptions.names()})

    @classmethod
    def refusal(cls, name: str, purpose: str) -> str:
        return super().refusal(name, purpose) + " Mark a missing target with NaN." * (name == "ignore_index")

    def checked(self, threshold: ThresholdOptions) -> Self:
        if self.min_size:
            raise ValueError(self.refusal("min_size", "classification"))
        if self.joint and self.positions:
            raise ValueError("joint=True covers all targets at once, and positions=True a share of them. Choose one.")
        options = super().checked(threshold)
        if self.has_scale and (self.scaled(self.score).outputs != 2 or self.score.takes_more_outputs):
            raise ValueError(
                f"The model returns a distribution, which is read as a mean and a scale, and {self.score} does not "
                "take those. Leave out score=, or pick what it needs with output=, as in output='mean'."
            )
        return options

    def scaled(self, score: RegressionScore) -> RegressionScore:
        """`score` is the user's, or one side of it."""
        return InScales(score) if self.has_scale and type(self.score) in (Absolute, Signed) else score


@dataclass(frozen=True)
class IntervalForm(Form):
    target_shape: list[int] | None = None  # of one row. Format version 1 left it to the output's shape.
    shares_head: bool = False  # all targets have one head
    output_order: list[int] | None = None  # of a target's quantiles, if the model does not give the lowest first
    # For each target: the values that many rows share, and how far an interval stretches to hold one.
    common_values: list[list[float]] | None = None
    reach: list[float] | None = None


class ValueColumns(NamedTuple):
    checked: Tensor  # n x a few targets x 2: the prediction and the target, to compare the model with a constant
    output: Tensor | None = None  # n x T x outputs, if the targets are few enough to keep for judging their intervals
    target: Tensor | None = None  # n x T, under the same condition


class Regression(OnlineTask[IntervalOptions, IntervalForm], GivesPValues):
    name, options_type, form_type = "regression", IntervalOptions, IntervalForm
    ranked_by, hard_by = "prediction", "width"
    has_targets_units = True
    advice_on_shape = (
        "Each target has a threshold of its own. For fewer steps of a forecast, predict all of them and slice the "
        "result, as in intervals.upper[:, :3]."
    )
    builder: IntervalBuilder

    def __init__(self, options: IntervalOptions, alpha: float, form: IntervalForm) -> None:
        super().__init__(options, alpha, form)
        score = options.score if options.side == "both" else OneSided(options.score, SIGNS[options.side])
        self.score = options.scaled(score)
        self.sides, self.side, self.shares_head = self.score.sides, options.side, form.shares_head
        self.sides_sharing_alpha = 1 if options.joint else self.sides
        are_signed = not options.joint and (self.sides > 1 or options.side != "both")
        self.score_kind = ScoreKind(are_signed=are_signed, are_widths=True, are_noisy=True)
        self.online_form = "map" if form.has_positions else "all targets" if options.joint else "each target"
        self.target_shape = form.target_shape or [math.prod(form.shape) // options.score.outputs]
        self.targets = math.prod(self.target_shape)
        self.feature_sets = 1 if form.shares_head else self.targets
        self.separate_targets = 0 if options.joint else self.targets
        self.builder = IntervalBuilder(
            self.score, self.target_shape, options.target_range, bool(options.min_size), _stretch(form)
        )
        # A learner visits its centres for each row, which would be too slow for each pixel.
        self.suits_learning = self.feature_sets <= MAX_LEARNED_TARGETS and not form.has_positions
        self.ignored_rows = "no target (NaN)" if self.targets == 1 else None
        self.size_statement = (
            "Intervals are {size} wide" if options.side == "both" else "Bounds lie {size} beyond the prediction"
        ) + " on average"
        where = {
            "both": "within the intervals",
            "upper": "at most the upper bound",
            "lower": "at least the lower bound",
        }
        if options.joint:
            self.statement = f"{{share}} of samples have all their targets {where[options.side]}"
        else:
            claim = (
                "intervals hold the true value" if options.side == "both" else f"true values are {where[options.side]}"
            )
            self.statement = f"{{share}} of {claim}" + (", for each target separately" if self.targets > 1 else "")

    @classmethod
    def recognizes(cls, output: Tensor, target: Tensor) -> bool:
        return True

    @classmethod
    def layout(
        cls, options: IntervalOptions, output: Tensor, target: Tensor, is_convolved: bool | None
    ) -> Layout | None:
        has_positions = options.positions
        if has_positions is None:
            has_positions = not options.joint and is_map(target, is_convolved)
        return layout_of(options.scaled(options.score), output, target, has_positions)

    @classmethod
    def inspect(cls, options: IntervalOptions, first: FirstRows, features: FeatureChoice) -> IntervalForm:
        output, target = first.output, first.target
        shares_head = options.joint or (features.may_share_head and target.shape[1:].numel() > MAX_OWN_HEADS)
        form = IntervalForm(list(output.shape[1:]), target_shape=list(target.shape[1:]), shares_head=shares_head)
        values = target.reshape(len(target), -1).double()
        outputs = widen(output).reshape(*values.shape, -1)
        if isinstance(options.score, CQR):
            order = outputs.flatten(0, 1).mean(0).argsort(stable=True).tolist()
            form, outputs = replace(form, output_order=None if order == sorted(order) else order), outputs[..., order]
        common = [_common_values(column) for column in values.T] if values.shape[1] <= MAX_OWN_HEADS else []
        if not any(common):
            return form
        error = (options.score.prediction(outputs) - values).abs()
        reach = REACH_SHARE * error.nanquantile(REACH_LEVEL, dim=0).nan_to_num(0)
        return replace(form, common_values=common, reach=reach.tolist())

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        return has_non_finite(output) | target.isinf().flatten(1).any(1)

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        return target.isnan().flatten(1).all(1)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        entries = output.flatten(1)
        entries = entries.masked_fill(entries.isinf(), math.nan)  # which counts as broken
        if entries.shape[1] == 1:
            return Signals({"the prediction": entries[:, 0]})
        return Signals(
            {"the mean of the model's outputs": entries.mean(1), "the spread of the model's outputs": entries.std(1)}
        )

    def read(self, output: Tensor, draw: Draw) -> Predictions:
        rows = widen(self.shaped(output)).reshape(-1, self.targets, math.prod(self.form.shape) // self.targets)
        if self.form.output_order is not None:
            rows = torch.stack([rows[..., place] for place in self.form.output_order], dim=2)
        return Predictions(rows, label_scores=rows[..., :0])

    def score_rows(
        self, predictions: Predictions, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        values = as_targets(target, (len(target), *self.target_shape)).flatten(1).double()
        check_range(target, self.options.target_range, "Widen the range, or check that it is in the targets' units.")
        is_missing, prediction = values.isnan(), self.score.prediction(predictions.output)
        own = ValueColumns(torch.stack([prediction, values], dim=2)[:, :CHECKED_TARGETS].clone())
        values = torch.where(is_missing, prediction, values)
        scores = self.score(predictions.output, values)
        if target.dtype in (torch.float16, torch.bfloat16):
            # A half-precision Trainer rounds the targets too. Cover whatever they were before.
            error = torch.finfo(target.dtype).eps / 2 * values.abs().log2().floor().exp2()
            scores = self.score(predictions.output, values - error).maximum(
                self.score(predictions.output, values + error)
            )
        if scores.shape != (*values.shape, self.sides):
            raise ValueError(f"A regression score must be B x T x sides, got shape {tuple(scores.shape)}.")
        if (scores.isnan().any(2) & ~is_missing).any():
            raise ValueError(f"{self.score} gives NaN for some finite outputs and targets. Check its domain.")
        if self.targets <= MAX_OWN_HEADS:
            own = own._replace(output=predictions.output.clone(), target=values.masked_fill(is_missing, math.nan))
        return Rows(origin, reduced, scores.masked_fill(is_missing[..., None], math.nan).flatten(1), own)

    def static_form(self) -> IntervalForm:
        return replace(super().static_form(), shares_head=self.options.joint)

    def fit_heads(self, table_of: TableOf, scores: Tensor, options: ThresholdOptions) -> list[Fit]:
        if self.options.joint:
            return [fit_jointly(table_of(0, scores[:, 0]), scores, options)]
        if self.form.shares_head:
            return [fit_shared(table_of(0, scores[:, 0]), scores, options.shared_by(self.sides, scores.shape[1]))]
        return super().fit_heads(table_of, scores, options)

    def limits(self, rows: Rows, ignored: int) -> list[str]:
        has_missing = bool(rows.scores.isnan().any())
        if self.options.joint and has_missing:
            return ["Only the targets that are present count, so a sample with none missing gets less."]
        return ["That is for targets like those that were not missing."] if has_missing or ignored else []

    def covers(self, rows: Rows, thresholds: list[Tensor]) -> Tensor | None:
        _, output, target = rows.own
        if output is None:
            return None
        sets = self.builder.build(Predictions(output, output[..., :0]), thresholds, torch.float64)
        is_covered: Tensor = sets.covers(target.view_as(sets.lower)).view_as(target)
        is_missing: Tensor = target.isnan()
        if self.options.joint:
            return (is_covered | is_missing).all(1, keepdim=True).double()
        return is_covered.double().masked_fill(is_missing, math.nan)

    def sizes(self, sets: Intervals) -> Tensor:
        return widths(sets, self.options.side)[..., None].flatten(1).mean(1)

    def sanity_warning(self, rows: Rows, fitted: Tensor) -> str | None:
        pairs = [pair[~pair[:, 1].isnan()].unbind(1) for pair in rows.own.checked.unbind(1)]
        if all(len(values) and is_whole(values) and is_whole(each) and each.std() > 0 for each, values in pairs):
            return (
                "The model's outputs and the targets are all whole numbers, as if forward returned an argmax. If they "
                "are classes, calibrate the logits: pick them with output= or submodule=."
            )
        if all(loses_to_a_constant(*pair) for pair in pairs):
            return NO_BETTER_THAN_A_CONSTANT
        return None

    def confidence(self, predictions: Predictions) -> Tensor:
        measures = (self.score.prediction(predictions.output), self.score.spread(predictions.output))
        columns = torch.stack([column for column in measures if column is not None], dim=2)
        if not self.form.shares_head:
            return columns
        mean = columns.mean(1, keepdim=True)
        return torch.cat([mean, (columns - mean)[..., :1].abs().mean(1, keepdim=True)], dim=2)

    def judge(self, sets: Intervals, target: Tensor) -> Outcomes:
        each = judge_intervals(sets, target, self.options.side)
        if not self.options.joint:
            return each
        is_missing, (size, is_empty, is_full) = each.counts == 0, each.sizes
        covered, counts = ((each.covered > 0) | is_missing).all(1, True), ~is_missing.all(1, True)
        sizes = Sizes(size.mean(1, True), is_empty.any(1, True), is_full.any(1, True))
        return Outcomes(covered.float(), counts.float(), sizes, each.source)

    def ranking(self, sets: Intervals) -> Tensor:
        return by_target(sets.prediction).double()

    def hardness(self, sets: Intervals) -> Tensor:
        return by_target(widths(sets, self.options.side)).double()

    def baseline(self, alpha: float, sets: Intervals, target: Tensor, scores: Tensor) -> Baseline:
        return Baseline.of_intervals(alpha, self.options.side, sets, target)

    def read_truth(self, targets: Tensor, shape: tuple[int, ...], layout: Layout | None) -> Tensor:
        values = as_targets(targets, shape).double()
        if values.isinf().any():
            raise ValueError('A target is infinite. Mend it, or pass NaN in its place, which means "not yet".')
        check_range(targets, self.options.target_range, "Mend it, or pass NaN to leave it out.")
        return values

    def asked_targets(
        self, targets: Tensor | None, output: torch.Size, layout: Layout | None, grid: Sequence[int]
    ) -> Tensor:
        if targets is None:
            raise ValueError("A regressor has a p-value for each possible value. Say which: p_values(x, targets=y).")
        shape = [] if self.target_shape == [1] else self.target_shape
        is_first = layout is not None and layout.target_has_channels_first
        return as_targets(targets, (output[0], *(shape or [1]), *grid) if is_first else (output[0], *grid, *shape))

    def p_values(
        self,
        lookup: PValueLookup,
        predictions: Predictions,
        targets: Tensor | None,
        layout: Layout | None,
        grid: Sequence[int],
    ) -> Tensor:
        """A missing target gets NaN."""
        assert targets is not None
        rows = targets if layout is None else layout.by_position(targets, layout.target_has_channels_first)
        rows, output = rows.reshape(-1, self.targets).double(), predictions.output.cpu().double()
        is_missing = rows.isnan()
        scores = self.score(output, torch.where(is_missing, self.score.prediction(output), rows))
        p = lookup.of_scores(scores.masked_fill(is_missing[..., None], -math.inf)).masked_fill(is_missing, math.nan)
        p = p if layout is None else from_rows(p, grid, layout.target_has_channels_first)
        return p.reshape(targets.shape).masked_fill(is_outside(targets, self.options.target_range), 0.0)


def check_range(target: Tensor, target_range: TargetRange, remedy: str) -> None:
    if target_range and (outside := is_outside(target, target_range)).any():
        raise ValueError(
            f"The target {float(target[outside][0]):g} is outside target_range={target_range}, so no interval could "
            f"cover it. {remedy}"
        )


def is_outside(target: Tensor, target_range: TargetRange) -> Tensor:
    """In the targets' own type, to which the ends are rounded as the targets were."""
    low, high = ends_of(target_range)
    return (target < low) | (target > high)


def ends_of(target_range: TargetRange) -> tuple[float, float]:
    low, high = target_range or (None, None)
    return -math.inf if low is None else low, math.inf if high is None else high


def _common_values(target: Tensor) -> list[float]:
    values, counts = target[~target.isnan()].unique(return_counts=True)
    return list(values[counts > max(COMMON_ROWS, COMMON_SHARE * int(counts.sum()))].tolist())


def _stretch(form: IntervalForm) -> Stretch | None:
    """Only under "auto". With features that the user chose, intervals follow the threshold exactly."""
    if not form.is_default or form.common_values is None:
        return None
    most = max(map(len, form.common_values))
    padded = [values + [math.nan] * (most - len(values)) for values in form.common_values]
    return Stretch(*(torch.tensor(each, dtype=torch.float64, device=CPU) for each in (padded, form.reach)))


def loses_to_a_constant(prediction: Tensor, values: Tensor) -> bool:
    """In both absolute and squared error: on skewed targets, a good model can lose in one."""
    if len(values) < 2 or values.std() == 0:
        return False
    error, margin = (
        prediction - values,
        1.0 if prediction.std() > 0 else 1.1,
    )  # a constant model is deliberate: allow it 10%
    is_worse_on_average = error.abs().mean() >= margin * (values - values.median()).abs().mean()
    return bool(is_worse_on_average and error.square().mean() >= margin * values.var())
