"""`Outputs`: what a model gave for some samples, as users hold, split and store it."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, Self

import torch
from torch import Tensor

from ..checks import check_count, check_probability
from ..columns import columns_of, concatenate, map_columns, select
from ..convert.arrays import as_tensor
from ..convert.identifiers import key_of, name_of
from ..convert.targets import IGNORE_INDEX
from ..randomness import Stream, generator, permutation
from ..storage import files
from ..storage.format import OUTPUTS_FORMAT, VERSION, version_of
from ..storage.storable import State
from .joining import joined_source, with_same_columns
from .records import Columns, Source


class Outputs:
    """What a model gave for some samples: its output, its penultimate features, and the batches' targets.

    `torchconformal.read` makes one. `calibrate`, `audit`, `replay` and `compare` take it in place of a loader, and do
    not run the model then. It also keeps the batches' groups, clusters and weights, and a fingerprint of the model's.
    Its constructor, `source` and `batches` are internal, and may change.

    Examples:
        >>> import torch, torchconformal as tc
        >>> outputs = tc.read(torch.nn.Linear(4, 3), [(torch.randn(10, 4), torch.randint(3, (10,)))])
        >>> held_out, fresh = outputs.split(0.8)
        >>> held_out.output.shape, len(fresh)
        (torch.Size([8, 3]), 2)
    """

    def __init__(self, source: Source, batches: Sequence[Columns]) -> None:
        # The batches are kept apart, since their shapes may differ, and so that sums are rounded as in a pass.
        self.source, self.batches = source, list(batches)

    @property
    def output(self) -> Tensor:
        """The model's predictions, a row for each sample. Where batches differ in shape, they are padded with NaN."""
        return _joined([batch.output for batch in self._some()])

    @property
    def features(self) -> Tensor | None:
        """The input of the model's last layer, n x F or n x positions x F, or None if no layer was found."""
        choice = self.source.layers.get(self.source.usual_layout)
        return None if choice is None else _joined([batch.features[choice.key] for batch in self._some()])

    @property
    def targets(self) -> Tensor | None:
        """A row for each sample, or None if the batches had none. Labels are padded with -100, and numbers with NaN."""
        targets = [batch.target for batch in self._some() if batch.target is not None]
        return _joined(targets).squeeze(1) if targets else None

    def __len__(self) -> int:
        return sum(len(batch.output) for batch in self.batches)

    def __getitem__(self, index: Any) -> Self:
        """Some of the samples, by a number, a slice, a list of numbers, or a mask."""
        if isinstance(index, slice) and (index.step or 1) < 0:
            raise ValueError(
                "A slice cannot go backwards, as in torch. To reverse the outputs, pass the samples' numbers: "
                "outputs[torch.arange(len(outputs)).flip(0)]."
            )
        place = torch.arange(len(self), device="cpu")
        chosen = place[index if isinstance(index, int | slice) else _as_index(index)].reshape(-1)
        runs = _runs(self.batches, chosen, at_most=len(self.batches))
        return type(self)(self.source, _shuffled(self.batches, chosen) if runs is None else runs)

    @classmethod
    def concat(cls, parts: Iterable["Outputs"]) -> Self:
        """Join outputs of the same weights, such as last month's and this week's.

        Args:
            parts: They must have been read with the same keywords. Clusters with the same id become one. Groups are
                kept only if every part has them.

        Returns:
            All their samples, in order. If any part is an ensemble's `out_of_fold`, the whole counts as that.

        Raises:
            ValueError: There are no parts, or they are of other weights, or were read in different ways.

        Examples:
            >>> import torch, torchconformal as tc
            >>> model = torch.nn.Linear(4, 1)
            >>> old, new = (tc.read(model, [(torch.randn(n, 4), torch.randn(n))]) for n in (30, 10))
            >>> len(tc.Outputs.concat([old, new]))
            40
        """
        listed = [] if isinstance(parts, Outputs) else list(parts)
        if isinstance(parts, Outputs) or not all(isinstance(part, Outputs) for part in listed):
            raise TypeError("concat takes a list of Outputs, as in Outputs.concat([old, tc.read(model, loader)]).")
        if not listed:
            raise ValueError("There is nothing to join. Give at least one part.")
        source = joined_source([part.source for part in listed])
        return cls(source, with_same_columns([batch for part in listed for batch in part.batches]))

    def split(self, share: float, seed: int = 0) -> tuple[Self, Self]:
        """Two parts, at random, with each cluster whole in one of them.

        Args:
            share: Of the samples, or of the clusters where there are any, how many go to the first part.
            seed: For the choice.

        Returns:
            The first part and the rest, each in the order of the data.
        """
        share, seed = check_probability("share", share), check_count("seed", seed, minimum=0)
        clusters = [batch.cluster for batch in self.batches if batch.cluster is not None]
        unit = torch.cat(clusters).unique(return_inverse=True)[1] if clusters else torch.arange(len(self), device="cpu")
        units = int(unit.max()) + 1 if len(unit) else 0
        if not 0 < round(share * units) < units:
            what = "clusters" if clusters else "samples"
            raise ValueError(f"A share of {share:g} of {units} {what} leaves one part empty. Read more data.")
        is_first = (permutation(generator(seed, Stream.SPLIT), units) < round(share * units))[unit]
        return self[is_first], self[~is_first]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, for `Outputs.load`.

        Args:
            path: A file, or an fsspec URL. It is replaced atomically.
        """
        files.write(self.__getstate__(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. It runs no code from the file.

        Args:
            path: A file, or an fsspec URL.

        Returns:
            The outputs, on the CPU.

        Raises:
            ValueError: The file is damaged, of another kind, or from a later release.
        """
        outputs = cls.__new__(cls)
        outputs.__setstate__(files.read(path))
        return outputs

    def __getstate__(self) -> State:
        ids = {each for batch in self.batches if batch.groups is not None for each in batch.groups.unique().tolist()}
        return {
            "format": OUTPUTS_FORMAT,
            "version": VERSION,
            "source": self.source.to_state(),
            "batches": [batch._asdict() for batch in self.batches],
            "group_names": [name for each in sorted(ids) if (name := name_of(each)) != str(each)],
        }

    def __setstate__(self, state: Any) -> None:
        if not isinstance(state, Mapping) or state.get("format") != OUTPUTS_FORMAT:
            raise ValueError("This is not a file from Outputs.save. For a calibration, use torchconformal.load.")
        version_of(state)
        try:
            self.source = Source.from_state(state["source"])
            self.batches = [map_columns(Tensor.cpu, Columns(**batch)) for batch in state["batches"]]
            if any(len({len(column) for column in columns_of(batch)}) > 1 for batch in self.batches):
                raise TypeError("its columns differ in length")
            for name in state["group_names"]:
                key_of(name)  # which remembers it, for the audit's report
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"These outputs are damaged ({error!r}). Read the model and save them again.") from error

    def __repr__(self) -> str:
        if not self.batches:
            return "Outputs(0 samples)"
        first, choice = self.batches[0], self.source.layers.get(self.source.usual_layout)
        parts = [f"{len(self):,} samples", f"output {' x '.join(map(str, first.output.shape[1:]))}"]
        parts.append("no features" if choice is None else f"features of layer {choice.layer!r}")
        parts += ["out of fold"] * self.source.readout.is_out_of_fold
        held = {"targets": first.target, "groups": first.groups, "clusters": first.cluster, "weights": first.weight}
        return f"Outputs({', '.join([*parts, *(name for name, column in held.items() if column is not None)])})"

    def _some(self) -> list[Columns]:
        if not self.batches:
            raise ValueError("These outputs hold no samples.")
        return self.batches


