"""What the wrappers that return sets or intervals share, beyond what every predictor has."""

from typing import Any, Self

from torch import Tensor

from .._checks import check_probability
from .._inputs.calls import Call
from .online import OnlinePredictor
from .p_values import p_values
from .predictor import Predictor, server_of


class SetPredictor(Predictor):
    @property
    def alpha(self) -> float:
        """The level that `forward` serves."""
        return self._options.threshold.alpha if self._server is None else self._server.conformalizer.levels[0].alpha

    def p_values(self, *args: Any, targets: Any = None, groups: Any = None, **kwargs: Any) -> Tensor:
        """A p-value for each label, shaped as the mask; or for `targets`, which a regressor needs.

        It takes the arguments of `forward`. A label whose p-value exceeds `alpha` is in the set. The calibration
        must have `correction="holdout"`, `features=None`, or disjoint groups as its only features.
        """
        return p_values(server_of(self), Call(args, kwargs), groups, targets)

    def at(self, alpha: float) -> Self:
        """A predictor for another of the alphas that were calibrated. It shares the model's weights."""
        server = server_of(self)
        server.check_weights()
        conformalizer = server.conformalizer.at(check_probability("alpha", alpha))
        other, source = type(self).__new__(type(self)), vars(self)["_source"]
        Predictor.__init__(other, self.model if source is None else source, self._options, self._layer)
        other._install(conformalizer).trust_weights()
        return other

    def online(self, recenter: bool = True) -> OnlinePredictor:
        """A predictor that keeps coverage under drift, with a state of its own. This one is left as it is.

        With `recenter`, a regressor's intervals and predictions also follow the recent errors.
        """
        return OnlinePredictor(self, recenter)
