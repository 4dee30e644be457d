"""The groups on which an audit reports, from any of the forms in which a user gives them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_rows
from .._core.convert.identifiers import as_membership
from .._core.outputs.outputs import Outputs
from .._monitoring.audit.records import OWN_GROUP
from .._monitoring.audit.subsets import GroupName
from .._running.batches.samplers import is_shuffled
from ..features import FeatureMap, Groups


class GroupSources:
    """Named sources of membership. Each is a function of a batch, or a tensor for the whole loader."""

    def __init__(self, groups: Any, own_maps: Sequence[FeatureMap], loader: Any) -> None:
        own = [feature_map for feature_map in own_maps if feature_map.gives_groups]
        own_by_name = {f"groups {number}" if len(own) > 1 else "": m for number, m in enumerate(own, start=1)}
        named = own_by_name if groups is None else groups if isinstance(groups, Mapping) else {"": groups}
        asked = [_as_source(source, loader) for source in named.values()]
        # The verdict is on all that was promised, so the predictor's own groups are never left out.
        maps = [source for source in asked if isinstance(source, FeatureMap)]
        added = {name: feature_map for name, feature_map in own_by_name.items() if feature_map not in maps}
        self._sources: list[Any] = [*added.values(), *asked]
        kinds, names = [OWN_GROUP] * len(added) + ["group"] * len(asked), [*added, *map(str, named)]
        self.names = [
            GroupName(kind, name, is_own=isinstance(source, FeatureMap) and source in own_maps)
            for kind, name, source in zip(kinds, names, self._sources, strict=True)
        ]
        self._parts: list[list[Tensor]] = [[] for _ in self._sources]

    def read(self, first_input: Any, groups: Any, rows: int) -> None:
        """Take note of one batch."""
        for source, parts in zip(self._sources, self._parts, strict=True):
            if not isinstance(source, Tensor):
                member = source.read(first_input, groups) if source.fn is None else _keep_flags(source.fn(first_input))
                check_rows("groups", member, rows)
                parts.append(member.cpu())

    def memberships(self, rows: int) -> tuple[Tensor, ...]:
        """For each source, over the whole loader."""
        for source in self._sources:
            if isinstance(source, Tensor) and len(source) != rows:
                raise ValueError(f"groups has {len(source)} rows, but the loader has {rows}.")
        pairs = zip(self._sources, self._parts, strict=True)
        return tuple(source if isinstance(source, Tensor) else torch.cat(parts) for source, parts in pairs)


def _as_source(source: Any, loader: Any) -> Any:
    if isinstance(loader, Outputs) and (callable(source) or getattr(source, "reads_inputs", False)):
        raise ValueError(
            "A function for groups needs the model's inputs, which Outputs do not keep. Pass the loader in place of "
            "the Outputs, or pass the groups themselves, with a row for each sample."
        )
    if isinstance(source, FeatureMap) and source.gives_groups:
        return source
    if callable(source):
        return Groups(source)
    if is_shuffled(loader):
        raise ValueError("The loader shuffles, so groups given by row would be mixed up. Use shuffle=False.")
    return _keep_flags(source).cpu()


def _keep_flags(groups: Any) -> Tensor:
    """Like `as_membership`, except that one flag a row stays a flag: a single group, not the ids 0 and 1."""
    member = as_membership(groups)
    is_flag = (groups.dtype == torch.bool) if isinstance(groups, Tensor) else np.asarray(groups).dtype == bool
    return member.bool() if is_flag else member
