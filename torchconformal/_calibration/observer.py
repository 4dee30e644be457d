"""Turn each batch's `Outputs` into an `Observation`: the rows that a calibration or an audit works on."""

import torch
from torch import Tensor

from .._core.checks import warn
from .._core.columns import map_columns, select
from .._core.convert.targets import IGNORE_INDEX, with_usual_void
from .._core.convert.tokens import NEXT_TOKEN, are_unshifted, next_tokens
from .._core.origin import Origin
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Columns, LayerChoice, Readout, Source, layout_key
from .._core.positions import Layout
from .._core.thinning import SeedsByContent
from .._fitting.methods import check_sampling
from .._tasks import TASKS
from .._tasks.detect import find_layout, with_path
from .observation import Observation, RowOutputs
from .overview import overview_of
from .positions import by_position
from .settings.options import Options

GRAPH_NODES = (
    "It is for nodes like those of the graph's val_mask, on which it was calibrated. The audit and tests use test_mask."
)

NO_LAYER = "No layer was found to give features, so the threshold follows the output alone. To name one, pass layer=."


class Observer:
    """Reads outputs as one set of options asks. The first batch decides the task, the layout and the layer."""

    def __init__(self, options: Options, readout: Readout | None, chooses_layer: bool) -> None:
        """`readout` is that of an existing calibration. Without one, it is found from the data."""
        self.options, self.readout, self.chooses_layer = options, readout, chooses_layer
        self.seeds = SeedsByContent(options.threshold.seed)
        self.notes: dict[str, None] = {}  # sentences for the guarantee on how the data was read, in order
        self._task, self._is_calibrating = options.task, readout is None

    def observe(self, outputs: Outputs, index: int) -> Observation:
        """The rows of the batch with that `index`, on the CPU. Of a sample's positions, only a few are kept."""
        source, (columns,) = outputs.source, outputs.batches
        target = self._target(source, columns)
        readout = self._update_readout(source, columns.output, target)
        by_sample = self.row_outputs(columns)
        by_sample.check_rows(len(target))
        assert self._task is not None
        task = TASKS[self._task]
        overview = overview_of(by_sample, task, readout.layout, columns.attention_mask, source.is_causal)
        output, target = task.as_rows(by_sample.output, target, source.has_flat_targets)

        sample = torch.arange(len(target), device="cpu")  # renumbered later, when the batches are joined
        origin = Origin(sample, columns.cluster, columns.weight, checksum=columns.checksum, is_coarse=columns.is_coarse)
        observation = Observation(
            by_sample._replace(output=output), target, origin, torch.full_like(sample, index), overview
        )
        if readout.layout is not None:
            observation = by_position(observation, readout.layout, task, self.options, self.seeds)
        observation = map_columns(lambda column: column.detach().to("cpu", copy=True), observation)
        if columns.counts is None:
            return observation
        self.notes[GRAPH_NODES] = None
        return select(observation, columns.counts[observation.origin.sample])

    def row_outputs(self, columns: Columns) -> RowOutputs:
        """With one row for each sample. The readout must be known by now."""
        assert self.readout is not None
        layer = None if self.readout.layer is None else LayerChoice(self.readout.layer, self.readout.pooling)
        return RowOutputs(columns.output, None if layer is None else columns.features[layer.key], columns.supplied)

    def find_layout(self, output: Tensor, target: Tensor, is_convolved: bool | None) -> tuple[Layout | None, str]:
        """The layout and the name of the task. It raises a `ValueError` if the shapes suit no task."""
        options = self.options
        return find_layout(output, target, is_convolved, options.task, lambda task: options.for_task(task).sets)

    def settle_layout(self, source: Source, output: Tensor, target: Tensor) -> Readout:
        """Decide the layout from this batch, unless it is known already."""
        if self.readout is None:
            try:
                layout, self._task = self.find_layout(output, target, source.is_convolved)
            except ValueError as error:
                raise ValueError(with_path(str(error), source.path)) from None
            check_sampling(self.options.threshold, has_clusters=layout is not None, has_weights=False)
            names = self.options.sets.class_names or source.readout.class_names
            self.readout = source.readout._replace(layout=layout, pads_lists=self.options.has_lists, class_names=names)
        return self.readout

    def _update_readout(self, source: Source, output: Tensor, target: Tensor) -> Readout:
        readout = self.settle_layout(source, output, target)
        if self.chooses_layer and (choice := self._usable_layer(source, readout.layout, output)) is not None:
            readout = readout._replace(layer=choice.layer, pooling=choice.pooling or "mean")
        if self._is_calibrating:  # the first data frame may come in a later batch
            columns = dict(source.readout.columns or {})
            if not self.options.takes_groups:
                columns.pop("groups", None)
            readout = readout._replace(columns=columns or None)
        self.readout, self.chooses_layer = readout, False
        return readout

    def _usable_layer(self, source: Source, layout: Layout | None, output: Tensor) -> LayerChoice | None:
        """`"auto"` goes without penultimate features if a model has none that are safe to use."""
        choice, uses_them = source.layers.get(layout_key(layout)), self.options.uses_penultimate
        is_required = source.named_layer is not None or any(
            each.uses_penultimate and not each.is_optional for each in self.options.maps
        )
        if choice is None and is_required and uses_them:
            raise ValueError(
                "Cannot tell which layer's input holds the penultimate features. Name it with layer=; the last "
                f"candidates are {list(source.last_layers)}. Or use features that need none, such as Confidence()."
            )
        if choice is not None and (choice.pooling is not None or is_required):
            if choice.pooling is None and uses_them:
                warn(
                    f"The input of the layer {choice.layer!r} is averaged over its positions, padding included. Pad in "
                    "the same way when you predict, or use features='auto' without layer=, which does not depend on "
                    "the padding."
                )
            return choice
        if uses_them and layout is None and output.ndim == 2 and source.has_usual_layers:
            self.notes[NO_LAYER] = None
        return None

    def _target(self, source: Source, columns: Columns) -> Tensor:
        """The target as the model's own loss would read it."""
        assert columns.target is not None
        target = with_usual_void(columns.target, void_label(self.options, source.void_label), columns.output.numel())
        if not are_unshifted(target, columns.tokens, may_be_shifted=source.is_unpacked):
            return target
        self.notes[NEXT_TOKEN] = None
        return next_tokens(target)


def void_label(options: Options, models_own: int | None) -> int:
    """The user's `ignore_index`, or if that was left out, the one that the model's own loss uses."""
    is_left_out = options.sets.ignore_index == IGNORE_INDEX
    return models_own if models_own is not None and is_left_out else options.sets.ignore_index
