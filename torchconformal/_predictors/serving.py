"""Serve one calibration: check the weights, run the model, and build the sets."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._calibration.finished import FinishedCalibration
from .._calibration.reader import read_supplied
from .._calibration.records import ModelView
from .._devices import is_building_graph
from .._model.batches import Call, Signature
from .._model.capture import start_capture, stop_capture, take_captured
from .._model.copies import device_of
from .._model.layers import find_layer
from .._model.outputs import output_tensor
from .._model.weights import STALE, StaleCalibrationError, WeightGuard, fingerprint
from .._randomness import fresh_uniform
from .._tasks.base import Sets


class Server:
    """It refuses to serve until `trust_weights` has tied the calibration to the model's present weights."""

    def __init__(self, model: nn.Module, calibration: FinishedCalibration, draws: np.random.Generator) -> None:
        self.model, self.calibration, self.draws = model, calibration, draws
        self._signature = Signature.of(model)
        self._guard: WeightGuard | None = None
        self.move_to(device_of(model))

    def move_to(self, device: torch.device) -> None:
        self.device, self._placed = device, self.calibration.on(device)

    def trust_weights(self) -> None:
        """For a caller who knows that the calibration is theirs."""
        layer = None if self.calibration.layer is None else find_layer(self.model, self.calibration.layer)
        stop_capture(self.model)
        if layer is not None:
            start_capture(layer)
        self.move_to(device_of(self.model))
        self._guard = WeightGuard(self.model, self.calibration.weights)

    def trust_weights_if_calibrated(self) -> None:
        if fingerprint(self.model) in self.calibration.weights:
            self.trust_weights()

    def is_fresh(self, thorough: bool = False) -> bool:
        return self._guard is not None and self._guard.is_fresh(thorough)

    def check_weights(self, thorough: bool = False) -> None:
        if self._guard is None:
            raise StaleCalibrationError(STALE)
        self._guard.check(thorough)

    def serve(self, call: Call, groups: Any) -> Sets:
        self.check_weights()
        options, layer = self.calibration.encoder.options, self.calibration.layer
        if groups is not None and not options.takes_groups:
            raise ValueError(
                "groups= was given, but the calibration knows of no such groups. Calibrate with Groups() "
                "among the features, as in features=['auto', Groups()]."
            )
        with torch.no_grad():
            output = output_tensor(self.model(*call.args, **call.kwargs))
            penultimate = None if layer is None else take_captured()
            if layer is not None and penultimate is None:
                raise RuntimeError(f"The layer {layer!r} did not run, as it did in calibration.")
            supplied = read_supplied(options, self._signature.first_input(call), groups)
            supplied = tuple([None if column is None else column.to(output.device) for column in supplied])
            return self.predict(ModelView(output, penultimate, supplied))

    def predict(self, seen: ModelView) -> Sets:
        """The sets for outputs that are at hand, on any device."""
        device = seen.output.device
        calibration = self._placed if device == self.device else self.calibration.on(device)
        seen = seen._replace(output=calibration.encoder.task.shaped(seen.output))
        seen.check(seen.output.shape[0])
        return calibration.predict(seen, self._draw)

    def _draw(self, logits: Tensor) -> Tensor:
        if is_building_graph():  # a graph can only draw from its runtime's generator
            return torch.rand_like(logits[:, :1], dtype=torch.float32).to(logits.dtype)
        return fresh_uniform(self.draws, logits.topk(2).values.diff()[:, 0])[:, None]
