"""The ids of groups, clusters, series and rows. Each becomes a whole number that is the same in every process.

An id is read by itself, so that its number does not depend on the ids beside it. A whole number stands for itself,
whatever its type. Any other number stands for its bits, and anything else for a hash of its text.
"""

import hashlib
import math
import struct
from collections.abc import Container, KeysView, ValuesView
from datetime import UTC, date, timedelta
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..checks import reject_rows
from .arrays import as_tensor, frame_values, is_frame

# The names behind recent ids, so that messages can give them. It is emptied when it grows past this.
MAX_REMEMBERED = 10_000
_names: dict[int, str] = {}
# A float this large is no longer exact, and is known by its bits.
LARGEST_WHOLE_FLOAT = 2**62


def name_of(identifier: int) -> str:
    return _names.get(identifier, str(identifier))


def remembered_names() -> dict[int, str]:
    return dict(_names)


def remember_names(names: dict[int, str]) -> None:
    """Those that another process has seen."""
    _names.update(names)


def as_clusters(values: Any, rows: int) -> Tensor:
    ids = _as_ids("clusters", values).detach().cpu()
    if ids.numel() != rows or len(ids) != rows:
        raise ValueError(f"clusters must have one value for each of the {rows} samples, got shape {tuple(ids.shape)}.")
    if ids.is_floating_point() and not (ids.isfinite() & (ids == ids.round())).all():
        raise ValueError("clusters must be whole numbers or names, one for each sample, and none may be missing.")
    return ids.reshape(-1).long()


def as_membership(groups: Any, numbers_as_text: bool = False) -> Tensor:
    """Ids as B int64, or overlapping groups as B x G bool. For `numbers_as_text`, see `Keys.as_text`."""
    member = _as_ids("groups", groups, may_be_matrix=True, numbers_as_text=numbers_as_text)
    if member.ndim == 2 and member.shape[1] == 1:
        member = member[:, 0]
    if member.ndim not in (1, 2):
        raise ValueError(f"groups must be B ids or a B x G boolean matrix, got shape {tuple(member.shape)}.")
    converted = member.long() if member.ndim == 1 else member.bool()
    can_check = not (torch.compiler.is_compiling() or member.is_meta)
    may_lose = member.is_floating_point() or (member.ndim == 2 and member.dtype != torch.bool)
    if can_check and may_lose and (converted != member).any():
        raise ValueError(
            "groups must be whole-number ids, or a B x G matrix of zeros and ones. For several attributes, "
            "give one column for each of their values; for real numbers, use Custom."
        )
    return converted


class Keys(NamedTuple):
    """The ids of rows or of series."""

    argument: str
    numbers: list[int]
    given: Any
    may_be_shared: bool  # one may stand for all rows

    @classmethod
    def of(cls, argument: str, values: Any, may_be_shared: bool = False) -> Self:
        return cls(argument, _as_keys(argument, values), values, may_be_shared)

    def as_text(self, stored: Container[int]) -> Self:
        """Up to format version 3, a number among names was read as its text. An id that was so `stored` still is."""
        pairs = zip(self.numbers, _as_keys(self.argument, self.given, numbers_as_text=True), strict=True)
        return self._replace(numbers=[old if old in stored and new not in stored else new for new, old in pairs])

    def for_each(self, rows: int) -> list[int]:
        if self.may_be_shared and len(self.numbers) == 1:
            return self.numbers * rows
        if len(self.numbers) != rows:
            raise ValueError(
                f"{self.argument} must have one value for each of the {rows} rows, got {len(self.numbers)}. For an id "
                "of several parts, put its tuple in a list, as in [('north', 3)]."
            )
        return self.numbers

    def name(self, place: int) -> str:
        return repr(str(_items(self.given)[place]))


def _as_keys(name: str, values: Any, numbers_as_text: bool = False) -> list[int]:
    ids = _as_ids(name, values, numbers_as_text=numbers_as_text).detach().cpu()
    if ids.numel() != len(ids):
        raise ValueError(
            f"{name} must have one id for each row, got shape {tuple(ids.shape)}. For ids of several parts, pass a "
            "list of tuples."
        )
    if not ids.is_floating_point():
        return ids.reshape(-1).long().tolist()
    reject_rows(name, ~ids.reshape(-1).isfinite())
    return list(map(key_of, _items(values)))


