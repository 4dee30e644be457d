"""Serve one calibration: check the weights, run the model, and build the sets."""

import copy
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._calibration.conformalizer import Conformalizer, ThresholdedRows
from ..._calibration.observation import Overview, RowOutputs, check_features
from ..._calibration.overview import overview_of
from ..._core.columns import map_columns
from ..._core.convert.arrays import as_tensor, in_order
from ..._core.convert.names import numbered
from ..._core.devices import Precision, is_building_graph, precision_of, to_device, without_grad, working_dtype
from ..._running.batch_columns import read_supplied
from ..._running.batches.calls import Call
from ..._running.batches.model_output import output_of
from ..._running.batches.refusals import check_target
from ..._running.batches.signatures import Signature
from ..._running.batches.split import without_target
from ..._running.model.capture import start_capture, stop_capture, take_captured, without_capture
from ..._running.model.layers import find_layer
from ..._running.model.moves import device_of, follow_move, weight_types
from ..._running.model.scripted import scripted_copies, share_scripted_weights
from ..._running.model.weights import STALE, StaleCalibrationError, WeightGuard, fingerprint
from ..._running.predictor_reader import PredictorReader
from ..._tasks.interface import Draw
from ..._tasks.output_checks import of_rounding
from .chunks import BatchOutput, Chunk
from .draws import CallDraws, draw_in_graph
from .watch import OutputWatch

DECODER_INPUTS = ("labels", "decoder_input_ids", "decoder_inputs_embeds")


