"""`Monitor`: it gives `_monitoring/monitor` a predictor, a lock and files."""

import copy
import os
import threading
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import check_probability, warn
from .._core.columns import concatenate
from .._core.devices import cpu_by_default
from .._core.outputs.outputs import Outputs
from .._core.randomness import Stream
from .._core.storage import files
from .._core.storage.format import MONITOR_FORMAT, VERSION, StoredMonitor, checked_monitor
from .._core.storage.storable import State
from .._monitoring.figures import monitor_history
from .._monitoring.monitor.state import MonitorState, Watched
from .._monitoring.monitor.status import MonitorStatus, guarantee_of, status_of
from .fresh_data import has_seen, judge_all
from .new_inputs import read_inputs, reference_of
from .predictors.base import Predictor, server_of
from .predictors.online import OnlinePredictor
from .serving.server import Server

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

REUSED = "These samples calibrated or trained the predictor, so they make it look better than it is. Label new ones."


class Monitor:
    """Watches a live predictor's inputs and its promise, with one budget of false alarms for its whole life.

    It keeps the calibration that the predictor has now: after calibrating again, start a new one. Threads may share it.

    Args:
        predictor: Any calibrated one, also from `load`. Of an online predictor, and of probabilities or
            distributions, only the inputs are watched.
        false_alarm: The most that the chance of ever raising an alarm may be, while the inputs are like the
            calibration's and the true rate of misses or errors is within `status.rate_bound`.

    Raises:
        ValueError: The calibration is from an earlier release, which stored nothing of its inputs.

    Examples:
        >>> import torch, torchconformal as tc
        >>> model, x = torch.nn.Linear(4, 1), torch.randn(500, 4)
        >>> predictor = tc.ConformalRegressor(model).calibrate([(x, model(x).detach() + 0.1 * torch.randn(500, 1))])
        >>> tc.Monitor(predictor).update([3 * torch.randn(200, 4)]).inputs_have_changed
        True
    """

    def __init__(self, predictor: Predictor | OnlinePredictor, false_alarm: float = 0.05) -> None:
        if not isinstance(predictor, Predictor | OnlinePredictor):
            raise TypeError(
                f"Monitor takes a calibrated predictor (callback.predictor), got {type(predictor).__name__}."
            )
        start = predictor if isinstance(predictor, Predictor) else predictor._predictor
        self._set_up(start._copied(), check_probability("false_alarm", false_alarm), start is not predictor)

    @property
    def status(self) -> MonitorStatus:
        """What it has found so far."""
        return status_of(self._watched, self._state)

    @property
    def guarantee(self) -> str:
        """What is promised of its alarms, and what it cannot see."""
        return guarantee_of(self._watched)

    def update(self, loader: Iterable[Any] | Outputs) -> MonitorStatus:
        """Watch some new inputs. An error changes nothing.

        Args:
            loader: Batches as `check_shift` takes them, or their `Outputs`. Any targets are not used. If they hold ten
                distinct samples and were given in one of the last 1,000 updates, they are left out with a warning.

        Returns:
            The new `status`.
        """
        new, rows = read_inputs(server_of(self._predictor), loader, self._state.inputs.updates)
        return self._advance(lambda state: state.with_inputs(self._watched, *new, rows))

    def update_labelled(self, loader: Iterable[Any] | Outputs) -> MonitorStatus:
        """Hold the predictor to its promise, on some labelled samples. An error changes nothing.

        Their inputs are not watched here, so they may also be among those of `update`.

        Args:
            loader: Batches as `calibrate` takes them, or their `Outputs`. They must be a random sample of what is
                served, and not the cases that looked wrong. For `max_error`, a random sample of the accepted rows will
                do. Give each label once: a batch that comes again with more of its labels is not noticed.

        Returns:
            The new `status`.

        Raises:
            TypeError: The predictor promises no fixed rate.
            ValueError: No sample has a target, or they do not suit the predictor.
        """
        if self._watched.rate is None:
            instead = "read online.status" if self._watched.is_online else "use audit"
            raise TypeError(f"This predictor promises no fixed rate, so only update() applies. With labels, {instead}.")
        if self._watched.options.selectors.weights is not None and self._watched.heaviest is None:
            raise ValueError(
                "This calibration was stored by an earlier release, without the size of its weights, which the bets on "
                "labels need. Calibrate again: predictor.calibrate(loader)."
            )
        server = self._server_for_labels()
        parts = [each.judged for each in judge_all(server, server.reader(wants_layer=False), loader, "Monitoring")]
        if not any(judged.origin.size for judged in parts):
            raise ValueError("There is nothing to judge: the loader is empty or used up, or no sample has a target.")
        with cpu_by_default():
            judged = concatenate(parts)
            origin, losses = judged.origin, self._watched.promise.losses_by_unit(server.conformalizer, judged)
            if has_seen(server, loader, origin):
                warn(REUSED)
            clusters = None if origin.cluster is None else origin.cluster.unique()
            rows = origin.sample[:0] if origin.checksum is None else origin.checksum
        return self._advance(lambda state: state.with_labels(self._watched, losses, clusters, rows))

    def reset(self) -> None:
        """Forget all updates and any alarm. This starts a new budget, so the chances of false alarms add up."""
        with self._lock:
            self._state = MonitorState.new(self._watched)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The evidence after each update, and below it the rate among the labelled samples.

        Args:
            ax: The axes to draw on. By default, new ones.

        Returns:
            The matplotlib figure.
        """
        state, rate = self._state, self._watched.rate
        return monitor_history(state.inputs.history, state.labels.history, None if rate is None else rate.bound, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration and the whole state, without the weights, for `torchconformal.load`.

        Args:
            path: A file, or an fsspec URL. It is replaced atomically.
        """
        files.write(self._to_state(), path)

    def __repr__(self) -> str:
        return f"Monitor of {repr(self._predictor).splitlines()[0]}\n{self.status}"

    def __getstate__(self) -> State:
        return {"predictor": self._predictor, "stored": files.pack(self._to_state())}

    def __setstate__(self, state: State) -> None:
        self._restore(state["predictor"], checked_monitor(files.unpack(state["stored"])))

    def _set_up(self, predictor: Predictor, false_alarm: float, is_online: bool) -> None:
        server = server_of(predictor)
        reference_of(server)
        with cpu_by_default():
            self._watched = Watched(server.conformalizer, false_alarm, is_online)
        self._predictor, self._lock, self._state = predictor, threading.Lock(), MonitorState.new(self._watched)

    def _restore(self, predictor: Predictor, stored: StoredMonitor) -> None:
        self._set_up(predictor, stored["false_alarm"], stored["is_online"])
        self._state = MonitorState.from_state(stored["state"])

    def _server_for_labels(self) -> Server:
        """Its randomised sets are seeded by the update's number, so a restart or a failed update changes no draw."""
        server_of(self._predictor).check_weights(thorough=True)
        server = copy.copy(server_of(self._predictor))
        seed = self._watched.options.threshold.seed
        server.draws = np.random.default_rng([seed, Stream.MONITOR, self._state.labels.updates])
        return server

    def _advance(self, step: Callable[[MonitorState], tuple[MonitorState, str | None]]) -> MonitorStatus:
        with self._lock, cpu_by_default():
            state, warning = step(self._state)
            if warning is not None:
                warn(warning)  # first, since the user may have made warnings errors
            self._state = state
        return status_of(self._watched, state)

    def _to_state(self) -> StoredMonitor:
        return {
            "format": MONITOR_FORMAT,
            "version": VERSION,
            "calibration": server_of(self._predictor).conformalizer.to_state(),
            "false_alarm": self._watched.false_alarm,
            "is_online": self._watched.is_online,
            "state": self._state.to_state(),
        }


def restored_monitor(predictor: Predictor, stored: StoredMonitor) -> Monitor:
    monitor = Monitor.__new__(Monitor)
    monitor._restore(predictor, stored)
    return monitor
