"""A whole distribution for each real-valued target."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._core import piecewise
from .._core.checks import check_flag, reject_rows
from .._core.columns import select
from .._core.convert.targets import as_targets, without_ones
from .._core.devices import widen
from .._core.origin import Origin
from .._fitting.chances.fitting import ChanceFit
from .._fitting.chances.numbers import fit_numbers
from .._fitting.guarantees.chance_wording import ChanceWording
from .._fitting.rules.chances import NumberRule
from .._fitting.rules.rule import Features, Rule
from .chances import ChanceOptions, ChanceOutcomes, ChanceTask
from .interface import Draw, FeatureChoice, FirstRows, Form, Rows, Signals
from .options import option
from .regression import (
    CHECKED_TARGETS,
    NO_BETTER_THAN_A_CONSTANT,
    Regression,
    check_range,
    ends_of,
    loses_to_a_constant,
    parse_range,
)
from .results.builders import ResultBuilder, TargetRange, nan_where
from .results.distributions import Distributions
from .set_task import MIN_ROWS_TO_WARN

# Each target is fitted and served by itself, which would be too slow for more than this many.
MAX_TARGETS = 1024
# The audit's events are that a target is below its quantiles at these levels, one for each bin.
AUDITED_LEVELS = (0.01, 0.05, 0.15, 0.3, 0.45, 0.55, 0.7, 0.85, 0.95, 0.99)


@dataclass(frozen=True)
class DistributionOptions(ChanceOptions):
    target_range: TargetRange = option(None, parse_range)
    has_scale: bool = option(False, check_flag)  # not the user's: the model returns a distribution


@dataclass(frozen=True)
class DistributionForm(Form):
    target_shape: tuple[int, ...] = ()  # of one row, and empty for a single target


class Knots(NamedTuple):
    output: Tensor  # B x T predictions
    scale: Tensor  # B x T: the model's own, or 1
    values: Tensor | None = None  # B x T x knots, once the rule has run
    levels: Tensor | None = None


class TargetColumns(NamedTuple):
    """Each is n x T."""

    prediction: Tensor
    scale: Tensor
    target: Tensor


@dataclass(eq=False)
class DistributionBuilder(ResultBuilder):
    result = Distributions

    target_shape: tuple[int, ...]

    def build(self, predictions: Knots, thresholds: list[Tensor], dtype: torch.dtype) -> Distributions:
        assert predictions.values is not None
        assert predictions.levels is not None
        dtype, shape = torch.promote_types(dtype, torch.float32), (-1, *self.target_shape, predictions.values.shape[2])
        is_broken = ~(predictions.output.isfinite() & predictions.scale.isfinite()) | (thresholds[0] == math.inf)
        values = nan_where(is_broken[..., None], predictions.values.to(dtype))
        return Distributions(values.reshape(shape), predictions.levels.to(dtype).reshape(shape))


class NumberDistributions(ChanceTask[DistributionOptions, DistributionForm]):
    name, options_type, form_type = "distributions", DistributionOptions, DistributionForm
    has_targets_units, advice_on_shape = True, "Each target has a distribution of its own, so predict all of them."
    numbers_per_row, event = 32, "targets below the quantile"

    def __init__(self, options: DistributionOptions, alpha: float, form: DistributionForm) -> None:
        super().__init__(options, alpha, form)
        self._targets, self.builder = math.prod(form.target_shape), DistributionBuilder(form.target_shape)
        self.ignored_rows = "no target (NaN)" if self._targets == 1 else None
        several = "Each target has its own distribution, which says nothing of the others. The CRPS is their mean."
        self.wording = ChanceWording(
            "targets fall below their quantiles about as often as the levels say",
            "CRPS",
            "the model with one distribution of " + ("standardised errors" if options.has_scale else "errors"),
            "ConformalRegressor",
            (several,) * (self._targets > 1),
        )

    @classmethod
    def layout(cls, options: DistributionOptions, output: Tensor, target: Tensor, is_convolved: bool | None) -> None:
        predictions = output[..., 0] if options.has_scale else output
        if without_ones(predictions.shape[1:]) != without_ones(target.shape[1:]):
            raise ValueError(
                f"The model must give one prediction for each target, but its output has shape {tuple(output.shape)} "
                f"and the targets {tuple(target.shape)}. Pick it, as in output=lambda out: out[..., 0]. For a mean and "
                "a scale, return a torch.distributions.Normal."
            )
        if target.shape[1:].numel() > MAX_TARGETS:
            raise ValueError(
                f"A sample has {target.shape[1:].numel():,} targets, and distributions are for at most "
                f"{MAX_TARGETS:,}. For a map, use ConformalRegressor."
            )

    @classmethod
    def inspect(cls, options: DistributionOptions, first: FirstRows, features: FeatureChoice) -> DistributionForm:
        shape = tuple(first.target.shape[1:])
        return DistributionForm(list(first.output.shape[1:]), target_shape=() if shape == (1,) else shape)

    @classmethod
    def is_broken(cls, output: Tensor, target: Tensor) -> Tensor:
        return Regression.is_broken(output, target)

    @classmethod
    def is_ignored(cls, target: Tensor) -> Tensor:
        return Regression.is_ignored(target)

    @classmethod
    def signals(cls, output: Tensor) -> Signals:
        return Regression.signals(output)

    def read(self, output: Tensor, draw: Draw) -> Knots:
        rows = widen(self.shaped(output)).reshape(-1, self._targets, 1 + self.options.has_scale)
        return Knots(rows[..., 0], rows[..., 1] if self.options.has_scale else torch.ones_like(rows[..., 0]))

    def refined(self, predictions: Knots, rule: Rule, features: Features) -> Knots:
        prediction, scale = predictions.output, predictions.scale
        return Knots(prediction, scale, *cast(NumberRule, rule)(prediction, scale, features.for_learner))

    def score_rows(
        self, predictions: Knots, target: Tensor, origin: Origin, reduced: tuple[Tensor, ...], seed: int
    ) -> Rows:
        check_range(target, self.options.target_range, "Widen the range, or check that it is in the targets' units.")
        own = TargetColumns(predictions.output.clone(), predictions.scale.clone(), self._values_of(target))
        return Rows(origin, reduced, own.target - own.prediction, own)

    def fit(self, rows: Rows, hidden: Tensor | None, seed: int) -> ChanceFit:
        prediction, scale, target = rows.own
        return fit_numbers(prediction, scale, target, hidden, rows.origin, ends_of(self.options.target_range), seed)

    def sanity_warning(self, rows: Rows) -> str | None:
        pairs = torch.stack([rows.own.prediction, rows.own.target], dim=2)[:, :CHECKED_TARGETS].unbind(1)
        is_useless = all(loses_to_a_constant(*each[~each[:, 1].isnan()].unbind(1)) for each in pairs)
        return NO_BETTER_THAN_A_CONSTANT if is_useless and rows.origin.size >= MIN_ROWS_TO_WARN else None

    def judge(self, result: Distributions, target: Tensor) -> ChanceOutcomes:
        # A target is rounded as the knots were, so that it still meets an atom.
        truth = self._values_of(target).to(result.values.dtype).flatten().double()
        values, levels = (field.flatten(0, -2).double() for field in result)
        has_target = ~truth.isnan()
        reject_rows("The targets or the model's outputs", has_target & ~(truth.isfinite() & values[:, 0].isfinite()))

        # A target on an atom is spread evenly over the levels that the atom takes up.
        below, up_to = (piecewise.cdf(values, levels, truth, is_strict)[:, None] for is_strict in (True, False))
        stated = values.new_tensor(AUDITED_LEVELS).expand(len(values), -1)
        happened = ((stated - below) / (up_to - below)).nan_to_num(1).clamp(0, 1)
        outer, entry = piecewise.quantiles(values, levels, stated[:, [1, -2]]), torch.arange(len(values))
        return ChanceOutcomes(
            loss=piecewise.crps(values, levels, truth)[:, None],
            counts=has_target[:, None].float(),
            source=entry // self._targets,
            label=entry % self._targets if self._targets > 1 else None,
            hardness=outer[:, 1] - outer[:, 0],
            at_truth=(below + up_to) / 2,
            events=torch.ones_like(stated).float(),
            stated=stated.float(),
            happened=happened.float(),
        )

    def origin_of(self, outcomes: ChanceOutcomes, origin: Origin) -> Origin:
        """The entries of one sample, which are its targets, share its weight."""
        by_entry = select(origin, outcomes.source)
        return by_entry if self._targets == 1 else by_entry._replace(stands_for=torch.ones_like(outcomes.hardness))

    def _values_of(self, target: Tensor) -> Tensor:
        return as_targets(target, (len(target), *self.form.target_shape)).reshape(len(target), self._targets).double()