def _as_ids(name: str, values: Any, may_be_matrix: bool = False, numbers_as_text: bool = False) -> Tensor:
    """A tensor or an array of numbers stays as it is, for the caller to check. Anything else becomes int64."""
    values = frame_values(values) if is_frame(values) else values
    if isinstance(values, Tensor) or (isinstance(values, np.ndarray) and values.dtype.kind in "biuf"):
        tensor: Tensor = torch.atleast_1d(as_tensor(name, values))
        return tensor
    items = (numbers_as_text and _texts_of_version_3(values)) or _items(values)
    if all(isinstance(item, Real | np.bool_) for item in items):
        if not all(isinstance(item, Integral) or float(item).is_integer() for item in items):
            return torch.tensor(items, dtype=torch.float64, device="cpu").view(_shape_of(values))
    elif may_be_matrix and all(map(_is_row_of_numbers, items)):
        return as_tensor(name, np.array(items))
    elif any(getattr(item, "ndim", 0) and len(item) > 1 for item in items):
        raise ValueError(f"{name} must have one id for each row, got a list of arrays. Pass a list of tuples instead.")
    return torch.tensor(list(map(key_of, items)), dtype=torch.int64, device="cpu").view(_shape_of(values))


def _texts_of_version_3(values: Any) -> list[str] | None:
    """Up to that format, NumPy made text of all ids together. None if it refused them, or read them as they are now."""
    try:
        array = np.asarray(values)
        if array.dtype == object and all(isinstance(item, Real | np.bool_) for item in array.flat):
            array = np.array(array.tolist())
        is_unchanged = array.dtype.kind in "biuf" or all(isinstance(item, date | np.datetime64) for item in array.flat)
        return None if is_unchanged or array.size != len(_items(values)) else array.astype(str).ravel().tolist()
    except ValueError:
        return None


def _items(values: Any) -> list[Any]:
    """One for each row. A lone id counts as one row."""
    if isinstance(values, Tensor):
        return values.flatten().tolist()
    if isinstance(values, list | tuple | range | set | KeysView | ValuesView):
        return [item.item() if isinstance(item, Tensor) and item.numel() == 1 else item for item in values]
    array = frame_values(values) if is_frame(values) else np.asarray(values)
    return list(array.flat) if array.ndim or isinstance(values, np.ndarray) else [values]


def _shape_of(values: Any) -> tuple[int, ...]:
    return values.shape if isinstance(values, np.ndarray) and values.ndim else (-1,)


def _is_row_of_numbers(item: Any) -> bool:
    is_row = isinstance(item, list | tuple) or getattr(item, "ndim", 0) == 1
    return is_row and all(isinstance(each, Real | np.bool_) for each in _items(item))


def key_of(item: Any) -> int:
    """The number of one id. A tuple is an id of several parts."""
    if isinstance(item, timedelta | np.timedelta64):  # first, since NumPy counts its own among the integers
        duration = item.to_timedelta64() if hasattr(item, "to_timedelta64") else np.timedelta64(item)
        return _hashed(str(duration.astype("timedelta64[ns]")), name=str(item))
    if isinstance(item, Integral | np.bool_):
        return (int(item) + 2**63) % 2**64 - 2**63
    if isinstance(item, Real) and math.isfinite(value := float(item)):
        is_whole = value.is_integer() and abs(value) < LARGEST_WHOLE_FLOAT
        return int(value) if is_whole else int.from_bytes(struct.pack(">d", value), signed=True)
    if isinstance(item, list | tuple | np.ndarray | Tensor):
        keys = list(map(key_of, parts := _items(item)))
        return keys[0] if len(keys) == 1 else _hashed(f"\0{keys}", name=f"({', '.join(map(str, parts))})")
    if isinstance(item, date | np.datetime64):
        return _hashed(str(np.datetime_as_string(_as_moment(item), unit="auto")))
    return _hashed(item.decode(errors="surrogateescape") if isinstance(item, bytes) else str(item))


def _hashed(text: str, name: str | None = None) -> int:
    key = int.from_bytes(hashlib.sha256(text.encode(errors="surrogatepass")).digest()[:8], signed=True)
    if len(_names) > MAX_REMEMBERED:
        _names.clear()
    _names[key] = name or text
    return key


def _as_moment(moment: Any) -> Any:
    """A moment reads the same whichever library it comes from."""
    if hasattr(moment, "to_datetime64"):  # pandas, which has nanoseconds
        return moment.to_datetime64()
    is_zoned = getattr(moment, "tzinfo", None) is not None
    return np.datetime64(moment.astimezone(UTC).replace(tzinfo=None) if is_zoned else moment)
