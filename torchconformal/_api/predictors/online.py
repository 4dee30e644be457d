"""The online predictor: it gives `_monitoring/online` a model, a lock and files."""

import copy
import os
import threading
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._calibration.conformalizer import Conformalizer
from ..._core.checks import warn
from ..._core.columns import map_columns
from ..._core.convert.identifiers import Keys
from ..._core.devices import is_building_graph
from ..._core.outputs.outputs import Outputs
from ..._core.outputs.records import Selector, check_selector
from ..._core.storage import files
from ..._core.storage.format import ONLINE_FORMAT, VERSION, StoredOnline, checked_online
from ..._core.text_tables import as_html
from ..._fitting.guarantees.calibration import Calibration
from ..._monitoring.online.backtest import Backtest
from ..._monitoring.online.state import OnlineState
from ..._monitoring.online.waiting import MAX_BYTES, MAX_ROWS
from ..._running.batches.calls import Call
from ..._running.batches.selectors import apply_selector
from ..serving.server import Server
from .base import Predictor, server_of


class OnlinePredictor(nn.Module):
    """Keeps coverage, or a selector's limit, under drift, by learning from the truth. `predictor.online()` makes one.

    Calls from several threads are safe. The state lives on the CPU, and the module cannot be exported or compiled.

    Args:
        predictor: A calibrated one to start from.
        recenter: A regressor's intervals and predictions also move to follow the recent errors.
    """

    def __init__(self, predictor: Predictor, recenter: bool = True) -> None:
        super().__init__()
        self.training, self._lock = False, threading.Lock()
        self._predictor = predictor._copied()
        self._state = OnlineState(self._server.conformalizer, bool(recenter))

    @property
    def alpha(self) -> float:
        """The share of misses allowed, or a selector's limit."""
        return self._state.adapter.alpha

    @property
    def guarantee(self) -> str:
        """What is promised in the long run, and what is not. It replaces the calibration's."""
        return self._state.adapter.guarantee(self._predictor.calibration)

    @property
    def calibration(self) -> Calibration:
        """The calibration that it started from, with the online guarantee."""
        start = self._predictor.calibration
        # The online bound makes none of the calibration's assumptions.
        return replace(start, guarantee=self.guarantee, claims=self._state.adapter.claims(start), failed_assumptions=())

    @property
    def status(self) -> Any:
        """How it has done: an `OnlineStatus`, or for a selector an `OnlineDecisionStatus`."""
        with self._lock:
            status, recent = (
                self._state.tally.status(self.alpha, len(self._state.waiting)),
                copy.copy(self._state.recent),
            )
        return self._state.adapter.status(replace(status, shift=recent.hint()))

    def forward(self, *args: Any, sample_ids: Any = None, series: Any = None, groups: Any = None, **kwargs: Any) -> Any:
        """The predictor's sets, intervals or decisions, adapted. It remembers what each row was served, for `update`.

        Args:
            *args: The model's own arguments.
            sample_ids: A number, string, time or tuple of those for each row whose truth may come after the next call.
                They must differ between all waiting rows. Up to a million rows or 2 GiB may wait, and then the oldest
                are dropped, with a warning.
            series: The series of each row, or one for all. Each adapts on its own.
            groups: Each input's group, if `Groups()` is among the features.
            **kwargs: The model's own keywords.

        Returns:
            The predictor's kind of result.

        Raises:
            ValueError: One of the ids is waiting already.
        """
        if is_building_graph():
            raise RuntimeError(
                "An online predictor keeps a state, so it cannot be compiled or exported. Its model can."
            )
        ids = None if sample_ids is None else Keys.of("sample_ids", sample_ids)
        names = None if series is None else Keys.of("series", series, may_be_shared=True)
        server, call = self._server, Call(args, kwargs)
        with torch.no_grad():
            output, thresholded_chunk = server.run(call, groups)
            overview = server.overview_of(output, call)
            batch = self._state.adapter.begin(thresholded_chunk(None), server.tokens_of(call))
        unfamiliar = batch.thresholded.is_unfamiliar()
        with self._lock:
            sets, dropped = self._state.serve(batch, ids, names, unfamiliar)
            self._state.recent.add(overview)
        if dropped:
            warn(
                f"More than {MAX_ROWS:,} rows or {MAX_BYTES >> 30} GiB were waiting for their truth, so the oldest "
                "were dropped, and will not be learned from. Give sample_ids only to rows whose truth will come."
            )
        return batch.thresholded.arranged(sets)

    def update(self, targets: Any, sample_ids: Any = None) -> None:
        """Give the truth of some rows. An error changes nothing.

        A target that was given before counts once, until 1,000 rows after its row is complete. A different value for it
        gets a warning, and the first stands. Of a large row, only about 256 entries are compared for that.

        Args:
            targets: As in calibration. NaN, or the ignored label, means "not yet". For a ranker only NaN does, and a
                negative index is a miss.
            sample_ids: Those of the rows. By default the rows are those of the last call: among threads, this thread's
                own if that has had no update. Only the latest of all is saved.

        Raises:
            ValueError: The targets do not fit the rows, or an id is unknown. Once rows have been dropped to make room,
                an unknown id gets only a warning.
        """
        ids, truth = None if sample_ids is None else Keys.of("sample_ids", sample_ids), self._server.as_truth(targets)
        with self._lock:
            warnings = self._state.update(truth, ids)
        for message in warnings:
            warn(message)

    def forget(self, series: Any) -> None:
        """Drop all that one series, or each in a list, has learned, and its waiting rows. It may then start anew.

        Args:
            series: An id as `forward` takes it, or a list of them. One that is not known is passed over.
        """
        names = Keys.of("series", series)
        with self._lock:
            self._state.forget(names)

    def replay(
        self, loader: Iterable[Any] | Outputs, delay: Any = 1, every: int = 1, *, series: Selector | None = None
    ) -> Any:
        """A backtest, on a copy: what each row of the loader would have been served, as one result on the CPU.

        Row `t`, from 0, is served knowing the truth of the rows up to `t - t % every - delay`.

        Args:
            loader: Batches as `calibrate` takes them, in the order of time, or their `Outputs`.
            delay: How many rows later a truth is known. It may broadcast to one row of targets, as `1 +
                torch.arange(horizon)` does for a forecast.
            every: Truth is handed in only once in this many rows.
            series: Picks each row's series from a batch: an index, a key, an attribute, or a function.

        Returns:
            The sets, intervals or decisions of all rows.
        """
        if series is not None and isinstance(loader, Outputs):
            raise ValueError(
                "series= picks from the batches, which Outputs do not keep. Pass the loader in their place."
            )
        self._server.check_weights()
        selector, server = check_selector("series", series), copy.copy(self._server)
        with self._lock:
            backtest, server.draws = Backtest(self._state, delay, every), copy.deepcopy(server.draws)
        reader, results = server.reader(wants_layer=False), list[Any]()
        with closing(reader.outputs_from(loader, "Replaying")) as stream:
            for outputs, inputs in stream:
                (columns,), picked = outputs.batches, None
                if selector is not None and inputs is not None:
                    picked = Keys.of("series", apply_selector("series", selector, inputs.raw), may_be_shared=True)
                tokens = columns.tokens if server.conformalizer.readout.shifts_labels else None
                with torch.no_grad():
                    thresholded = server.threshold_samples(reader.row_outputs(outputs))
                    batch = self._state.adapter.begin(thresholded, None if tokens is None else tokens.cpu().long())
                truth = server.as_truth(columns.target)
                sets = backtest.serve(
                    batch, truth[:, 0] if outputs.source.has_flat_targets and len(truth[0]) == 1 else truth, picked
                )
                results.append(map_columns(Tensor.cpu, thresholded.arranged(sets)))
                if results[-1][0].shape[1:] != results[0][0].shape[1:] and not self._state.adapter.task.has_lists:
                    raise ValueError("replay returns one result, so pad all batches to one length, or to one size.")
        if not results:
            raise ValueError("There is nothing to replay: the loader is empty or used up.")
        if (message := backtest.warning()) is not None:
            warn(message)
        return server.conformalizer.scorer.task.builder.joined(results)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration and the whole state, without the weights, for `torchconformal.load`.

        It is atomic, and other threads can go on serving. It also works once the model's weights have changed: the
        file is still for those that were calibrated.

        Args:
            path: A file, or an fsspec URL. It is replaced atomically.
        """
        files.write(self._to_state(), path)

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return as_html(self._lines(), (), ())

    def _lines(self) -> list[str]:
        return [f"OnlinePredictor of {repr(self._predictor).splitlines()[0]}", *str(self.status).splitlines()]

    def get_extra_state(self) -> Tensor:
        return files.pack(self._to_state())

    def set_extra_state(self, state: Tensor) -> None:
        stored = checked_online(files.unpack(state))
        restore(self, stored, Conformalizer.from_state(stored["calibration"], self._predictor._options))

    def __getstate__(self) -> dict[str, Any]:
        inherited = super().__getstate__()  # type: ignore[no-untyped-call]
        state = {name: value for name, value in inherited.items() if name not in ("_lock", "_state")}
        return {**state, "stored": self.get_extra_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("stored")
        super().__setstate__({**state, "_lock": threading.Lock()})  # type: ignore[no-untyped-call]
        self.set_extra_state(stored)

    @property
    def _server(self) -> Server:
        return server_of(self._predictor)

    def _to_state(self) -> StoredOnline:
        server = self._server
        with self._lock:
            learned, draws = self._state.snapshot(), dict(server.draws.bit_generator.state)
        calibration = server.conformalizer.to_state()
        return {
            "format": ONLINE_FORMAT,
            "version": VERSION,
            "calibration": calibration,
            "state": learned(),
            "draws": draws,
        }


def server_of_online(online: OnlinePredictor) -> Server:
    return online._server


def restore(online: OnlinePredictor, stored: StoredOnline, conformalizer: Conformalizer) -> OnlinePredictor:
    state = OnlineState.from_state(conformalizer, stored["state"])
    with online._lock:
        online._state, online._predictor._draws.bit_generator.state = state, stored["draws"]
    return online
