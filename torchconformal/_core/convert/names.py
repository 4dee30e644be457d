"""The names of classes, and labels that are given as those."""

import difflib
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..text_tables import printable
from .arrays import as_array, is_frame
from .targets import IGNORE_INDEX


def checked_names(names: Any) -> tuple[str, ...] | None:
    """From a sequence, or a dict by the classes' numbers."""
    if names is None:
        return None
    if isinstance(names, Mapping) and set(names) == set(range(len(names))):
        names = [names[number] for number in range(len(names))]
    if isinstance(names, str | Mapping | set) or not isinstance(names, Iterable):
        raise TypeError("class_names must be a list with a name for each class, in the order of the model's outputs.")
    if isinstance(names, frozenset):
        raise ValueError("class_names is a frozenset, which has no order. Give a list, in the order of the outputs.")
    return tuple(map(str, names))


def class_name(label: int, names: Sequence[str] | None) -> str:
    """For a line of text. A detector may give labels that have no name."""
    return str(label) if names is None or label >= len(names) else printable(names[label])


def numbered(labels: Any, names: Sequence[str] | None) -> Any:
    """Labels with each name replaced by its class, and each missing one by `IGNORE_INDEX`. Others stay as they are."""
    if names is None or (items := _with_text(labels)) is None:
        return labels
    counts = Counter(names)
    number_of = {name: number if counts[name] == 1 else None for number, name in enumerate(names)}
    return np.array([_number(item, number_of) for item in items.ravel().tolist()]).reshape(items.shape)


def has_text(labels: Any) -> bool:
    return _with_text(labels) is not None


def _with_text(labels: Any) -> np.ndarray | None:
    """The labels as an array, if any of them is a name."""
    is_container = isinstance(labels, list | tuple | str)
    if not (is_container or isinstance(labels, np.ndarray) or is_frame(labels)):
        return None
    try:
        items = np.array(labels, dtype=object) if is_container else as_array(labels)
    except (ValueError, TypeError, RuntimeError):  # such as a list of tensors, which later code reads or refuses
        return None
    return items if items.dtype.kind in "OUT" and any(isinstance(item, str) for item in items.flat) else None


def _number(label: Any, number_of: dict[str, int | None]) -> Any:
    if not isinstance(label, str):
        return label if isinstance(label, Real) and not math.isnan(label) else IGNORE_INDEX
    if label not in number_of:
        nearest = [name for name in number_of if name.lower() == label.lower().strip()] or difflib.get_close_matches(
            label, number_of, n=1
        )
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"They begin with {list(number_of)[:5]}."
        raise ValueError(f"The label {label!r} is not among the class names. {hint}")
    if number_of[label] is None:
        raise ValueError(f"Several classes are named {label!r}. Give them different names, or use numbers as labels.")
    return number_of[label]
