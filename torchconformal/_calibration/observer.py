"""Turn each batch's `Outputs` into an `Observation`: the rows that a calibration or an audit works on.

The first batch decides the task, the layout and the layer, in a `RowPlan`. Every batch is then read by that plan.
"""

import re
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import check_rows, warn
from .._core.columns import map_columns, select
from .._core.convert.targets import with_usual_void
from .._core.convert.tokens import NEXT_TOKEN, are_unshifted, next_tokens
from .._core.origin import Origin
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Columns, LayerChoice, Readout, Source, layout_key
from .._core.positions import Layout
from .._core.thinning import SeedsByContent
from .._fitting.methods import check_sampling
from .._tasks import TASKS
from .._tasks.detect import find_layout
from .observation import Observation, RowOutputs, check_features
from .overview import overview_of
from .positions import by_part, by_position
from .settings.options import Options

GRAPH_NODES = (
    "It is for nodes like those of the graph's val_mask, on which it was calibrated. The audit and tests use test_mask."
)
NO_LAYER = "No layer was found to give features, so the threshold follows the output alone. To name one, pass layer=."


class RowPlan(NamedTuple):
    options: Options
    task: str
    readout: Readout
    notes: tuple[str, ...] = ()  # sentences for the guarantee on how the data is read

    @property
    def layer(self) -> LayerChoice | None:
        return None if self.readout.layer is None else LayerChoice(self.readout.layer, self.readout.pooling)

    def row_outputs(self, columns: Columns) -> RowOutputs:
        """With one row for each sample."""
        return RowOutputs(columns.output, self.layer and columns.features[self.layer.key], columns.supplied)


def layout_for(options: Options, source: Source, output: Tensor, target: Tensor) -> tuple[Layout | None, str]:
    """The layout and the name of the task. It raises a `ValueError` if the shapes suit no task."""
    target = with_usual_void(target, options.void_label(source.void_label), output.numel())
    return find_layout(output, target, source.is_convolved, options.task, options.task_options)


def plan_rows(options: Options, source: Source, output: Tensor, target: Tensor) -> RowPlan:
    """For a new calibration, from its first batch. The plan has no layer yet."""
    try:
        layout, task = layout_for(options, source, output, target)
    except ValueError as error:
        raise ValueError(with_path(str(error), source.path)) from None
    check_sampling(options.threshold, has_clusters=layout is not None, has_weights=False)
    names = options.class_names or source.readout.class_names
    return RowPlan(options, task, source.readout._replace(layout=layout, class_names=names))


def with_layer(plan: RowPlan, source: Source, output: Tensor) -> RowPlan:
    """With the model's last layer. `"auto"` goes without one if a model has none that is safe to use."""
    options, layout = plan.options, plan.readout.layout
    choice, uses_them = source.layers.get(layout_key(layout)), options.uses_penultimate
    is_required = source.named_layer is not None or any(
        each.uses_penultimate and not each.is_optional for each in options.maps
    )
    if choice is None and source.readout.is_out_of_fold:
        if is_required and uses_them:
            raise ValueError(
                "Out of fold there are no penultimate features, since those of different members cannot be compared. "
                "Use features that need none: 'auto', Confidence() or Groups()."
            )
        return plan
    if choice is None and is_required and uses_them:
        raise ValueError(
            "Cannot tell which layer's input holds the penultimate features. Name it with layer=; the last "
            f"candidates are {list(source.last_layers)}. Or use features that need none, such as Confidence()."
        )
    if choice is None or (choice.pooling is None and not is_required):
        is_unexpected = uses_them and layout is None and output.ndim == 2 and source.has_usual_layers
        return plan._replace(notes=(NO_LAYER,)) if is_unexpected else plan
    if choice.pooling is None and uses_them:
        warn(
            f"The input of the layer {choice.layer!r} is averaged over its positions, padding included. Pad in "
            "the same way when you predict, or use features='auto' without layer=, which does not depend on "
            "the padding."
        )
    return plan._replace(readout=plan.readout._replace(layer=choice.layer, pooling=choice.pooling or "mean"))


def observe(plan: RowPlan, outputs: Outputs, index: int, seeds: SeedsByContent) -> tuple[Observation, list[str]]:
    """The rows of the batch with that `index`, on the CPU, and any sentences for the guarantee on how it was read.

    Of a sample's positions, only a few are kept.
    """
    source, (columns,), layout, task = outputs.source, outputs.batches, plan.readout.layout, TASKS[plan.task]
    assert columns.target is not None
    target = with_usual_void(columns.target, plan.options.void_label(source.void_label), columns.output.numel())
    notes, by_sample = list(plan.notes), plan.row_outputs(columns)
    if are_unshifted(target, columns.tokens, may_be_shifted=source.is_unpacked):
        target, notes = next_tokens(target), [*notes, NEXT_TOKEN]
    check_rows("output", by_sample.output, len(target))
    check_features(by_sample.penultimate, by_sample.supplied, len(target))
    # Without positions, a sample's features are those of its row, which need not be kept twice.
    for_overview = by_sample._replace(penultimate=None) if layout is None else by_sample
    overview = overview_of(for_overview, task, layout, columns.attention_mask, source.is_causal)
    output, target = task.as_rows(by_sample.output, target, source.has_flat_targets)
    sample = torch.arange(len(target), device="cpu")  # renumbered later, when the batches are joined
    origin = Origin(sample, columns.cluster, columns.weight, checksum=columns.checksum, is_coarse=columns.is_coarse)
    rows = Observation(by_sample._replace(output=output), target, origin, torch.full_like(sample, index), overview)
    rows = rows if layout is None else by_position(rows, layout, task, plan.options, seeds)
    rows = by_part(rows, task, plan.options) if task.has_boxes else rows
    rows = map_columns(lambda column: column.detach().to("cpu", copy=True), rows)
    if columns.counts is None:
        return rows, notes
    return select(rows, columns.counts[rows.origin.sample]), [*notes, GRAPH_NODES]


def with_path(advice: str, path: str) -> str:
    """Adapt an `output=lambda out: ...` in an error message to a model that returns, say, `out.logits`."""
    return re.sub(r"lambda out: [\w.(]*?\bout\b", lambda found: found[0] + path, advice)
