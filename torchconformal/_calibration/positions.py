"""From an observation of whole sequences or images, to one of a few of their positions."""

import torch
from torch import Tensor

from .._core.columns import concatenate, select
from .._core.convert.arrays import one_row_each
from .._core.positions import Layout, nearest_cells
from .._core.thinning import SeedsByContent, Thinned, thin
from .._tasks.interface import AnyTask
from .observation import Observation, RowOutputs
from .settings.options import Options


def by_position(
    whole: Observation,
    layout: Layout,
    task: type[AnyTask],
    options: Options,
    seeds: SeedsByContent,
) -> Observation:
    """A row for each of a few positions. Only those leave the model's device."""
    output, grid = whole.outputs.output, layout.grid(whole.outputs.output)
    has_channels_first = layout.target_has_channels_first and whole.target.ndim > layout.axes + 1
    if whole.target.shape[1 + has_channels_first :][: layout.axes] != grid:
        raise ValueError(
            f"A batch has an output of shape {tuple(output.shape)}, but targets of shape "
            f"{tuple(whole.target.shape)}. Each position needs a target, in the same form in every batch."
        )
    target = layout.by_position(whole.target.cpu(), has_channels_first)
    target = target[..., None] if target.ndim == 2 else target
    with torch.device("cpu"):
        sample, position, stands_for = _kept_positions(target, task, options, seeds)

    output, penultimate = at_positions(whole.outputs, layout, sample, position)
    supplied = select(whole.outputs.supplied, sample)
    origin = select(whole.origin, sample)._replace(position=position, stands_for=stands_for)
    outputs = RowOutputs(output, penultimate, supplied)
    return Observation(
        outputs,
        target[sample, position],
        origin,
        whole.batch[sample],
        whole.overview and select(whole.overview, sample),
    )


def by_part(whole: Observation, task: type[AnyTask], options: Options) -> Observation:
    """A row for each part of a sample, where those lie on no grid. All are kept."""
    sample, position, output, target = task.split_samples(
        options.task_options(task.name), whole.outputs.output, whole.target
    )
    origin, batch, overview = select((whole.origin, whole.batch, whole.overview), sample)
    origin = origin._replace(position=position, stands_for=torch.ones_like(sample, dtype=torch.float64))
    return Observation(whole.outputs._replace(output=output), target, origin, batch, overview)


def at_positions(whole: RowOutputs, layout: Layout, sample: Tensor, position: Tensor) -> tuple[Tensor, Tensor | None]:
    """The output and the penultimate features, with a row for each pair of `sample` and `position`."""
    rows, device = layout.by_position(whole.output, layout.has_channels_first), whole.output.device
    output = one_row_each(rows[sample.to(device), position.to(device)], len(sample))
    if (features := whole.penultimate) is None:
        return output, None
    cell = nearest_cells(features.shape[1:-1], layout.grid(whole.output), position.device)[position]
    coarse = torch.unravel_index(cell, features.shape[1:-1]) if features.ndim > 2 else ()
    return output, features[tuple(index.to(device) for index in (sample, *coarse))]


def _kept_positions(target: Tensor, task: type[AnyTask], options: Options, seeds: SeedsByContent) -> Thinned:
    """`target` is B x P x channels. A sample with no target at all keeps one position, to hold its place."""
    is_labelled = ~task.is_ignored(target.flatten(0, 1)).view(target.shape[:2])
    strata = (target[..., 0] if target.shape[2] == 1 else target.byte().argmax(2)) if options.by_class else None
    kept = thin(is_labelled, strata, seeds.for_batch(target, is_labelled))
    empty = (~is_labelled.any(1)).nonzero()[:, 0]
    kept = concatenate([kept, Thinned(empty, torch.zeros_like(empty), torch.ones(len(empty), dtype=torch.float64))])
    return select(kept, kept.sample.argsort(stable=True))
