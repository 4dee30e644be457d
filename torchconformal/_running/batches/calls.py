"""Call a model on inputs as users have them."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._core.convert.arrays import as_input, column_names, in_order, is_array, is_frame
from ..._core.devices import to_device
from ..._core.outputs.records import ColumnOrders


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    # The paths of the tensors whose type is our doing: data frames, and float64 that a device could not take.
    converted: tuple[str, ...] = ()

    def to(self, device: torch.device, keeps_frames: bool = False) -> "Call":
        """Arrays and data frames become tensors on the way."""
        return self._moved(device, lambda value: not (keeps_frames and is_frame(value)))

    def with_tensors(self, device: torch.device) -> "Call":
        """Only arrays and data frames are moved."""
        if not self.kwargs and all(isinstance(value, Tensor) for value in self.args):  # the usual case, spared the walk
            return self
        return self._moved(device, is_array)

    def with_columns(self, names: tuple[str, ...], columns: ColumnOrders) -> "Call":
        """Each data frame with the `columns` that it had in calibration. The model sees only their places."""
        known = [order for path, order in columns.items() if path not in ("target", "groups")]

        def reorder(path: str, value: Any) -> Any:
            # A lone frame is the same one, whether it comes by position or by a name that `forward` does not show.
            order = columns.get(path) or (known[0] if len(known) == len(self.args) + len(self.kwargs) == 1 else None)
            return in_order(value, order)

        return self._map(reorder, names)

    def columns(self, names: tuple[str, ...]) -> ColumnOrders:
        found: dict[str, tuple[str, ...] | None] = {}
        self._map(lambda path, value: found.update({path: column_names(value)}), names)
        return {path: order for path, order in found.items() if order is not None}

    def run(self, model: nn.Module, before_retry: Callable[[], object] | None = None) -> Any:
        """Call the model on the inputs as they are, so that none is rounded without need.

        If that fails, inputs in float64 are cast to the type of the model's weights. If it fails again, so are the
        tensors that we made of data frames.
        """
        try:
            return model(*self.args, **self.kwargs)
        except (RuntimeError, ValueError):
            dtype = next((weight.dtype for weight in model.parameters() if weight.is_floating_point()), torch.float64)
            types = {path: each.dtype for path, each in self._values().items() if isinstance(each, Tensor)}
            ours = [path for path in self.converted if types.get(path, dtype) != dtype]
            wide = [path for path in types if types[path] == torch.float64 != dtype]
            cast = wide or [path for path in ours if types[path].is_floating_point] or ours
            if not cast:
                raise
        if before_retry is not None:
            before_retry()
        return self._map(lambda path, value: value.to(dtype) if path in cast else value).run(model, before_retry)

    def _values(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        self._map(values.__setitem__)
        return values

    def _moved(self, device: torch.device, is_meant: Callable[[Any], bool]) -> "Call":
        converted = list(self.converted)

        def move(path: str, value: Any) -> Any:
            moved = _move(value, device) if is_meant(value) else value
            if is_frame(value) or (_is_float64(value) and not _is_float64(moved)):
                converted.append(path)
            return moved

        mapped = self._map(move)
        return Call(mapped.args, mapped.kwargs, tuple(converted))

    def _map(self, function: Callable[[str, Any], Any], names: tuple[str, ...] = ()) -> "Call":
        """`function` also gets each value's path, which starts with the argument's place among `names`."""

        def apply(path: str, value: Any) -> Any:
            is_container = isinstance(value, dict) or hasattr(value, "_fields") or type(value) in (tuple, list)
            if hasattr(value, "to") or not is_container:
                return function(path, value)
            if isinstance(value, dict):
                mapped = {} if type(value) is dict else copy.copy(value)
                mapped.update({key: apply(f"{path}.{key}", item) for key, item in value.items()})
                return mapped
            items = [apply(f"{path}.{place}", item) for place, item in enumerate(value)]
            return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)

        args = tuple([apply(str(place), value) for place, value in enumerate(self.args)])
        paths = {name: str(names.index(name)) if name in names else f"{name}=" for name in self.kwargs}
        return Call(args, {name: apply(paths[name], value) for name, value in self.kwargs.items()}, self.converted)


def _is_float64(value: Any) -> bool:
    return value.dtype == torch.float64 if isinstance(value, Tensor) else getattr(value, "dtype", None) == "float64"


def _move(value: Any, device: torch.device) -> Any:
    if is_array(value) or isinstance(value, Tensor):  # the model may need a tensor's own class
        return to_device(value if isinstance(value, Tensor) else as_input("An input", value), device)
    moved = value.to(device) if hasattr(value, "to") else None
    return value if moved is None else moved  # some objects move in place, and return nothing
