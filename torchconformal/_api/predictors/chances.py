"""The public wrappers that return probabilities or distributions."""

from collections.abc import Sequence
from typing import Any, cast

from torch import Tensor, nn

from ..._calibration.settings.options import Options
from ..._core.outputs.records import Selector, Unpack
from ..._running.batches.calls import Call
from ..._tasks.results.distributions import Distributions
from ...features import Learned
from .base import Predictor, server_of


class CalibratedClassifier(Predictor):
    """Wraps a classifier so that `forward` returns probabilities that match how often labels are true.

    That is an estimate. For a set of labels with a promised coverage, use `ConformalClassifier`.

    Args:
        model: Returns logits or probabilities: B x K, one for two classes, B x T x K for tokens, or B x K x H x W for
            pixels. They may be part of a tuple, a dict or an object.
        multilabel: Whether a sample or a pixel may have any number of true labels. By default it may if the targets are
            0 or 1 for each output, and are not one-hot.
        ignore_index: The label that marks a sample or a position as having none, as in torch's losses.
        class_names: The classes in the order of the model's outputs. Labels may then be these names. By default, a
            Hugging Face model's `id2label`.
        unpack: Maps a batch of another form to `(inputs, target)`.
        output: Picks the logits from what the model returns: an index, a key, an attribute, or a function.
        clusters: Picks from a batch, in the same way, the id that dependent samples share, such as a patient's.
        weights: Picks from a batch how much each sample counts.
        seed: For every random choice. The global generators are not used.

    Examples:
        >>> import torch, torchconformal as tc
        >>> logits = torch.randn(1000, 5)
        >>> labels = torch.distributions.Categorical(logits=logits).sample()
        >>> predictor = tc.CalibratedClassifier(torch.nn.Identity()).calibrate([(5 * logits, labels)])
        >>> predictor(5 * logits[:8]).shape
        torch.Size([8, 5])
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        multilabel: bool | None = None,
        ignore_index: int = -100,
        class_names: Sequence[str] | None = None,
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        weights: Selector | None = None,
        seed: int = 0,
    ) -> None:
        reading = {"unpack": unpack, "output": output, "clusters": clusters, "weights": weights}
        own = {"multilabel": multilabel, "ignore_index": ignore_index, "class_names": class_names}
        super().__init__(model, Options.parse("probabilities", seed=seed, **own, **reading), None)

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Predict for a batch.

        Args:
            *args: The model's own arguments.
            **kwargs: The model's own keywords.

        Returns:
            The probabilities, shaped as the model's output, in float32 or finer. Only a masked label gets exactly 0,
            and none gets 1. They are NaN for an output that holds NaN.

        Raises:
            RuntimeError: It has not been calibrated.
            StaleCalibrationError: The weights have changed since it was.
        """
        return cast(Tensor, server_of(self).serve(Call(args, kwargs), None)[0])


class CalibratedRegressor(Predictor):
    """Wraps a regressor so that `forward` returns a whole distribution for each target.

    That is an estimate. For an interval with a promised coverage, use `ConformalRegressor`.

    Args:
        model: Returns a prediction for each target, or a `torch.distributions.Normal` or the like. A target of NaN is
            missing.
        target_range: The lowest and highest possible target, or None for either.
        layer: The layer (or its name) whose input is the penultimate features, if it is not found.
        unpack: Maps a batch of another form to `(inputs, target)`.
        output: Picks the predictions from what the model returns: an index, a key, an attribute, or a function. A
            function can also convert them to the targets' units, as `torch.exp` does.
        clusters: Picks from a batch, in the same way, the id that dependent samples share, such as a patient's.
        weights: Picks from a batch how much each sample counts.
        seed: For every random choice. The global generators are not used.

    Examples:
        >>> import torch, torchconformal as tc
        >>> x = torch.randn(1000)
        >>> predictor = tc.CalibratedRegressor(torch.nn.Identity()).calibrate([(x, x + 0.1 * torch.randn(1000))])
        >>> (predictor(torch.tensor([-1.0, 1.0])).probability_above(0) > 0.5).tolist()
        [False, True]
    """

    def __init__(
        self,
        model: nn.Module,
        target_range: tuple[float | None, float | None] | None = None,
        *,
        layer: str | nn.Module | None = None,
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        weights: Selector | None = None,
        seed: int = 0,
    ) -> None:
        reading = {"unpack": unpack, "output": output, "clusters": clusters, "weights": weights}
        options = Options.parse("distributions", features=Learned(), target_range=target_range, seed=seed, **reading)
        super().__init__(model, options, layer)

    def forward(self, *args: Any, **kwargs: Any) -> Distributions:
        """Predict for a batch.

        Args:
            *args: The model's own arguments.
            **kwargs: The model's own keywords.

        Returns:
            A distribution for each target.

        Raises:
            RuntimeError: It has not been calibrated.
            StaleCalibrationError: The weights have changed since it was.
        """
        return cast(Distributions, server_of(self).serve(Call(args, kwargs), None))
