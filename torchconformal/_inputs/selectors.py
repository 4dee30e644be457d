"""A selector picks a part of a batch, or of what a model returns: an index, a key, an attribute, or a function."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, cast

from torch import Tensor

from .conversions import converted

Selector = int | str | Callable[[Any], Any]


def check_selector(name: str, selector: Any) -> Selector | None:
    if isinstance(selector, Integral) and not isinstance(selector, bool):
        return int(selector)
    if selector is None or isinstance(selector, str) or callable(selector):
        return cast(Selector | None, selector)
    raise TypeError(
        f"{name} must be an index, a key, an attribute name or a function, got a {type(selector).__name__}. "
        f"To give a value for each sample, put it in the batches, as in {name}=2 for (x, y, {name})."
    )


def select_output(selector: Selector | None, returned: Any, avoids_float16: bool = False) -> Any:
    """What `output=` makes of all that the model returned."""
    if selector is None:
        return returned
    if callable(selector):
        return converted(selector, returned, avoids_float16)
    return apply_selector("output", selector, returned)


def apply_selector(name: str, selector: Selector, value: Any) -> Any:
    if callable(selector):
        return selector(value)
    try:
        if isinstance(value, Tensor):
            raise TypeError("it has no parts")  # an index would silently take one sample
        if isinstance(selector, str) and not isinstance(value, Mapping):
            return getattr(value, selector)
        return value[selector]
    except (LookupError, AttributeError, TypeError) as error:
        parts = f" with the keys {list(value)}" if isinstance(value, Mapping) else ""
        raise ValueError(
            f"{name}={selector!r} selects nothing from a {type(value).__name__}{parts} ({error}). Give another "
            "index, key or attribute name, or a function."
        ) from None
