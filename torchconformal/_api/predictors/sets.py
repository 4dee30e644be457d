"""The public wrappers that return sets, lists or intervals."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, cast

from torch import Tensor, nn

from ..._calibration.settings.options import ClassificationScoreName, Features, Options, RegressionScoreName
from ..._core.checks import check_probability
from ..._core.outputs.records import Selector, Unpack
from ..._fitting.threshold_options import Correction
from ..._running.batches.calls import Call
from ..._solvers.regression import Solver
from ..._tasks.results.one_sided import Side
from ..._tasks.results.types import Intervals, LabelSets
from ...scores import ClassificationScore, RegressionScore
from ..serving.p_values import p_values
from .base import Predictor, server_of
from .online import OnlinePredictor


class SetPredictor(Predictor):
    @property
    def alpha(self) -> float:
        """The level that `forward` serves."""
        return self._options.threshold.alpha if self._server is None else self._server.conformalizer.levels[0].alpha

    def p_values(self, *args: Any, targets: Any = None, groups: Any = None, **kwargs: Any) -> Tensor:
        """How much evidence there is against each label. One whose p-value exceeds `alpha` is in the set.

        None is below `1 / (n + 1)`. With a randomised score, they agree with the sets of the call on the same batch
        just before or after.

        Args:
            *args: The model's own arguments.
            targets: The labels or values to test. A regressor needs them.
            groups: Each input's group, if `Groups()` is among the features.
            **kwargs: The model's own keywords.

        Returns:
            A p-value for each label, shaped as the mask, or for each of the `targets`.

        Raises:
            ValueError: The calibration has none. It needs `correction="holdout"`, `features=None`, or disjoint groups
                as its only features.
        """
        return p_values(server_of(self), Call(args, kwargs), groups, targets)

    def at(self, alpha: float) -> Self:
        """A predictor for another of the alphas that were calibrated. It shares the model's weights.

        Args:
            alpha: One of those that it was made with.

        Returns:
            The new predictor.

        Raises:
            ValueError: That alpha was not calibrated.
        """
        return self._copied(server_of(self).conformalizer.at(check_probability("alpha", alpha)))

    def online(self, recenter: bool = True) -> OnlinePredictor:
        """Keep coverage under drift, by learning from labels as they come. This predictor is left as it is.

        Args:
            recenter: A regressor's intervals and predictions also move to follow the recent errors.

        Returns:
            A predictor with a state of its own.

        Raises:
            ValueError: The correction is one of the full ones, or the calibration is from before 0.2.0.
        """
        return OnlinePredictor(self, recenter)


class ConformalClassifier(SetPredictor):
    """Wraps a classifier so that `forward` returns label sets that hold the true label.

    It shares the model's weights, runs it in eval mode, and leaves it as it was.

    Args:
        model: Returns logits or probabilities: B x K, one for two classes, B x T x K for tokens, or B x K x H x W for
            pixels. They may be part of a tuple, a dict or an object.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage. Of several, `forward` serves the first, and `at`
            the others.
        score: A name or an object from `torchconformal.scores`, or a function of the logits.
        features: What the threshold may depend on: `"auto"`, maps from `torchconformal.features`, a list of those, or
            None for one static threshold.
        layer: The layer (or its name) whose input is the penultimate features, if it is not found.
        solver: `"lp"` is exact; `"minibatch"` is for thousands of features.
        correction: How to undo the undercoverage of quantile regression. `"holdout"` and `"full"` come with a proof,
            and `"loo"` with smaller sets.
        delta: Ask for the coverage with probability `1 - delta` over the calibration data, and not only on average.
        floor: Keep only about this coverage on hard inputs, and `1 - alpha` overall, for smaller sets.
        by_class: Cover each true class.
        ordinal: The classes are ordered as the outputs are, like grades, and no set has a gap.
        min_size: Always include this many of the likeliest labels. Left out, it is 1, or 0 with `features=None` or
            `correction="full-randomized"`.
        ignore_index: The label that marks a sample or a position as having none, as in torch's losses.
        class_names: The classes in the order of the model's outputs, for reports. Labels may then be these names. By
            default, a Hugging Face model's `id2label`.
        unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`.
        output: Picks the logits from what the model returns: an index, a key, an attribute, or a function. By default
            it is the part named `logits` or `out`, or else the only one that suits the targets.
        clusters: Picks from a batch, in the same way, the id that dependent samples share, such as a patient's.
        weights: Picks from a batch how much each sample counts.
        seed: For every random choice. The global generators are not used.

    Raises:
        ValueError: An option has a wrong value, or does not work with another.

    Examples:
        >>> import torch, torchconformal as tc
        >>> logits = 3 * torch.randn(1000, 5)
        >>> labels = torch.distributions.Categorical(logits=logits).sample()
        >>> predictor = tc.ConformalClassifier(torch.nn.Identity()).calibrate([(logits, labels)])
        >>> predictor(logits[:8]).mask.shape
        torch.Size([8, 5])
    """

    def __init__(
        self,
        model: nn.Module,
        alpha: float | Sequence[float] = 0.1,
        *,
        score: ClassificationScoreName | ClassificationScore | Callable[[Tensor], Tensor] = "nll",
        features: Features = "auto",
        layer: str | nn.Module | None = None,
        solver: Solver = "lp",
        correction: Correction = "auto",
        delta: float | None = None,
        floor: float | None = None,
        by_class: bool = False,
        ordinal: bool = False,
        min_size: int | None = None,
        ignore_index: int = -100,
        class_names: Sequence[str] | None = None,
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        weights: Selector | None = None,
        seed: int = 0,
    ) -> None:
        options = Options.parse(
            "classification",
            alpha=alpha,
            score=score,
            features=features,
            solver=solver,
            correction=correction,
            delta=delta,
            floor=floor,
            by_class=by_class,
            ordinal=ordinal,
            min_size=min_size,
            ignore_index=ignore_index,
            class_names=class_names,
            unpack=unpack,
            output=output,
            clusters=clusters,
            weights=weights,
            seed=seed,
        )
        super().__init__(model, options, layer)

    def forward(self, *args: Any, groups: Any = None, **kwargs: Any) -> LabelSets:
        """Predict for a batch.

        Args:
            *args: The model's own arguments.
            groups: Each input's group, if `Groups()` is among the features.
            **kwargs: The model's own keywords.

        Returns:
            A set for each input, or for each of its positions.

        Raises:
            RuntimeError: It has not been calibrated.
            StaleCalibrationError: The weights have changed since it was.
        """
        return cast(LabelSets, server_of(self).serve(Call(args, kwargs), groups))


class ConformalRegressor(SetPredictor):
    """Wraps a regressor so that `forward` returns intervals that hold the true value.

    It shares the model's weights, runs it in eval mode, and leaves it as it was. A target of NaN is missing.

    Args:
        model: Returns a prediction for each target, in the targets' shape. For the scores `"normalized"` and `"cqr"` it
            returns two numbers a target: along a last axis, or as a pair of tensors. It may also return a
            `torch.distributions.Normal` or the like. Errors are then measured in its standard deviation.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage. Of several, `forward` serves the first, and `at`
            the others.
        score: `"absolute"` gives symmetric intervals, and `"signed"` fits each side. `"normalized"` takes a mean and a
            scale, and `"cqr"` quantiles. Or an object from `torchconformal.scores`.
        features: What the threshold may depend on: `"auto"`, maps from `torchconformal.features`, a list of those, or
            None for one static threshold.
        layer: The layer (or its name) whose input is the penultimate features, if it is not found.
        solver: `"lp"` is exact; `"minibatch"` is for thousands of features.
        correction: How to undo the undercoverage of quantile regression. `"holdout"` and `"full"` come with a proof,
            and `"loo"` with smaller sets.
        delta: Ask for the coverage with probability `1 - delta` over the calibration data, and not only on average.
        floor: Keep only about this coverage on hard inputs, and `1 - alpha` overall, for smaller sets.
        joint: Cover all of a sample's targets at once, and not each separately.
        target_range: The lowest and highest possible target, or None for either. Intervals are cut to it.
        positions: True for a map or a sequence, with one promise over its positions. False to cover each target. By
            default, the output of a 2-D or 3-D convolution is treated as a map, and that of a linear layer as separate
            targets. Where neither the layers nor the shapes tell, there is a warning.
        side: `"upper"` or `"lower"` spends all of alpha on that end. The other is infinite, or that of `target_range`.
        unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`.
        output: Picks the predictions from what the model returns: an index, a key, an attribute, or a function. A
            function can also convert them to the targets' units, as `torch.exp` does.
        clusters: Picks from a batch, in the same way, the id that dependent samples share, such as a patient's.
        weights: Picks from a batch how much each sample counts.
        seed: For every random choice. The global generators are not used.

    Raises:
        ValueError: An option has a wrong value, or does not work with another.

    Examples:
        >>> import torch, torchconformal as tc
        >>> x = torch.randn(1000)
        >>> predictor = tc.ConformalRegressor(torch.nn.Identity()).calibrate([(x, x + 0.1 * torch.randn(1000))])
        >>> predictor(x[:8]).upper.shape
        torch.Size([8])
    """

    def __init__(
        self,
        model: nn.Module,
        alpha: float | Sequence[float] = 0.1,
        *,
        score: RegressionScoreName | RegressionScore = "absolute",
        features: Features = "auto",
        layer: str | nn.Module | None = None,
        solver: Solver = "lp",
        correction: Correction = "auto",
        delta: float | None = None,
        floor: float | None = None,
        joint: bool = False,
        target_range: tuple[float | None, float | None] | None = None,
        positions: bool | None = None,
        side: Side = "both",
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        weights: Selector | None = None,
        seed: int = 0,
    ) -> None:
        options = Options.parse(
            "regression",
            alpha=alpha,
            score=score,
            features=features,
            solver=solver,
            correction=correction,
            delta=delta,
            floor=floor,
            joint=joint,
            target_range=target_range,
            positions=positions,
            side=side,
            unpack=unpack,
            output=output,
            clusters=clusters,
            weights=weights,
            seed=seed,
        )
        super().__init__(model, options, layer)

    def forward(self, *args: Any, groups: Any = None, **kwargs: Any) -> Intervals:
        """Predict for a batch.

        Args:
            *args: The model's own arguments.
            groups: Each input's group, if `Groups()` is among the features.
            **kwargs: The model's own keywords.

        Returns:
            An interval for each target.

        Raises:
            RuntimeError: It has not been calibrated.
            StaleCalibrationError: The weights have changed since it was.
        """
        return cast(Intervals, server_of(self).serve(Call(args, kwargs), groups))


class ConformalMultilabel(SetPredictor):
    """Wraps a multi-label model so that its sets hold `1 - alpha` of a sample's true labels, on average.

    The targets are 0 or 1, in the shape of the output. A sample with no true label does not count.

    Args:
        model: Returns a logit or a probability for each label: B x K, or B x K x H x W for binary masks.
        alpha: The share of misses allowed: 0.1 asks for 90% coverage. Of several, `forward` serves the first, and `at`
            the others.
        score: `"logit"` or `"nll"`.
        features: What the threshold may depend on: `"auto"`, maps from `torchconformal.features`, a list of those, or
            None for one static threshold.
        layer: The layer (or its name) whose input is the penultimate features, if it is not found.
        solver: `"lp"` is exact; `"minibatch"` is for thousands of features.
        correction: How to undo the undercoverage of quantile regression. `"holdout"` and `"full"` come with a proof,
            and `"loo"` with smaller sets.
        delta: Ask for the coverage with probability `1 - delta` over the calibration data, and not only on average.
        floor: Keep only about this coverage on hard inputs, and `1 - alpha` overall, for smaller sets.
        by_class: Give each label that recall.
        min_size: Always include this many of the likeliest labels. Masks take none.
        ignore_index: The label that marks a sample or a position as having none, as in torch's losses.
        class_names: A name for each label, for reports.
        unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`.
        output: Picks the predictions from what the model returns: an index, a key, an attribute, or a function.
        clusters: Picks from a batch, in the same way, the id that dependent samples share, such as a patient's.
        weights: Picks from a batch how much each sample counts.
        seed: For every random choice. The global generators are not used.

    Raises:
        ValueError: An option has a wrong value, or does not work with another.

    Examples:
        >>> import torch, torchconformal as tc
        >>> logits = 3 * torch.randn(1000, 5)
        >>> predictor = tc.ConformalMultilabel(torch.nn.Identity()).calibrate([(logits, logits.sigmoid().bernoulli())])
        >>> predictor(logits[:8]).mask.shape
        torch.Size([8, 5])
    """

    def __init__(
        self,
        model: nn.Module,
        alpha: float | Sequence[float] = 0.1,
        *,
        score: Literal["logit", "nll"] | ClassificationScore = "logit",
        features: Features = "auto",
        layer: str | nn.Module | None = None,
        solver: Solver = "lp",
        correction: Correction = "auto",
        delta: float | None = None,
        floor: float | None = None,
        by_class: bool = False,
        min_size: int | None = None,
        ignore_index: int = -100,
        class_names: Sequence[str] | None = None,
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        weights: Selector | None = None,
        seed: int = 0,
    ) -> None:
        options = Options.parse(
            "multilabel",
            alpha=alpha,
            score=score,
            features=features,
            solver=solver,
            correction=correction,
            delta=delta,
            floor=floor,
            by_class=by_class,
            min_size=min_size,
            ignore_index=ignore_index,
            class_names=class_names,
            unpack=unpack,
            output=output,
            clusters=clusters,
            weights=weights,
            seed=seed,
        )
        super().__init__(model, options, layer)

    def forward(self, *args: Any, groups: Any = None, **kwargs: Any) -> LabelSets:
        """Predict for a batch.

        Args:
            *args: The model's own arguments.
            groups: Each input's group, if `Groups()` is among the features.
            **kwargs: The model's own keywords.

        Returns:
            A set for each input.

        Raises:
            RuntimeError: It has not been calibrated.
            StaleCalibrationError: The weights have changed since it was.
        """
        return cast(LabelSets, server_of(self).serve(Call(args, kwargs), groups))


class ConformalRanker(SetPredictor):
    """Wraps a model that scores each query's own candidates, so that `forward` returns short lists with a right one.

    A target is the index of the right candidate, or a 0 or 1 for each candidate, of which any 1 will do. A query with
    none, which any negative index also marks, counts as a miss. The best candidate is in every list, and padding in
    none.

    Args:
        model: Returns scores on any scale, higher for better candidates: B x K, padded with `-inf`, where K may
            change from batch to batch. Or a list of B vectors. Up to a fifth of the calibration's queries, and
            about 200 at most, are set aside to learn the scale.
        alpha: The share of lists that may hold no right candidate. Of several, `forward` serves the first, and `at`
            the others.
        features: None gives the shortest lists on average. `"auto"` gives longer ones to hard queries. `Groups` and
            `Custom` from `torchconformal.features` may be added in a list.
        correction: With features, `"holdout"` proves the coverage, which is otherwise estimated.
        delta: Ask for the coverage with probability `1 - delta` over the calibration data, and not only on average.
        unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`.
        output: Picks the scores from what the model returns: an index, a key, an attribute, or a function.
        clusters: Picks from a batch, in the same way, the id that dependent queries share, such as a document's.
        weights: Picks from a batch how much each query counts.
        seed: For every random choice. The global generators are not used.

    Raises:
        ValueError: An option has a value that a ranker cannot use.

    Examples:
        >>> import torch, torchconformal as tc
        >>> scores = 3 * torch.randn(1000, 20)
        >>> right = torch.distributions.Categorical(logits=scores).sample()
        >>> ranker = tc.ConformalRanker(torch.nn.Identity()).calibrate([(scores, right)])
        >>> ranker([torch.tensor([0.0, 9.0, 8.9]), torch.tensor([9.0, 0.0])]).labels()
        [[1, 2], [0]]
    """

    def __init__(
        self,
        model: nn.Module,
        alpha: float | Sequence[float] = 0.1,
        *,
        features: Features = None,
        correction: Literal["auto", "loo", "holdout"] = "auto",
        delta: float | None = None,
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        weights: Selector | None = None,
        seed: int = 0,
    ) -> None:
        options = Options.parse(
            "ranking",
            alpha=alpha,
            features=features,
            correction=correction,
            delta=delta,
            unpack=unpack,
            output=output,
            clusters=clusters,
            weights=weights,
            seed=seed,
        )
        super().__init__(model, options, None)

    def forward(self, *args: Any, groups: Any = None, **kwargs: Any) -> LabelSets:
        """Cut a batch of lists.

        Args:
            *args: The model's own arguments.
            groups: Each query's group, if `Groups()` is among the features.
            **kwargs: The model's own keywords.

        Returns:
            A set for each query. Its labels are the indices of candidates, and its `logits` the model's scores.

        Raises:
            RuntimeError: It has not been calibrated.
            StaleCalibrationError: The weights have changed since it was.
        """
        return cast(LabelSets, server_of(self).serve(Call(args, kwargs), groups))
