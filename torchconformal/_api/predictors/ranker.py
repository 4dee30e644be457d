"""The public wrapper that cuts lists of candidates."""

from collections.abc import Sequence
from typing import Any, Literal, cast

from torch import nn

from ..._calibration.settings.options import Options
from ..._calibration.settings.parsing import Features
from ..._core.outputs.selectors import Selector, Unpack
from ..._running.batches.calls import Call
from ..._tasks.results.types import LabelSets
from .base import server_of
from .set_predictor import SetPredictor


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
        >>> import torch
        >>> scores = 3 * torch.randn(1000, 20)
        >>> right = torch.distributions.Categorical(logits=scores).sample()
        >>> ranker = ConformalRanker(torch.nn.Identity()).calibrate([(scores, right)])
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