class Server:
    """It refuses to serve until `trust_weights` has tied the calibration to the model's present weights."""

    def __init__(self, model: nn.Module, conformalizer: Conformalizer, draws: np.random.Generator) -> None:
        self.model, self.conformalizer, self.draws = model, conformalizer, draws
        self.signature = Signature.of(model)
        too_coarse = conformalizer.readout.too_coarse
        self._reads_precision = bool(too_coarse) or any(level.allowance is not None for level in conformalizer.levels)
        self._watch = OutputWatch([*conformalizer.scorer.task.output_checks(), *map(of_rounding, too_coarse)])
        maps = conformalizer.scorer.options.maps
        self._reads_batch = any(each.takes_groups or each.reads_inputs for each in maps)
        self._guard: WeightGuard | None = None
        self._scripted = scripted_copies(model)
        self._last_draws: CallDraws | None = None
        self._recorded: dict[int, BatchOutput] | None = None  # by thread
        self.move_to(device_of(model))

    def move_to(self, device: torch.device) -> None:
        self.device, self._weight_types = device, weight_types(self.model)
        self._placed = {(device, working_dtype(device)): self.conformalizer.on(device)}

    def trust_weights(self) -> None:
        """Record the model's present weights as the calibrated ones. The caller must know that they are."""
        readout = self.conformalizer.readout
        layer = None if readout.layer is None else find_layer(self.model, readout.layer)
        stop_capture(self.model)
        if layer is not None:
            start_capture(layer, readout.pooling)
        self.move_to(device_of(self.model))
        self._guard = WeightGuard(self.model, self.conformalizer.fingerprints)

    def trust_weights_if_calibrated(self) -> None:
        if fingerprint(self.model) in self.conformalizer.fingerprints:
            self.trust_weights()

    def is_fresh(self, thorough: bool = False) -> bool:
        return self._guard is not None and self._guard.is_fresh(thorough)

    def check_weights(self, thorough: bool = False) -> Tensor | None:
        """The first step of every use of the model. It also follows a model that was moved without its predictor.

        `WeightGuard.check` says what is returned.
        """
        if self._guard is None:
            raise StaleCalibrationError(STALE)
        if self._scripted and not is_building_graph():
            share_scripted_weights(self._scripted)
        is_stale = self._guard.check(thorough)
        if self._guard.device != self.device:
            follow_move(self.model)
            self.move_to(self._guard.device)
        return is_stale

    def serve(self, call: Call, groups: Any) -> Any:
        with without_grad():
            return self._result(*self.run(call, groups))

    def serve_rows(self, output: Tensor, dtypes: Sequence[torch.dtype], is_stale: Tensor | None) -> Any:
        """For rows that the caller made of the model's results, which were of these types."""
        batch = BatchOutput(output, None, (None,) * len(self.conformalizer.scorer.options.maps), None)
        return self._result(batch, lambda chunk: self._thresholded(batch.rows(chunk), None, is_stale, dtypes=dtypes))

    def begin_call(self) -> Tensor | None:
        """Check the weights, and report what the last call's outputs showed. It returns as `check_weights` does."""
        is_stale = self.check_weights()
        if self._watch.pending and not is_building_graph():
            self._watch.report()
        return is_stale

    def run(
        self, call: Call, groups: Any, for_p_values: bool = False
    ) -> tuple[BatchOutput, Callable[[Chunk | None], ThresholdedRows]]:
        """The model's output, and a function that gives the thresholds of each chunk in turn, or of all rows."""
        is_stale = self.begin_call()
        batch, draw = self._output_for(*self.as_calibrated(call, groups)), self._begin_draws(for_p_values)
        if self._recorded is not None:
            self._recorded[threading.get_ident()] = batch
        return batch, lambda chunk: self._thresholded(batch.rows(chunk), draw, is_stale, for_p_values)

    def recording(self, forward: Callable[[], Any]) -> tuple[Any, BatchOutput]:
        """The result of a predictor's call, and what the model gave in it. A subclass may change the inputs first."""
        recorded = self._recorded = dict[int, BatchOutput]()
        try:
            return forward(), recorded[threading.get_ident()]
        finally:
            self._recorded = None

    def threshold_rows(self, outputs: RowOutputs) -> ThresholdedRows:
        """For rows of output that are at hand, on any device."""
        return self._thresholded(outputs, self._begin_draws(for_p_values=False), None)

    def threshold_samples(self, by_sample: RowOutputs) -> ThresholdedRows:
        """The same for every position of some samples. Stored outputs are moved to where the model's would be."""
        device = self.device if by_sample.output.is_cpu else by_sample.output.device
        output, penultimate, supplied, *_ = map_columns(lambda column: to_device(column, device), by_sample)
        return self.threshold_rows(
            BatchOutput(output, penultimate, supplied, self.conformalizer.readout.layout).rows(None)
        )

    def reader(self, wants_layer: bool) -> PredictorReader:
        """For one pass over a loader. With `wants_layer`, it looks for a layer if none is in use."""
        options, readout = self.conformalizer.scorer.options, self.conformalizer.readout
        return PredictorReader(without_capture(self.model), options, readout, wants_layer=wants_layer)

    def as_truth(self, targets: Any) -> Tensor:
        """Targets that the user passes, on the CPU, with their columns in order and the usual void label."""
        conformalizer = self.conformalizer
        targets = numbered(conformalizer.scorer.task.as_array(targets), conformalizer.class_names)
        check_target(targets, None)
        truth = as_tensor("The targets", in_order(targets, (conformalizer.readout.columns or {}).get("target")))
        void = conformalizer.scorer.options.void_label(self.signature.family.void_label)
        return conformalizer.scorer.task.truth_of(truth.detach().cpu(), void)

    def overview_of(self, batch: BatchOutput, call: Call) -> Overview:
        rows, task = RowOutputs(batch.output, batch.penultimate, ()), type(self.conformalizer.scorer.task)
        mask = batch.layout and self.signature.attention_mask(self.as_calibrated(call, None)[0], batch.output)
        return overview_of(rows, task, batch.layout, mask, self.signature.family.predicts_next_token)

    def tokens_of(self, call: Call) -> Tensor | None:
        """A language model's inputs, by which labels that need shifting are known."""
        if not self.conformalizer.readout.shifts_labels:
            return None
        tokens = self.signature.tokens(self.as_calibrated(call, None)[0])
        return tokens.cpu().long() if isinstance(tokens, Tensor) and tokens.ndim == 2 else None

    def precision_for(self, output: Tensor, dtypes: Sequence[torch.dtype] = ()) -> Precision:
        return precision_of(self.device, [*self._weight_types, output.dtype, *dtypes])

    def placed_on(self, device: torch.device) -> Conformalizer:
        if (key := (device, working_dtype(device))) in self._placed:
            return self._placed[key]
        placed = self.conformalizer.on(device)
        if not is_building_graph():  # tensors that are made while tracing must not be cached
            self._placed[key] = placed
        return placed

    def _result(self, batch: BatchOutput, thresholded_chunk: Callable[[Chunk | None], ThresholdedRows]) -> Any:
        if (chunks := batch.chunks()) is None:
            thresholded = thresholded_chunk(None)
            return thresholded.arranged(thresholded.result())
        fields = batch.joined((chunk, _sets_of_chunk(thresholded_chunk(chunk))) for chunk in chunks)
        return self.conformalizer.scorer.task.builder.result(*fields)

    def _thresholded(
        self,
        outputs: RowOutputs,
        draw: Draw,
        is_stale: Tensor | None,
        for_p_values: bool = False,
        dtypes: Sequence[torch.dtype] = (),
    ) -> ThresholdedRows:
        precision = self.precision_for(outputs.output, dtypes) if self._reads_precision else "float64"
        if not is_building_graph():
            self._watch.check(outputs.output, precision)
        if for_p_values and self.conformalizer.scorer.task.reads_probabilities:
            # A score past the end of the range is as extreme as any. Its set, which must be safe, holds every label.
            outputs = outputs._replace(output=outputs.output.clamp(0, 1))
        return self.placed_on(outputs.output.device).with_thresholds(outputs, draw, precision, is_stale)

    def _output_for(self, call: Call, groups: Any) -> BatchOutput:
        scorer, readout = self.conformalizer.scorer, self.conformalizer.readout
        if groups is not None or readout.needs_labels:
            self._check_arguments(call, groups)
        options, first_input = scorer.options, self.signature.first_input(call)
        output = output_of(call.run(self.model), readout, options.selectors.output, first_input)
        penultimate = None
        supplied: tuple[Tensor | None, ...] = (None,) * len(options.maps)
        if readout.layer is not None:
            if (layer_call := take_captured()) is None:
                raise RuntimeError(f"The layer {readout.layer!r} did not run, as it did in calibration.")
            layer_call = layer_call.to(output.device)
            penultimate = layer_call.on_grid() if readout.layout else layer_call.pooled(readout.pooling, output)
        if self._reads_batch:
            supplied = read_supplied(options.maps, readout.numbers_as_text, first_input, groups, output.device)
        output = output if readout.layout else scorer.task.shaped(output)
        check_features(penultimate, supplied, output.shape[0])
        return BatchOutput(output, penultimate, supplied, readout.layout)

    def as_calibrated(self, call: Call, groups: Any) -> tuple[Call, Any]:
        """Spread a dict or a graph into arguments, and turn frames into tensors, where calibration did."""
        if groups is None and not call.kwargs and len(call.args) == 1 and isinstance(call.args[0], Tensor):
            return call, None  # the usual case needs none of the checks below
        options, readout = self.conformalizer.scorer.options, self.conformalizer.readout
        if readout.spreads_mapping and len(call.args) == 1 and isinstance(call.args[0], Mapping):
            groups = call.args[0].get("groups") if groups is None and options.takes_groups else groups
            spread = self.signature.call_with(without_target(call.args[0], options.selectors, self.signature))
            call = Call(spread.args, {**spread.kwargs, **call.kwargs})
        elif len(call.args) == 1 and (named := self.signature.attributes_of(call.args[0])) is not None:
            call = Call((), {**named, **call.kwargs})
        if readout.columns is not None:
            call = call.with_columns(self.signature.names, readout.columns)
            groups = in_order(groups, readout.columns.get("groups"))
        return call.with_tensors(self.device) if readout.converts_arrays else call, groups

    def _check_arguments(self, call: Call, groups: Any) -> None:
        if groups is not None and not self.conformalizer.scorer.options.takes_groups:
            raise ValueError(
                "groups= was given, but the calibration knows of no such groups. Calibrate with Groups() "
                "among the features, as in features=['auto', Groups()], or for a selector with groups=Groups()."
            )
        if (
            self.conformalizer.readout.needs_labels
            and len(call.args) < 3
            and not any(key in call.kwargs for key in DECODER_INPUTS)
        ):
            raise ValueError(
                "The sets are for the next token of a given text, so the decoder needs that text. Pass "
                "decoder_input_ids= or labels=, as in calibration."
            )

    def _begin_draws(self, for_p_values: bool) -> Draw:
        if not self.conformalizer.scorer.task.is_randomized:
            return None
        if is_building_graph():
            return draw_in_graph
        # Several levels nest only under the same draws, so then each call starts the stream anew.
        stream = self.draws if len(self.conformalizer.levels) == 1 else copy.deepcopy(self.draws)
        self._last_draws = draws = CallDraws(stream, for_p_values, self._last_draws)
        return draws


def _sets_of_chunk(thresholded: ThresholdedRows) -> list[Tensor | None]:
    """Logits that are the model's own output are left out, so that the result need not hold a copy of them."""
    sets = thresholded.result()
    pairs = zip(sets, thresholded.arranged(sets), strict=True)
    return [None if by_row is thresholded.outputs.output else arranged for by_row, arranged in pairs]
