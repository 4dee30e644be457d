"""What a calibrated regressor returns."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import piecewise
from ..._core.checks import check_count
from ..._core.convert.arrays import as_tensor
from ..._core.convert.targets import without_ones
from ..._core.torch_private import register_for_export
from .types import SHOWN_ROWS, Summary, shape_of, summary_of

SHOWN_LEVELS = (0.05, 0.5, 0.95)


class Distributions(NamedTuple):
    """A distribution for each target of B inputs. Its cumulative probability is a straight line between knots.

    Examples:
        >>> import torch, torchconformal as tc
        >>> even = tc.Distributions(torch.tensor([[0.0, 10.0]]), torch.tensor([[0.0, 1.0]]))
        >>> even.quantile([0.1, 0.5]), even.probability_above(8.0), even.mean
        (tensor([[1., 5.]]), tensor([0.2000]), tensor([5.]))
    """

    values: Tensor
    """The knots, from the lowest up: B x knots for one target, and otherwise shaped as the targets and then the knots.
    Two equal ones make a value with a probability of its own. They are NaN where the model's output is not finite."""
    levels: Tensor
    """The cumulative probability at each knot, from 0 to 1."""

    @property
    def mean(self) -> Tensor:
        """The expected value of each target."""
        return piecewise.mean(*self)

    def quantile(self, levels: Any) -> Tensor:
        """Find the values that a target stays within with given probabilities.

        Args:
            levels: One number from 0 to 1, or several.

        Returns:
            The least values whose `cdf` reaches them, shaped as the targets and then as the levels.

        Raises:
            ValueError: A level is not between 0 and 1.
        """
        wanted = as_tensor("levels", levels).to(self.levels.dtype)
        if not ((wanted >= 0) & (wanted <= 1)).all():
            raise ValueError(f"levels must lie between 0 and 1, as 0.9 does for 90%. Got {levels!r}.")
        shape = self.values.shape[:-1]
        flat = wanted.to(self.levels.device).flatten().expand(*shape, -1)
        return piecewise.quantiles(*self, flat).reshape((*shape, *wanted.shape))

    def cdf(self, value: Any) -> Tensor:
        """Find how likely each target is to be at most some value.

        Args:
            value: One number, one for each target, or one for each input and target.

        Returns:
            The probabilities, shaped as the targets.
        """
        return piecewise.cdf(*self, for_each_target(self, value))

    def probability_above(self, limit: Any) -> Tensor:
        """Find how likely each target is to exceed a limit.

        Args:
            limit: One number, one for each target, or one for each input and target.

        Returns:
            One minus `cdf`, shaped as the targets.
        """
        return piecewise.survival(*self, for_each_target(self, limit))

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw values. Each target's are independent of the others', even where its errors are not.

        Args:
            count: How many for each target.
            generator: One on the distributions' device. By default, torch's global one.

        Returns:
            The draws, shaped as the targets and then `count`.
        """
        shape = *self.values.shape[:-1], check_count("count", count)
        uniform = torch.rand(shape, generator=generator, dtype=self.levels.dtype, device=self.levels.device)
        return piecewise.quantiles(*self, uniform)

    def __repr__(self) -> str:
        return summary_of(self, _described).text()

    def _repr_html_(self) -> str:
        return summary_of(self, _described).html()


def for_each_target(distributions: Distributions, value: Any) -> Tensor:
    """A column of B x 1 is one value for each input, and must not be broadcast to B x B."""
    values, shape = distributions.values, distributions.values.shape[:-1]
    given = as_tensor("The value", value).to(values.dtype).to(values.device)
    if given.shape[:1] == shape[:1] and without_ones(given.shape[1:]) == without_ones(shape[1:]):
        return given.reshape(shape)
    try:
        return given.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"Expected one number, or values that fit targets of shape {tuple(shape)}, got {tuple(given.shape)}. For "
            "several limits, call it once for each."
        ) from None


def _described(distributions: Distributions) -> Summary:
    targets = distributions.values[..., 0]
    note = "; the first of each row is shown" if targets.ndim > 1 else ""
    shown = Distributions(*(field[:SHOWN_ROWS, ..., None, :].flatten(1, -2)[:, 0].cpu() for field in distributions))
    figures = torch.cat([shown.mean[:, None], shown.quantile(SHOWN_LEVELS)], dim=1).tolist()
    rows = [(str(row), *(f"{value:.4g}" for value in each)) for row, each in enumerate(figures)]
    header = ("", "mean", *(f"{level:.0%}" for level in SHOWN_LEVELS))
    return Summary(f"Distributions({shape_of(targets)}{note})", [header, *rows], len(targets))


# Pickles and exported programs hold this name.
Distributions.__module__ = "torchconformal"
register_for_export(Distributions)
