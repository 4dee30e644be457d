"""Run a sharded model on all ranks at once, though not all of them have a batch for it."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

from torch import nn

from ..._calibration.settings.options import Options
from ..._core.devices import CPU
from ..._core.outputs.records import Readout
from ..._core.randomness import preserved_random_state
from ..._core.thinning import SeedsByContent
from ..batches.calls import Call
from ..batches.compare_calls import snapshot
from ..model.copies import isolated_copy
from ..model.layers import LayerCalls
from ..model.moves import device_of
from ..model.sharding import is_sharded, recover
from ..predictor_reader import PredictorReader
from .ranks import Ranks


class LockstepReader(PredictorReader):
    """Each forward pass of a sharded model needs every rank. So the ranks meet before it, and one that has failed or
    run out of batches runs another's input, and discards the result. For any other model they do not meet.
    """

    def __init__(
        self,
        ranks: Ranks,
        model: nn.Module,
        options: Options,
        known: Readout | str | None,
        context: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        super().__init__(model, options, known, context)
        self.ranks, self._must_meet = ranks, is_sharded(model)
        self.seeds = SeedsByContent(options.threshold.seed, ranks.rank)

    def run(self, model: nn.Module, call: Call) -> tuple[Any, LayerCalls]:
        """Call this inside `in_lockstep`."""
        self._meet(call)
        return self._run(model, call)

    @contextmanager
    def in_lockstep(self, meanwhile: Callable[[], None] = lambda: None) -> Iterator[None]:
        """All ranks enter this, and none leaves while another still runs the model."""
        try:
            yield
        except Exception:
            self._follow(meanwhile)
            raise
        self._follow(meanwhile)

    def _follow(self, meanwhile: Callable[[], None]) -> None:
        copy = None
        while (call := self._meet(None)) is not None:
            copy, device = isolated_copy(self.model) if copy is None else copy, device_of(self.model)
            with suppress(Exception), preserved_random_state(device):  # the input's owner gets the same error
                self._run(copy, call.to(device))
            meanwhile()

    def _meet(self, call: Call | None) -> Call | None:
        """The input to run, or None if no rank has one."""
        has_input = self.ranks.share(call is not None) if self._must_meet else []
        if all(has_input) or not any(has_input):
            return call
        lender = has_input.index(True)
        is_lender = self.ranks.rank == lender  # it sends a copy, since some batches move in place
        lent = self.ranks.gather(lambda: pickle.dumps(snapshot(call).to(CPU)) if call and is_lender else b"")
        return call or pickle.loads(lent[lender])

    def _run(self, model: nn.Module, call: Call) -> tuple[Any, LayerCalls]:
        try:
            return super().run(model, call)
        except Exception:
            recover(model)
            raise
