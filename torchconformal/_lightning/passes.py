"""One pass over held-out or test data, whether Lightning drives it or we do."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Trainer
from torch import nn
from tqdm.auto import tqdm

from .._checks import warn
from .._evaluation.outcomes import outcomes
from .._predictors.collector import check_setup, empty_loader_error
from .._predictors.fitted import Fitted
from .._predictors.observer import Observer, Rows, concatenate
from .._predictors.options import Options
from .._predictors.predictor import PROGRESS_DELAY_SECONDS, Predictor
from .._predictors.shadow import private_shadow
from .._predictors.weights import fingerprint
from .loaders import own_batches
from .ranks import CalibrationShard, Ranks, Shard
from .steps import StepListener


def ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size)


@contextmanager
def deferring_errors(shard: Shard | None) -> Iterator[None]:
    """A rank that raised in the middle of a pass would end the training, or leave the others waiting.

    Without a shard, the error has no bearing on the result and is dropped.
    """
    try:
        yield
    except Exception as error:
        if shard is not None:
            shard.error = shard.error or error


class CalibrationPass:
    def __init__(self, trainer: Trainer, model: nn.Module, options: Options, layer: str | None) -> None:
        self.trainer, self.model = trainer, model
        self.observer = Observer(model, options, layer)
        self.shard = CalibrationShard(ranks_of(trainer), options)
        self.weights: str | None = None
        self.is_own = False

    def add(self, rows: Rows, first_input: Any) -> None:
        # Taken now: by the end of the epoch, an EMA callback may have swapped its weights out again.
        self.weights = self.weights or fingerprint(self.model)
        self.shard.add(rows, first_input)

    def run(self, loader: Any, index: int, limit: int | None) -> None:
        """A pass of our own."""
        copy = private_shadow(self.model)
        is_quiet = not self.trainer.is_global_zero or self.trainer.progress_bar_callback is None
        with own_batches(self.trainer, loader, index, limit) as batches:
            progress = tqdm(batches, "Calibrating", delay=PROGRESS_DELAY_SECONDS, leave=False, disable=is_quiet)
            for number, raw in enumerate(progress):
                batch = self.observer.split(raw)
                with self.trainer.precision_plugin.forward_context():
                    output, layer_calls = self.observer.run(copy, batch.call)
                rows = self.observer.rows(copy, batch, output, layer_calls, number)
                self.add(rows, self.observer.signature.first_input(batch.call))

    def try_one_batch(self, loader: Any, index: int, is_own_pass: bool) -> None:
        """Raise what a real pass would, as far as one batch can tell."""
        if any(map(nn.parameter.is_lazy, self.model.parameters())):
            return  # running it would draw its initial weights
        copy = private_shadow(self.model)
        with own_batches(self.trainer, loader, index, limit=1) as batches:
            first = [self.observer.split(raw) for raw in batches]
            if not first and self.trainer.world_size == 1:
                raise empty_loader_error()
            for batch in first:
                try:
                    with self.trainer.precision_plugin.forward_context():
                        output, layer_calls = self.observer.run(copy, batch.call)
                except Exception:
                    if is_own_pass:
                        raise
                    return  # the validation step may prepare the inputs first
                check_setup(self.observer.options, self.observer.rows(copy, batch, output, layer_calls, 0))

    def finish(self, loader: Any) -> tuple[Fitted, float]:
        return self.shard.calibrate(loader, self.observer.layer, self.weights)


class CoveragePass:
    """Coverage and set size on each test loader, with every sample counted once."""

    def __init__(self, trainer: Trainer, model: nn.Module, predictor: Predictor) -> None:
        self.predictor, self.ranks = predictor, ranks_of(trainer)
        observer = Observer(model, predictor._options, predictor._calibrated().layer)
        self.listener = StepListener(trainer.lightning_module, model, observer)
        self.shards: defaultdict[int, Shard] = defaultdict(lambda: Shard(self.ranks))

    def start_batch(self, index: int, batch: Any) -> None:
        if self.shards[index].error is None:
            with deferring_errors(self.shards[index]):
                self.listener.start(batch)

    def end_batch(self, index: int, number: int) -> None:
        step = self.listener.stop()
        if step is not None:
            with deferring_errors(self.shards[index]):
                rows, first_input = self.listener.rows(*step, number)
                self.shards[index].add({**outcomes(self.predictor, rows), "target": rows["target"]}, first_input)

    def figures(self, loaders: list[Any]) -> dict[str, float]:
        figures = {}
        for index, loader in enumerate(loaders):
            suffix = f"/dataloader_idx_{index}" * (len(loaders) > 1)
            try:
                own = self.shards[index].own_rows(loader)
            except Exception as error:  # such as a test set without labels
                warn(f"No test coverage for loader {index}: {error}")
                continue
            parts = [rows for rows in self.ranks.share(own) if rows]
            if parts:
                rows = concatenate(parts)
                for name, column in (("test_coverage", "covered"), ("test_set_size", "size")):
                    figures[name + suffix] = float(rows[column][rows["is_labelled"]].double().mean())
        return figures