def without_padding(outputs: Outputs) -> Outputs:
    """For when several ranks pool their outputs, and each sample must count once."""
    marks = [batch.is_padding for batch in outputs.batches if batch.is_padding is not None]
    return outputs[~torch.cat(marks)] if marks else outputs


def _as_index(index: Any) -> Tensor:
    indices = as_tensor("The index", index).cpu()
    if indices.dtype in (torch.bool, torch.uint8):  # torch reads both as masks
        return indices.bool()
    return indices if indices.is_floating_point() and indices.numel() else indices.long()


def _runs(batches: Sequence[Columns], chosen: Tensor, at_most: float = math.inf) -> list[Columns] | None:
    """The chosen samples, in a part for each run of them that lies in one batch. None if there are too many runs."""
    sizes = torch.tensor([len(batch.output) for batch in batches], dtype=torch.long, device="cpu")
    ends = sizes.cumsum(0)
    numbers, lengths = torch.searchsorted(ends, chosen, right=True).unique_consecutive(return_counts=True)
    if len(numbers) > at_most:
        return None
    return [
        select(batches[number], rows - (ends[number] - sizes[number]))
        for number, rows in zip(numbers.tolist(), chosen.split(lengths.tolist()), strict=False)
    ]


def _shuffled(batches: Sequence[Columns], chosen: Tensor) -> list[Columns]:
    """Batches of one shape are joined first, so that the runs are few, and then cut to their old size again."""
    size = max(len(batch.output) for batch in batches)
    runs = _joined_where_alike(_runs(_joined_where_alike(batches), chosen) or ())
    return [
        map_columns(Tensor.clone, select(run, slice(at, at + size)))
        for run in runs
        for at in range(0, len(run.output), size)
    ]


def _joined_where_alike(parts: Iterable[Columns]) -> list[Columns]:
    alike = groupby(parts, lambda part: [column.shape[1:] for column in columns_of(part)])
    return [concatenate(list(each)) for _, each in alike]


def _joined(parts: list[Tensor]) -> Tensor:
    shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
    if all(list(part.shape[1:]) == shape for part in parts):
        return torch.cat(parts)
    is_float, padded = parts[0].is_floating_point(), []
    for part in parts:
        widths = [pad for size, full in zip(part.shape[:0:-1], shape[::-1], strict=True) for pad in (0, full - size)]
        padded.append(
            torch.nn.functional.pad(
                part if is_float else part.long(), widths, value=math.nan if is_float else IGNORE_INDEX
            )
        )
    return torch.cat(padded)
