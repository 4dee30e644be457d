"""Apply the user's selectors to a batch, or to what a model returns."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..._core.convert.lists import Vectors, are_vectors
from ..._core.outputs.selectors import Selector
from .conversions import converted


def select_output(selector: Selector | None, returned: Any, avoids_float16: bool = False) -> Any:
    """What `output=` makes of all that the model returned."""
    if selector is None:
        return returned
    if callable(selector):
        result = converted(lambda value: selector(_negatable(value)), returned, avoids_float16)
        return list(result) if isinstance(result, Vectors) else result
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


def _negatable(value: Any) -> Any:
    return Vectors(value) if type(value) is list and are_vectors(value) else value
