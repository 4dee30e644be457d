"""The public wrapper that decides which of a model's answers to act on."""

from collections.abc import Callable, Sequence
from typing import Any, cast

from torch import Tensor, nn

from ..._calibration.fit_decisions import cutoffs_of
from ..._calibration.settings.options import Options
from ..._core.outputs.records import Selector, Unpack
from ..._running.batches.calls import Call
from ..._running.batches.signatures import own_class_names
from ..._tasks.results.types import Decisions
from ..._tasks.selector_options import NEEDS_ONE_LIMIT
from ...features import Groups
from .base import NoModel, Predictor, server_of
from .online import OnlinePredictor


class ConformalSelector(Predictor):
    """Wraps a model so that `forward` says which of its answers to accept, with a known share of errors among them.

    By default the answer is a classifier's top label. The label -1 marks an input for which no class is right.

    Args:
        model: A classifier that returns B x K logits or probabilities, or one score for each input. Or a regressor with
            one target. If that returns a `torch.distributions.Normal` or the like, the confidence uses its scale.
        max_error: The share of the accepted answers that may be wrong.
        max_miss: In place of `max_error`: the share of the right answers that may be turned away.
        delta: The chance that a calibration breaks that limit. With None the limit holds only on average over
            calibrations, and more is accepted. For `max_error` it is then an estimate.
        label: Flag this class, by its number or its name: an accepted input is wrong if it is of another. A single
            score, of any scale, counts for label 1.
        above: Screen by a regressor: an accepted input is wrong if its target is below this.
        below: The same, for targets that must not exceed this.
        tolerance: Trust a regressor: an accepted prediction is wrong if it is off by more than this. Half of the
            calibration data is used to learn where errors are large, unless `confidence` is given.
        confidence: Maps the model's output, a row for each input, to B numbers, higher where it is surer. By default it
            is the answer's log-odds, or the prediction. A regressor may then return further numbers after its
            prediction, such as a scale. The function is not saved or checked: with another one the limit does not hold.
        groups: A `features.Groups` of groups that do not overlap. The limit then holds in each.
        by_prediction: The limit holds for each predicted class.
        layer: For `tolerance`: the layer (or its name) whose input is the penultimate features, if it is not found.
        ignore_index: The label that marks an input whose label is missing. It is left out.
        class_names: The classes in the order of the model's outputs, for reports. Labels may then be these names. By
            default, a Hugging Face model's `id2label`.
        unpack: Maps a batch of another form to `(inputs, target)` or `(inputs, target, groups)`.
        output: Picks the predictions from what the model returns: an index, a key, an attribute, or a function.
        clusters: Picks from a batch, in the same way, the id that dependent samples share. One random sample of each
            cluster is used.
        seed: For every random choice. The global generators are not used.

    Raises:
        ValueError: The options contradict each other, as `max_error` and `max_miss` do.

    Examples:
        >>> import torch, torchconformal as tc
        >>> logits = 4 * torch.randn(2000, 3)
        >>> labels = torch.distributions.Categorical(logits=logits).sample()
        >>> selector = tc.ConformalSelector(torch.nn.Identity(), max_error=0.05).calibrate([(logits, labels)])
        >>> selector(torch.tensor([[9.0, 0.0, 0.0], [0.1, 0.0, 0.0]])).accepted
        tensor([ True, False])
    """

    def __init__(
        self,
        model: nn.Module,
        max_error: float | None = None,
        *,
        max_miss: float | None = None,
        delta: float | None = 0.1,
        label: int | str | None = None,
        above: float | None = None,
        below: float | None = None,
        tolerance: float | None = None,
        confidence: Callable[[Tensor], Tensor] | None = None,
        groups: Groups | None = None,
        by_prediction: bool = False,
        layer: str | nn.Module | None = None,
        ignore_index: int = -100,
        class_names: Sequence[str] | None = None,
        unpack: Unpack | None = None,
        output: Selector | None = None,
        clusters: Selector | None = None,
        seed: int = 0,
    ) -> None:
        if max_error is None and max_miss is None:
            raise ValueError(NEEDS_ONE_LIMIT)
        options = Options.from_arguments(
            None,
            max_error=max_error,
            max_miss=max_miss,
            delta=delta,
            label=label,
            above=above,
            below=below,
            tolerance=tolerance,
            confidence=confidence,
            groups=groups,
            by_prediction=by_prediction,
            ignore_index=ignore_index,
            class_names=class_names,
            unpack=unpack,
            output=output,
            clusters=clusters,
            seed=seed,
        )
        super().__init__(model, options, layer)
        if not isinstance(model, NoModel):
            self._options = options.named_by(own_class_names(self.model, output))

    @property
    def cutoff(self) -> float | dict[Any, float]:
        """The confidence above which answers are accepted, so that `accepted == (confidence > cutoff)`.

        With `by_prediction` it is a dict by the number of the predicted class, and with `groups` by the group's id or
        name. Of groups that are columns of a matrix, the key is the column, and None stands for inputs in none. A group
        without a key has nothing accepted under `max_error`, and everything under `max_miss`.
        """
        return cutoffs_of(server_of(self).conformalizer)

    def online(self) -> OnlinePredictor:
        """Keep the limit under drift, by learning from labels as they come. This selector is left as it is.

        Returns:
            A selector with a state of its own. Its cutoff moves, so act on `accepted`.
        """
        return OnlinePredictor(self)

    def forward(self, *args: Any, groups: Any = None, **kwargs: Any) -> Decisions:
        """Decide on a batch.

        Args:
            *args: The model's own arguments.
            groups: Each input's group, if the selector has `groups=Groups()`.
            **kwargs: The model's own keywords.

        Returns:
            For each input, whether it is accepted, the answer, and the confidence in it.

        Raises:
            RuntimeError: It has not been calibrated.
            StaleCalibrationError: The weights have changed since it was.
        """
        return cast(Decisions, server_of(self).serve(Call(args, kwargs), groups))
