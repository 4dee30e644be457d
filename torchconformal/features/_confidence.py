"""Features from the model's own output, which tell how hard it finds an input."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._devices import State
from ..scores import RegressionScore
from ._base import FeatureMap, View

# The model's own thresholds are taken at these multiples of alpha, and at alpha under these temperatures.
# Without the latter, an overconfident network loses several points in its upper confidence deciles.
ALPHA_MULTIPLES = (2.0, 1.0, 0.5)
TEMPERATURES = (2.0, 4.0, 8.0)
MAX_KNOTS = 5
ROWS_PER_KNOT = 200


@dataclass(frozen=True)
class Confidence(FeatureMap):
    """How sure the model is.

    For a classifier: the top probability, the entropy, the two smallest scores, and the scores at which its
    cumulative probability reaches 1 - 2 alpha, 1 - alpha and 1 - alpha / 2, and 1 - alpha at three higher
    temperatures. For a regressor: any predicted spread, the prediction, and up to five hinges in the
    prediction, so that intervals can widen at both ends.
    """

    def _reduce(self, view: View, state: State) -> Tensor:
        if isinstance(view.score, RegressionScore):
            columns = (view.score.prediction(view.output), view.score.spread(view.output))
            return torch.stack([column for column in columns if column is not None], dim=2)
        assert view.label_scores is not None
        # A threshold that saw the row's draw could undo it, and with it the exact coverage.
        label_scores = view.score(view.output) if view.score.randomized else view.label_scores
        return _classifier_confidence(view.output, label_scores, view.alpha)

    def _finish(self, reduced: Tensor, is_held_out: Tensor, alpha: float, state: State) -> State:
        count = min(MAX_KNOTS, len(reduced) // ROWS_PER_KNOT)
        if reduced.ndim == 2 or count == 0:
            return state
        levels = (np.arange(count) + 0.5) / count
        knots = np.quantile(reduced[~is_held_out, :, 0].numpy(), levels, axis=0)
        return {"knots": torch.from_numpy(knots.T.copy())}  # T x count

    def _expand(self, reduced: Tensor, state: State) -> Tensor:
        if "knots" not in state:
            return reduced
        return torch.cat([reduced, (reduced[..., :1] - state["knots"]).clamp(min=0)], dim=2)

    def _is_learned(self, state: State) -> bool:
        return "knots" in state


def _classifier_confidence(logits: Tensor, label_scores: Tensor, alpha: float) -> Tensor:
    scores, order = label_scores.sort(dim=1)
    log_probability = logits.gather(1, order).log_softmax(1)
    probability = log_probability.exp()
    entropy = -torch.where(probability > 0, probability * log_probability, 0).sum(1, keepdim=True)
    # A masked runner-up has a score that is infinite, or large enough to drown the other rows.
    runner_up = torch.where(probability[:, 1:2] > 0, scores[:, 1:2], scores[:, :1])

    mass = probability.cumsum(1)
    levels = [(mass, 1 - multiple * alpha) for multiple in ALPHA_MULTIPLES]
    levels += [((log_probability / temperature).softmax(1).cumsum(1), 1 - alpha) for temperature in TEMPERATURES]
    reached = torch.stack([(mass[:, :-1] < level).sum(1) for mass, level in levels], dim=1)
    top = probability.amax(1, keepdim=True)
    return torch.cat([top, entropy, scores[:, :1], runner_up, scores.gather(1, reached)], dim=1)
