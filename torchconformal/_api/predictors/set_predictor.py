"""What the wrappers that return sets or intervals share, beyond what every predictor has."""

from typing import Any, Self

from torch import Tensor

from ..._core.checks import check_probability
from ..._running.batches.calls import Call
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
        server = server_of(self)
        server.check_weights()
        conformalizer = server.conformalizer.at(check_probability("alpha", alpha))
        other, source = type(self).__new__(type(self)), vars(self)["_source"]
        Predictor.__init__(other, self.model if source is None else source, self._options, self._layer)
        other._install(conformalizer).trust_weights()
        return other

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
