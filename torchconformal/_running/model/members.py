"""A module that runs several models, and makes one result of theirs."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, is_dataclass
from itertools import count
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, distributions, nn

from ..._core.convert.arrays import as_tensor, is_array, plain
from ..._core.convert.lists import are_vectors
from ..._core.torch_private import tree_leaves, tree_map
from ..batches.distributions import base_of, centre_and_scale, is_over_numbers

Combine = Callable[[Sequence[Any]], Any]
"""From what each member returned for a batch, to one such value."""


class Members(nn.Module):
    """What the code that runs models knows of `Ensemble`."""

    def __init__(self, models: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(models)
        self._combine: Combine | None = None
        # Set by `out_of_fold`. It is an object so that the copies in predictors share it.
        self._folds = SimpleNamespace(fingerprint=None, sketch=None)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        # A member may change its inputs in place, so each gets its own.
        calls = (tree_map(_copied, (args, kwargs)) for _ in self.members)
        returned = [member(*call[0], **call[1]) for member, call in zip(self.members, calls, strict=True)]
        return mean_of(returned) if self._combine is None else self._combine(returned)


def combine_with(model: Members, combine: Combine) -> None:
    """In place of the mean. `model` must be a copy of our own."""
    model._combine = combine


def folds_of(model: Members) -> SimpleNamespace:
    """The `fingerprint` of the weights when the folds were last read, and the state of a `sketch` of their samples."""
    return model._folds


def one_member(model: nn.Module) -> nn.Module:
    """The module whose `forward` shows which inputs `model` takes."""
    return one_member(model.members[0]) if isinstance(model, Members) else model


def mean_of(returned: Sequence[Any]) -> Any:
    # Dividing first keeps the lowest float, with which models mask classes, from overflowing.
    return _combined(returned, lambda stacked: (stacked / len(stacked)).sum(0, dtype=stacked.dtype))


def one_of(returned: Sequence[Any], member: int) -> Any:
    """What that member returned, in the form of the mean. So `output=` means the same for both."""
    return _combined(returned, lambda stacked: stacked[member])


def in_turns(first: int = 0) -> Combine:
    """Gives each sample the output of one member, as `out_of_fold` does. The members take turns."""
    calls = count(first)

    def combine(returned: Sequence[Any]) -> Any:
        turn, members = next(calls), len(returned)
        if type(returned[0]) is list and are_vectors(returned[0]):  # a ranker's, with a vector for each sample
            return [returned[(turn + place) % members][place] for place in range(len(returned[0]))]

        def pick(stacked: Tensor) -> Tensor:
            if stacked.ndim == 1:
                return stacked[turn % members]
            row = torch.arange(stacked.shape[1], device=stacked.device)
            return stacked[(turn + row) % members, row]

        return _combined(returned, pick)

    return combine


def _combined(returned: Sequence[Any], reduce: Callable[[Tensor], Tensor]) -> Any:
    """`reduce` gets each tensor of floats, stacked over the members. Any other part is the first member's."""

    def of_leaves(*leaves: Any) -> Any:
        first = leaves[0]
        if is_over_numbers(first):
            centre, scale = map(of_leaves, *map(centre_and_scale, leaves))
            return distributions.Normal(centre, scale, validate_args=False)
        if isinstance(first, distributions.Distribution):
            logits = of_leaves(*(base_of(each).logits for each in leaves))
            return type(base_of(first))(logits=logits, validate_args=False)
        if is_array(first):
            return of_leaves(*(as_tensor("A member's output", each) for each in leaves))
        if isinstance(first, SimpleNamespace) or is_dataclass(first):
            return of_objects(leaves)
        if not isinstance(first, Tensor) or not first.is_floating_point():
            return first
        if any(each.shape != first.shape for each in leaves):
            shapes = [tuple(each.shape) for each in leaves]
            raise ValueError(f"The members return the shapes {shapes}, which have no mean. Give them the same outputs.")
        return reduce(torch.stack([plain(each) for each in leaves]))

    def of_objects(objects: Sequence[Any]) -> Any:
        combined = copy.copy(objects[0])
        for name in [each.name for each in fields(combined)] if is_dataclass(combined) else list(vars(combined)):
            object.__setattr__(combined, name, tree_map(of_leaves, *(getattr(each, name) for each in objects)))
        return combined

    first = returned[0]
    is_container = not any(leaf is first for leaf in tree_leaves(first))
    # Dynamo in torch 2.8 cannot build a union of these types.
    if is_container or is_array(first) or isinstance(first, (Tensor, distributions.Distribution)):
        return tree_map(of_leaves, *returned)
    return of_objects(returned)  # of the user's own class


def _copied(value: Any) -> Any:
    """Graphs have a `clone` too."""
    return value.clone() if hasattr(value, "clone") else value
