"""What the user has said about where things are, in a batch and in what the model returns."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple, Self, cast

Selector = int | str | Callable[[Any], Any]
"""Picks a part: an index, a key, an attribute name, or a function."""

Unpack = Callable[[Any], tuple[Any, ...]]


class Selectors(NamedTuple):
    """Only the code that runs the model applies these. To the rest they are options to store and compare."""

    unpack: Unpack | None = None
    output: Selector | None = None
    clusters: Selector | None = None
    weights: Selector | None = None

    @classmethod
    def parse(cls, unpack: Any = None, **others: Any) -> Self:
        if unpack is not None and not callable(unpack):
            raise TypeError(f"unpack must be a function of a batch, got {type(unpack).__name__}.")
        return cls(unpack, **{name: check_selector(name, selector) for name, selector in others.items()})


def check_selector(name: str, selector: Any) -> Selector | None:
    if isinstance(selector, Integral) and not isinstance(selector, bool):
        return int(selector)
    if selector is None or isinstance(selector, str) or callable(selector):
        return cast(Selector | None, selector)
    raise TypeError(
        f"{name} must be an index, a key, an attribute name or a function, got a {type(selector).__name__}. "
        f"To give a value for each sample, put it in the batches, as in {name}=2 for (x, y, {name})."
    )
