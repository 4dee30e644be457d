"""What the two wrappers share: calibrating, serving, and following the model through casts and loads."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._devices import destination, is_building_graph
from .._randomness import Stream, fresh_uniform, generator, preserved_random_state
from .._thresholds.calibration import Calibration
from . import storage
from .batches import Batch, Call, Signature
from .collector import Collector
from .fitted import Fitted, fit
from .layers import find_layer, layer_name, take_tapped, tap, untap
from .observer import Observer, Rows, check_lengths, output_tensor, read_supplied
from .options import Options
from .results import Intervals, LabelSets
from .shadow import device_of, follow_conversion, shadow
from .weights import STALE, StaleCalibrationError, WeightGuard, fingerprint

# Quick work shows no progress bar.
PROGRESS_DELAY_SECONDS = 2


class Predictor(nn.Module):
    def __init__(self, model: nn.Module, options: Options, layer: str | nn.Module | None) -> None:
        super().__init__()
        self.model = shadow(model)
        self._signature = Signature.of(self.model)
        self._layer = None if layer is None else layer_name(model, layer)
        self._fitted: Fitted | None = None
        self._guard: WeightGuard | None = None
        self._configure(options)
        self.training = False
        self.register_load_state_dict_post_hook(_after_load)  # type: ignore[no-untyped-call]

    @property
    def alpha(self) -> float:
        return self._options.threshold.alpha

    @property
    def calibration(self) -> Calibration:
        """What was fitted, and what it guarantees."""
        return self._calibrated().calibration

    def calibrate(self, loader: Iterable[Any]) -> Self:
        """Fit the threshold on batches that the model was not trained on. A failure changes nothing."""
        model = shadow(self.model)
        untap(model)
        observer, collector = Observer(model, self._options, self._layer), Collector(self._options)
        for rows, _ in observe(model, observer, loader, "Calibrating"):
            collector.add(rows)
        fitted, _ = fit(*collector.finish(), observer.layer, fingerprint(model))
        self._install(fitted)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration and options, without the weights, for `torchconformal.load`."""
        storage.write(self._fresh(thorough=True).to_state(), path)

    def train(self, mode: bool = True) -> Self:
        """The model stays in eval mode, in which it was calibrated."""
        self.training = mode
        return self

    def extra_repr(self) -> str:
        return f"alpha={self.alpha:g}, score={self._options.score}, calibrated={self._fitted is not None}"

    def _configure(self, options: Options) -> None:
        self._options = options
        self._draws = generator(options.threshold.seed, Stream.SERVED_SCORES)

    def _serve(self, call: Call, groups: Any) -> Any:
        fitted = self._fresh()
        if groups is not None and not self._options.takes_groups:
            raise ValueError(
                "groups= was given, but the calibration knows of no such groups. Calibrate with Groups() "
                "among the features, as in features=['auto', Groups()]."
            )
        with torch.no_grad():
            rows = {"output": output_tensor(self.model(*call.args, **call.kwargs))}
            if fitted.layer is not None:
                penultimate = take_tapped()
                if penultimate is None:
                    raise RuntimeError(f"The layer {fitted.layer!r} did not run, as it did in calibration.")
                rows["penultimate"] = penultimate
            device = rows["output"].device
            supplied = read_supplied(self._options, self._signature.first_input(call), groups)
            rows |= {name: column.to(device) for name, column in supplied.items()}
            return self._predict(rows)

    def _predict(self, rows: Rows) -> LabelSets | Intervals:
        fitted = self._calibrated().on(rows["output"].device)
        rows = {**rows, "output": fitted.encoder.shaped(rows["output"])}
        check_lengths(rows, rows["output"].shape[0])
        return fitted.predict(rows, self._draw)

    def _draw(self, logits: Tensor) -> Tensor:
        if is_building_graph():  # a graph can only draw from its runtime's generator
            return torch.rand_like(logits[:, :1], dtype=torch.float32).to(logits.dtype)
        return fresh_uniform(self._draws, logits.topk(2).values.diff()[:, 0])[:, None]

    def _calibrated(self) -> Fitted:
        if self._fitted is None:
            raise RuntimeError("This predictor is not calibrated. Call predictor.calibrate(loader) first.")
        return self._fitted

    def _is_fresh(self, thorough: bool = False) -> bool:
        return self._guard is not None and self._guard.is_fresh(thorough)

    def _fresh(self, thorough: bool = False) -> Fitted:
        fitted = self._calibrated()
        if self._guard is None:
            raise StaleCalibrationError(STALE)
        self._guard.check(thorough)
        return fitted

    def _install(self, fitted: Fitted) -> None:
        """Serve `fitted`, whose fingerprint the caller has checked against the weights."""
        layer = None if fitted.layer is None else find_layer(self.model, fitted.layer)
        untap(self.model)
        if layer is not None:
            tap(layer)
        self._fitted = fitted.on(device_of(self.model))
        self._guard = WeightGuard(self.model, fitted.weights)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move or a cast. The head keeps its precision, and accepts the cast weights."""
        is_cast = any(fn(tensor).dtype != tensor.dtype for tensor in _empty_like_each_type(self.model))
        was_fresh = self._is_fresh(thorough=is_cast)
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        follow_conversion(self.model, fn)
        if self._fitted is not None:
            self._fitted = self._fitted.on(destination(fn, self._fitted.device))
            if was_fresh and self._fitted.device.type == "meta":
                self._install(self._fitted)
            elif was_fresh and is_cast:
                self._install(self._fitted.accepting(fingerprint(self.model)))
            else:
                self._is_fresh()  # the guard takes note of the new device
        return self

    def get_extra_state(self) -> Tensor:
        return storage.pack({} if self._fitted is None else self._fitted.to_state())

    def set_extra_state(self, state: Tensor) -> None:
        stored = storage.unpack(state)
        self._fitted = Fitted.from_state(stored, self._options) if stored else None
        self._guard = None  # until the weights, which load after this, are in


def observe(model: nn.Module, observer: Observer, loader: Iterable[Any], label: str) -> Iterator[tuple[Rows, Batch]]:
    """Run the model over a loader, and yield each batch with its rows."""
    if isinstance(loader, Tensor) or (isinstance(loader, tuple) and all(map(torch.is_tensor, loader)) and loader):
        raise TypeError("Expected an iterable of batches, got tensors. For tensors x and y, pass [(x, y)].")
    device = device_of(model)
    with preserved_random_state(device):
        for index, raw in enumerate(tqdm(loader, desc=label, delay=PROGRESS_DELAY_SECONDS, leave=False)):
            batch = observer.split(raw)
            if len(batch.target):
                batch = batch._replace(call=batch.call.to(device))
                yield observer.rows(model, batch, *observer.run(model, batch.call), index), batch


def _after_load(predictor: Predictor, incompatible_keys: object) -> None:
    if predictor._fitted is not None and fingerprint(predictor.model) in predictor._fitted.weights:
        predictor._install(predictor._fitted)


def _empty_like_each_type(model: nn.Module) -> list[Tensor]:
    tensors = {tensor.dtype: tensor for tensor in (*model.parameters(), *model.buffers())}
    return [torch.empty(0, dtype=dtype, device=tensor.device) for dtype, tensor in tensors.items()]
