"""What the wrappers share: calibrating, and following the model through casts, loads and pickles."""

import os
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..._calibration.conformalizer import Conformalizer
from ..._calibration.settings.options import Options
from ..._core.checks import ImplausibleModelWarning, warn
from ..._core.devices import as_current_device, destination
from ..._core.outputs.outputs import Outputs
from ..._core.randomness import Stream, generator
from ..._core.storage import files, old_pickles
from ..._core.storage.format import PickledPredictor
from ..._core.text_tables import as_html, printable
from ..._fitting.guarantees.calibration import Calibration, headline
from ..._running.batches.calls import Call
from ..._running.calibration_pass import run_pass
from ..._running.distributed.ranks import Ranks
from ..._running.distributed.shared_pass import calibrate_together
from ..._running.model.capture import remove_pre_hook, stop_capture, without_capture
from ..._running.model.copies import eval_copy, picklable_copy, renewed_copy
from ..._running.model.layers import layer_name
from ..._running.model.modes import overrides_mode
from ..._running.model.moves import device_of, follow_conversion, follow_move
from ..._running.model.sharding import refuse_sharded
from ..._running.model.weights import fingerprint
from ..._running.predictor_reader import PredictorReader
from ..export.tracing import export
from ..serving.server import Server


class NoModel(nn.Identity):
    """Stands in for a model that is not known yet, so that a wrapper's options can be checked."""


