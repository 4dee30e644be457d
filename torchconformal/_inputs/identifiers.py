"""The ids of groups and clusters, which may be numbers or names, and the weights of samples."""

import hashlib
from datetime import UTC, date
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._checks import reject_rows
from .tensors import as_array, as_tensor, as_vector

# The names behind recent ids, so that messages can give them. It is emptied when it grows past this.
MAX_REMEMBERED = 10_000
_names: dict[int, str] = {}


def as_numbers(name: str, values: Any) -> Tensor:
    """Numbers as they are. Names, dates and bins become ids that are the same in every process."""
    if isinstance(values, Tensor) or (array := as_array(values)).dtype.kind in "biuf":
        return as_tensor(name, values)
    names, inverse = np.unique(_as_text(array), return_inverse=True)
    ids = [int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], signed=True) for text in names]
    if len(_names) > MAX_REMEMBERED:
        _names.clear()
    _names.update(zip(ids, map(str, names), strict=True))
    return torch.tensor(ids, device="cpu")[torch.from_numpy(inverse)].reshape(array.shape or (1,))


def _as_text(array: np.ndarray) -> np.ndarray:
    """A moment reads the same whichever library it comes from."""
    if array.dtype == object and all(isinstance(item, date | np.datetime64) for item in array.flat):
        return np.array([np.datetime_as_string(_as_moment(item), unit="auto") for item in array.flat])
    return np.datetime_as_string(array, unit="auto") if array.dtype.kind == "M" else array.astype(str)


def _as_moment(moment: Any) -> Any:
    if hasattr(moment, "to_datetime64"):  # pandas, which has nanoseconds
        return moment.to_datetime64()
    is_zoned = getattr(moment, "tzinfo", None) is not None
    return np.datetime64(moment.astimezone(UTC).replace(tzinfo=None) if is_zoned else moment)


def name_of(identifier: int) -> str:
    return _names.get(identifier, str(identifier))


def as_clusters(values: Any, rows: int) -> Tensor:
    ids = _one_each("clusters", as_numbers("clusters", values), rows)
    if ids.is_floating_point() and not (ids.isfinite() & (ids == ids.round())).all():
        raise ValueError("clusters must be whole numbers or names, one for each sample, and none may be missing.")
    return ids.long()


class Keys(NamedTuple):
    """The ids of rows or of series, as whole numbers."""

    argument: str
    numbers: list[int]
    given: Any
    may_be_shared: bool  # one may stand for all rows

    @classmethod
    def of(cls, argument: str, values: Any, may_be_shared: bool = False) -> Self:
        listed = [values] if type(values) is int else values
        if isinstance(listed, list | tuple) and all(type(each) is int for each in listed):  # NumPy rounds large hashes
            return cls(argument, [(each + 2**63) % 2**64 - 2**63 for each in listed], listed, may_be_shared)
        ids = as_numbers(argument, values).detach().cpu()
        if ids.numel() != len(torch.atleast_1d(ids)):
            raise ValueError(
                f"{argument} must be a number, a string or a time for each row, got shape {tuple(ids.shape)}. Join "
                "several into one string."
            )
        ids = ids.reshape(-1)
        if ids.is_floating_point():  # 3.0 is 3, and any other number is known by its bits
            reject_rows(argument, ~ids.isfinite())
            ids = torch.where((ids == ids.round()) & (ids.abs() < 2**62), ids.long(), ids.double().view(torch.int64))
        return cls(argument, ids.long().tolist(), values, may_be_shared)

    def for_each(self, rows: int) -> list[int]:
        if self.may_be_shared and len(self.numbers) == 1:
            return self.numbers * rows
        if len(self.numbers) != rows:
            raise ValueError(
                f"{self.argument} must have one value for each of the {rows} rows, got {len(self.numbers)}."
            )
        return self.numbers

    def name(self, place: int) -> str:
        given = self.given.flatten().tolist() if isinstance(self.given, Tensor) else np.array(self.given, object).flat
        return repr(str(given[place]))


def as_weights(values: Any, rows: int) -> Tensor:
    weights = _one_each("weights", values, rows).double()
    is_bad = ~(weights.isfinite() & (weights >= 0))
    if is_bad.any():
        raise ValueError(
            f"weights must be finite and not negative, got {float(weights[is_bad][0])} in row "
            f"{int(is_bad.nonzero()[0])}. To leave a sample out, give it the weight 0."
        )
    return weights


def check_any_weight(weights: Tensor) -> None:
    if not weights.any():
        raise ValueError("The weights are all zero, so no sample counts. Give some a positive weight.")


def _one_each(name: str, values: Any, rows: int) -> Tensor:
    vector = as_vector(name, torch.atleast_1d(as_tensor(name, values)))
    if len(vector) != rows:
        raise ValueError(f"{name} must have one value for each of the {rows} samples, got {len(vector)}.")
    return vector


def as_membership(groups: Any) -> Tensor:
    """Ids as B int64, or overlapping groups as B x G bool."""
    member: Tensor = torch.atleast_1d(as_numbers("groups", groups))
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
