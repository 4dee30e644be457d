"""From observed rows to scores and features. Calibration and serving take this same path."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._checks import NonFiniteError
from .._devices import CPU, State, place, widen
from .._randomness import Stream, is_held_out, uniform_at
from ..features._base import View
from .observer import Rows, select
from .options import Options
from .targets import IGNORE_INDEX
from .tasks import TASKS, Draw, infer_task


class Reduced(NamedTuple):
    """The O(d) numbers a row that calibration keeps."""

    rows: Rows  # "scores", "label", "position", and "reduced0", "reduced1", ... for each feature map
    broken_batches: Tensor  # for each row that held NaN, its batch
    ignored: int


class Encoder:
    def __init__(self, options: Options, output: State, maps: list[State], device: torch.device = CPU) -> None:
        self.options, self.states = options, maps
        self.task = TASKS[options.task](options, output)
        self.maps = [(feature_map, place(state, device)) for feature_map, state in zip(options.maps, maps, strict=True)]

    @classmethod
    def prepare(cls, options: Options, pilot: Rows) -> Self:
        """Learn the task, the form of the output and each map's reduction from the first rows."""
        is_broken = _is_broken(pilot, options)
        if is_broken.all():
            raise broken_rows_error(pilot["batch"], is_partial=True)
        pilot = select(pilot, ~is_broken)
        options = options.for_task(options.task or infer_task(pilot["output"], pilot["target"]))
        output = TASKS[options.task].inspect(options, pilot["output"], pilot["target"])

        # Held-out rows must have no say in the features, or the holdout guarantee would not be exact.
        is_held = is_held_out(pilot["position"], options.threshold.seed)
        pilot = select(pilot, ~is_held) if not is_held.all() else pilot
        view = TASKS[options.task](options, output).view(pilot["output"], None)
        views = _views(view, pilot, len(options.maps))
        seed = options.threshold.seed
        return cls(options, output, [m._prepare(view, seed) for m, view in zip(options.maps, views, strict=True)])

    def with_states(self, maps: list[State], device: torch.device = CPU) -> "Encoder":
        return Encoder(self.options, self.task.state, maps, device)

    def reduce(self, rows: Rows) -> Reduced:
        """For calibration: leave out the ignored rows, and count the broken ones."""
        is_ignored = (rows["target"] == IGNORE_INDEX).flatten(1).all(1) & (self.options.task == "classification")
        is_broken = _is_broken(rows, self.options) & ~is_ignored
        broken_batches = rows["batch"][is_broken]
        if (is_ignored | is_broken).any():
            rows = select(rows, ~(is_ignored | is_broken))

        def draw(logits: Tensor) -> Tensor:
            return uniform_at(rows["position"], self.options.threshold.seed, Stream.CALIBRATION_SCORES)[:, None]

        view, blocks = self.encode(rows, draw if len(rows["position"]) else None)
        scores, label = self.task.score_rows(view, rows["target"])

        is_broken = scores.isnan().any(1)
        for block in blocks:
            is_broken |= _has_non_finite(block)
        kept = {f"reduced{index}": block for index, block in enumerate(blocks)}
        kept |= {"scores": scores, "label": label, "position": rows["position"]}
        return Reduced(kept, torch.cat([broken_batches, rows["batch"][is_broken]]), int(is_ignored.sum()))

    def encode(self, rows: Rows, draw: Draw) -> tuple[View, list[Tensor]]:
        view = self.task.view(self.shaped(rows["output"]), draw)
        views = _views(view, rows, len(self.maps))
        return view, [m._reduce(view, state) for (m, state), view in zip(self.maps, views, strict=True)]

    def expand(self, blocks: list[Tensor]) -> list[Tensor]:
        """Each map's features, for all targets at once."""
        return [m._expand(block, state) for (m, state), block in zip(self.maps, blocks, strict=True)]

    def noisy_columns(self, expanded: list[Tensor]) -> Tensor:
        """Which features come from the penultimate layer, and so are rounded apart from the output."""
        maps = zip(self.options.maps, expanded, strict=True)
        return torch.tensor(
            [m._uses_penultimate for m, block in maps for _ in range(block.shape[-1])], dtype=torch.bool
        )

    def shaped(self, output: Tensor) -> Tensor:
        shape = tuple(self.task.state["shape"])
        if output.ndim > len(shape):
            fits = tuple(output.shape[1:]) == shape
        else:  # a dimension of one was squeezed out
            fits = shape == (1,) or tuple(output.shape) == shape
        if not fits:
            raise ValueError(
                f"The model's output has shape {tuple(output.shape)}, but it was calibrated with rows of shape {shape}."
            )
        return output.reshape(-1, *shape)


def features_of(expanded: list[Tensor], target: int, like: Tensor) -> Tensor:
    """B x p, for the heads of one target. `like` is any tensor of B rows on the right device."""
    columns = [widen(block if block.ndim == 2 else block[:, target]) for block in expanded if block.shape[-1]]
    return torch.cat(columns, dim=1) if columns else like.new_zeros(like.shape[0], 0)


def broken_rows_error(batches: Tensor, is_partial: bool = False) -> NonFiniteError:
    count = f"all of the first {len(batches)}" if is_partial else len(batches)
    return NonFiniteError(
        f"NaN or infinity in the outputs, features or targets of {count} calibration rows, first in batch "
        f"{int(batches.min())}. Check that training has not diverged, and mend or drop those rows."
    )


def _views(view: View, rows: Rows, maps: int) -> list[View]:
    penultimate = rows.get("penultimate")
    return [View(*view[:4], penultimate, rows.get(f"supplied{index}")) for index in range(maps)]


def _is_broken(rows: Rows, options: Options) -> Tensor:
    output = rows["output"].flatten(1)
    if options.task == "regression":
        is_broken = _has_non_finite(output)
    elif output.shape[1] == 1:
        is_broken = output[:, 0].isnan()
    else:
        is_broken = ~output.amax(1).isfinite()  # a logit of -inf only masks its class
    for name, column in rows.items():
        if name != "output":
            is_broken |= _has_non_finite(column)
    return is_broken


def _has_non_finite(column: Tensor) -> Tensor:
    if not column.is_floating_point() or column.sum().isfinite():  # spares the usual case a mask
        return torch.zeros(len(column), dtype=torch.bool)
    return ~column[..., None].isfinite().flatten(1).all(1)