class Predictor(nn.Module):
    model: nn.Module
    """The wrapped model, in eval mode. It shares the original's weights."""

    def __init__(self, model: nn.Module, options: Options, layer: str | nn.Module | None) -> None:
        super().__init__()
        refuse_sharded(model)
        self.model = eval_copy(model)
        self.training = False
        self._remember_source(model)
        if layer is not None and not (isinstance(layer, str) and isinstance(model, NoModel)):
            layer = layer_name(model, layer)
        self._set_up(options, layer)

    @property
    def calibration(self) -> Calibration:
        """What was fitted, and what it guarantees."""
        return server_of(self).conformalizer.summary

    @property
    def class_names(self) -> list[str] | None:
        """Those that were given, or else those of a Hugging Face model's `id2label`, once it is calibrated."""
        names = self._options.class_names if self._server is None else self._server.conformalizer.class_names
        return None if names is None else list(names)

    def calibrate(self, loader: Iterable[Any] | Outputs, *, distributed: bool = False) -> Self:
        """Fit the threshold on data that the model was not trained on. A failure keeps the old calibration.

        Args:
            loader: Batches of `(inputs, target)`, or dicts with a key such as `labels`. For tensors, arrays or data
                frames, `[(x, y)]` is a loader. The `Outputs` of `read` give the same result without running the model.
            distributed: Every rank of `torch.distributed` makes this call with its own loader. They first take rank 0's
                buffers, as DDP does before each step, and all end with the same calibration.

        Returns:
            This predictor.

        Raises:
            ValueError: The data is empty, holds NaN, or does not suit the model's output.
            TypeError: A batch or the model's output cannot be read. The message says what to pass.
        """
        ranks = Ranks.of_process_group() if distributed else None
        if ranks is not None:
            with as_current_device(device_of(self.model)):
                ranks.copy_buffers_from_first(self.model)
        served = self._current_model()
        if device_of(served).type == "meta":
            raise ValueError("The model is on the meta device, and so has no weights. Load them, and then calibrate.")
        follow_move(served)
        if ranks is None:
            result = run_pass(PredictorReader(without_capture(served), self._options, self._layer), loader)
        else:
            result = calibrate_together(ranks, without_capture(served), self._options, self._layer, loader)
        conformalizer, _, sanity_warning = result
        if sanity_warning is not None:
            warn(sanity_warning, ImplausibleModelWarning)
        self.model = served
        earlier = None if self._server is None else self._server.conformalizer
        self._install(conformalizer.after(earlier)).trust_weights()
        return self

    def forward(self, *args: Any, groups: Any = None, **kwargs: Any) -> Any:
        """A public wrapper repeats this, with the type and the words for its own result."""
        return server_of(self).serve(Call(args, kwargs), groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration and options, without the weights, for `torchconformal.load`.

        Args:
            path: A file, or an fsspec URL. It is replaced atomically.

        Raises:
            StaleCalibrationError: The weights have changed since the calibration.
        """
        server = server_of(self)
        server.check_weights(thorough=True)
        files.write(server.conformalizer.to_state(), path)

    def export(
        self, path: str | os.PathLike[str], *example_inputs: Any, float64: bool | None = None, **example_keywords: Any
    ) -> None:
        """Write the model and its calibration as one graph, for any batch size, once it has been checked.

        The whole graph is checked on the example, and the part after the model on extreme, tied and borderline outputs
        too. The outputs are named as the fields of the result. `alpha`, `guarantee`, `class_names` and the ids of any
        `groups` are stored as metadata. The example is not stored, and autocast has no effect. A model of over 2 GB
        gets a second ONNX file for its weights.

        Args:
            path: A file or an fsspec URL that ends in `.onnx`, or in `.pt2` for `torch.export.load`. It is replaced
                atomically.
            *example_inputs: A batch, as `forward` takes it.
            float64: True by default. False keeps float64 out of the part after the model, for runtimes that lack it. If
                the model's `forward` has an argument of this name, it goes to the model instead.
            **example_keywords: Any keywords that `forward` needs, such as `attention_mask` or `groups`.

        Raises:
            ModuleNotFoundError: ONNX needs the extra `onnx`.
            ValueError: The example is empty or cannot stand for other sizes, or ONNX is asked to hold bfloat16.
            RuntimeError: The graph gives another result than the predictor. Nothing is written then.

        Examples:
            >>> import tempfile, torch, torchconformal as tc
            >>> model, x = torch.nn.Linear(4, 1), torch.randn(50, 4)
            >>> predictor = tc.ConformalRegressor(model).calibrate([(x, model(x).detach() + torch.randn(50, 1))])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     predictor.export(f"{folder}/predictor.pt2", x[:2])
        """
        server = server_of(self)
        if float64 is not None and "float64" in server.signature.names:
            example_keywords, float64 = {**example_keywords, "float64": float64}, None
        export(self, server, path, Call(example_inputs, example_keywords), float64 is None or bool(float64))

    def train(self, mode: bool = True) -> Self:
        """The model stays in eval mode, in which it was calibrated."""
        self.training = mode
        return self

    def __repr__(self) -> str:
        """Without the model's layers, which `predictor.model` prints."""
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return as_html(self._lines(), (), ())

    def _lines(self) -> list[str]:
        options = (
            self._options if self._server is None else self._options.at(self._server.conformalizer.levels[0].alpha)
        )
        title = f"{type(self).__name__}({', '.join([type(self.model).__name__, *options.in_words()])})"
        if self._server is None:
            return [printable(title), "Not calibrated yet: call .calibrate(loader)."]
        return [printable(title), headline(self.calibration), "For the whole guarantee, print .calibration."]

    def _set_up(self, options: Options, layer: str | None) -> None:
        self._options, self._layer = options, layer
        self._draws = generator(options.threshold.seed, Stream.SERVED_SCORES)
        self._server: Server | None = None
        if _after_load not in self._load_state_dict_post_hooks.values():
            self.register_load_state_dict_post_hook(_after_load)  # type: ignore[no-untyped-call]

    def _copied(self, conformalizer: Conformalizer | None = None) -> Self:
        """It shares the weights, and a later `calibrate` does not reach it."""
        server = server_of(self)
        server.check_weights()
        other, source = type(self).__new__(type(self)), vars(self)["_source"]
        Predictor.__init__(other, self.model if source is None else source, self._options, self._layer)
        served = server.conformalizer
        other._install(conformalizer or served.at(served.levels[0].alpha)).trust_weights()
        return other

    def _remember_source(self, model: nn.Module) -> None:
        """A model's own `eval()` may derive values from the weights, which new weights make out of date."""
        vars(self)["_source"] = model if overrides_mode(model) else None  # not registered as a submodule

    def _current_model(self) -> nn.Module:
        source = vars(self)["_source"]
        return self.model if source is None else renewed_copy(source, self.model)

    def _install(self, conformalizer: Conformalizer) -> Server:
        self._server = Server(self.model, conformalizer, self._draws)
        return self._server

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move or a cast. The head keeps its precision, and accepts the cast weights."""
        server = self._server
        is_cast = any(fn(tensor).dtype != tensor.dtype for tensor in _empty_like_each_type(self.model))
        was_fresh = server is not None and server.is_fresh(thorough=is_cast)
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        follow_conversion(self.model, fn)
        if server is not None:
            server.move_to(destination(fn, server.device))
            if was_fresh and server.device.type == "meta":
                server.trust_weights()
            elif was_fresh and is_cast:
                self._install(server.conformalizer.accepting(fingerprint(self.model))).trust_weights()
            else:
                server.is_fresh()  # so that the guard samples the weights on their new device
        return self

    # State dicts and pickles

    def get_extra_state(self) -> Tensor:
        return files.pack({} if self._server is None else self._server.conformalizer.to_state())

    def set_extra_state(self, state: Tensor) -> None:
        """The weights load after this, so it is `_after_load` that checks them."""
        stored = files.unpack(state)
        if stored:
            self._install(Conformalizer.from_state(stored, self._options))
        else:
            self._server = None

    def __getstate__(self) -> dict[str, Any]:
        """The model and the stored format. Nothing private is named, so our modules are free to change."""
        conformalizer = None if self._server is None else self._server.conformalizer
        pickled: PickledPredictor = {
            "options": self._options.describe(),
            "layer": self._layer,
            "calibration": None if conformalizer is None else self.get_extra_state(),
            "draws": [stream and stream.bit_generator.state for stream in self._streams()],
        }
        model = picklable_copy(self.model)
        stop_capture(model)
        hooks = OrderedDict(item for item in self._load_state_dict_post_hooks.items() if item[1] is not _after_load)
        own = ("_options", "_layer", "_draws", "_server", "_source")
        inherited = super().__getstate__()  # type: ignore[no-untyped-call]
        state = {name: value for name, value in inherited.items() if name not in own}
        modules = {**self._modules, "model": model}
        return {**state, "_modules": modules, "_load_state_dict_post_hooks": hooks, "pickled": pickled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickled: PickledPredictor = state.pop("pickled", None) or old_pickles.take_predictor(state)
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self.model = eval_copy(self.model)
        remove_pre_hook(self.model, old_pickles.is_removed)
        follow_move(self.model)  # as `map_location` may have made
        self._remember_source(self.model)
        self._set_up(Options.from_state(pickled["options"]), pickled["layer"])
        if (stored := pickled["calibration"]) is not None:
            stored = files.unpack(stored) if isinstance(stored, Tensor) else stored
            self._install(Conformalizer.from_state(stored, self._options)).trust_weights_if_calibrated()
        for stream, position in zip(self._streams(), pickled["draws"], strict=True):
            if stream is not None:
                stream.bit_generator.state = position

    def _streams(self) -> list[np.random.Generator | None]:
        return [
            self._draws,
            *(rule.draws for rule in (self._server.conformalizer.levels[0].rules if self._server else ())),
        ]


def server_of(predictor: Predictor) -> Server:
    if predictor._server is None:
        raise RuntimeError("This predictor is not calibrated. Call predictor.calibrate(loader) first.")
    return predictor._server


def _after_load(predictor: Predictor, incompatible_keys: object) -> None:
    server, predictor.model = predictor._server, predictor._current_model()
    if server is not None:
        if server.model is not predictor.model:
            server = predictor._install(server.conformalizer)
        server.trust_weights_if_calibrated()


def _empty_like_each_type(model: nn.Module) -> list[Tensor]:
    tensors = {tensor.dtype: tensor for tensor in (*model.parameters(), *model.buffers())}
    return [torch.empty(0, dtype=dtype, device=tensor.device) for dtype, tensor in tensors.items()]
