"""Keep the latest calibration, and hand it out only for the weights that it was made for."""

from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from torch import nn

from .._api.predictors.base import Predictor, server_of
from .._api.predictors.registry import wrap
from .._api.serving.server import Server
from .._calibration.conformalizer import Conformalizer
from .._calibration.settings.options import Options
from .._core.checks import describe_error, warn
from .._core.randomness import Stream, generator
from .._core.storage import files
from .._core.storage.format import CALLBACK_FORMAT, StoredCallback
from .._running.model.layers import find_layer
from .._running.model.moves import device_of
from .._running.model.sharding import is_sharded, refuse_sharded, reshard
from .._running.model.snapshots import WeightSnapshot
from .._running.model.weights import StaleCalibrationError, fingerprint
from .checkpoints import Handoff, live_modules

NEVER = "nothing has been calibrated yet."
CHANGED = "the weights have changed since the last calibration."


class CallbackState:
    def __init__(self, options: Options, handoff: Handoff) -> None:
        self.options = options
        self.build: Callable[[nn.Module], Predictor] | None = None  # the user's `wrapper`, with its keywords
        self.module: nn.Module | None = None  # the LightningModule
        self.path = ""  # of the served model within it
        self.name = "conformal"
        self.conformalizer: Conformalizer | None = None
        self.failure: str | None = None
        self.step_alters_inputs: bool | None = None  # None until a validation step has been recorded
        self.handoff = handoff
        self.class_name = ""
        self._wrapped_modules: list[nn.Module] = []
        self._predictor: Predictor | None = None
        self._handed_out: WeakSet[nn.Module] = WeakSet()
        self._snapshot: tuple[str, int, WeightSnapshot] | None = None

    @property
    def model(self) -> nn.Module:
        assert self.module is not None
        return find_layer(self.module, self.path)

    def attach(self, module: nn.Module, path: str) -> None:
        if module is not self.module:
            self._predictor = self._snapshot = None
        self.module, self.path, self.class_name = module, path, type(module).__qualname__
        self.unregister_predictors()

    def unregister_predictors(self) -> list[str]:
        """`self.sets = callback.predictor` makes the predictor a part of the model that it serves.

        The model would then seem changed, and its checkpoints would not load. So it becomes a plain attribute.
        Returns the prefixes that it had in a state dict.
        """
        if self.module is None or self.path:
            return []
        names = [name for name, part in self.module._modules.items() if part in self._handed_out]
        vars(self.module).update({name: self.module._modules.pop(name) for name in names})
        return [f"{name}." for name in names]

    def keep(self, conformalizer: Conformalizer | None) -> None:
        self.conformalizer, self.failure, self._predictor = conformalizer, None, None

    def note_failure(self, error: Exception) -> None:
        """The last good calibration stays, and is served for as long as its weights do."""
        self.failure = f"the last calibration failed. {describe_error(error)}"
        warn(f"Calibration failed, and training goes on. {describe_error(error)}")

    def serves(self, fingerprint: str) -> bool:
        return self.conformalizer is not None and fingerprint in self.conformalizer.fingerprints

    def note_fingerprint(self, fingerprint: str, step: int) -> None:
        """That of the live model at this optimizer step."""
        self._snapshot = fingerprint, step, WeightSnapshot(self.model)

    def serves_live_weights(self, step: int) -> bool:
        """By the noted fingerprint, if nothing suggests a change since. Hashing a large model takes many seconds."""
        if self._snapshot is None:
            return False
        noted, noted_step, snapshot = self._snapshot
        reshard(self.model)
        return step == noted_step and snapshot.matches() and self.serves(noted)

    def predictor(self) -> Predictor:
        self.receive()
        self.unregister_predictors()
        if self._predictor is not None and self._is_current(self._predictor):
            return self._predictor
        if self.module is not None:
            refuse_sharded(self.model)
        elif self.conformalizer is not None:
            self.module = next(filter(self._holds_the_weights, live_modules(self.class_name)), None)
        conformalizer = self._checked()
        self._predictor, self._wrapped_modules = wrap(self.model, conformalizer, self.build), list(self.model.modules())
        self._handed_out.add(self._predictor)
        return self._predictor

    def server(self) -> Server:
        """For turning the model's outputs into sets. A sharded model can have this, though it has no predictor."""
        if not is_sharded(self.model):
            return server_of(self.predictor())
        return Server(self.model, self._checked(), generator(self.options.threshold.seed, Stream.SERVED_SCORES))

    def stored(self, fingerprint: str | None = None) -> StoredCallback:
        """With a `fingerprint`, the calibration is left out unless it is for those weights.

        The state is never empty: Lightning would skip it on loading, and leave an old calibration in place.
        """
        conformalizer = self.conformalizer if fingerprint is None or self.serves(fingerprint) else None
        return {
            "format": CALLBACK_FORMAT,
            "name": self.name,
            "submodule": self.path,
            "calibration": None if conformalizer is None else conformalizer.to_state(),
            "reason": self._reason() if conformalizer is None else self.failure,
            "step_alters_inputs": self.step_alters_inputs,  # a resumed run has no sanity check to find out
        }

    def restore(self, state: Any) -> None:
        conformalizer = state["calibration"]
        self.keep(None if conformalizer is None else Conformalizer.from_state(conformalizer, self.options))
        self.path, self.failure = state["submodule"], state["reason"]
        if state["step_alters_inputs"] is not None:
            self.step_alters_inputs = state["step_alters_inputs"]

    def send(self, trainer: Any) -> None:
        if self.handoff.is_in_worker and trainer.local_rank == 0:
            files.write({**self.stored(), "class": self.class_name}, self.handoff.path)

    def receive(self) -> None:
        state = self.handoff.receive()
        if state is not None:
            self.restore(state)
            self.module, self.name, self.class_name = None, state["name"], state["class"]

    def _checked(self) -> Conformalizer:
        if self.conformalizer is None or self.module is None or not self._holds_the_weights(self.module):
            raise StaleCalibrationError(
                f"There is no calibration for the module's weights: {self._reason()} Run trainer.fit or "
                "trainer.validate with this callback, or use torchconformal.load(checkpoint, model)."
            )
        return self.conformalizer

    def _is_current(self, predictor: Predictor) -> bool:
        server = server_of(predictor)
        is_in_place = server.device == device_of(self.model)
        return is_in_place and list(self.model.modules()) == self._wrapped_modules and server.is_fresh()

    def _holds_the_weights(self, module: nn.Module) -> bool:
        return self.serves(fingerprint(find_layer(module, self.path)))

    def _reason(self) -> str:
        parts = self.model.named_modules() if self.module is not None and self.conformalizer is not None else ()
        if name := next((name for name, part in parts if isinstance(part, Predictor)), None):
            return f"self.{name} holds a predictor, which counts among them. Keep it in a plain list or dict instead."
        return self.failure or (NEVER if self.conformalizer is None else CHANGED)
