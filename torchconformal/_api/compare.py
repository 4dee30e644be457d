"""`compare`: what each option costs and gives, from one pass of the model."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, cast, get_args

from torch import Tensor, nn

from .._calibration.conformalizer import Conformalizer
from .._calibration.data_summaries import origin_of
from .._calibration.settings.options import ClassificationScoreName, Options, RegressionScoreName, listed
from .._core.checks import ImplausibleModelWarning, check_choice, check_count, check_probability, quietly, warn
from .._core.columns import concatenate
from .._core.devices import cpu_by_default
from .._core.outputs.outputs import Outputs
from .._core.outputs.records import Selector, Selectors, Unpack
from .._core.randomness import Stream, generator
from .._monitoring.comparison import Comparison
from .._monitoring.promises import PROMISES
from .._monitoring.promises.promise import ComparedPromise
from .._running.calibration_pass import run_pass
from .._running.fold_reader import CROSS_VALIDATED, are_training_samples
from .._running.model.capture import without_capture
from .._running.model.layers import layer_name
from .._running.model.weights import fingerprint
from .._running.predictor_reader import PredictorReader
from .._running.reader import with_progress
from .._tasks import TASKS, TaskName
from .._tasks.interface import AnyTask
from .._tasks.options import Keywords, Score
from .._tasks.results.one_sided import Side
from .._tasks.set_task import SetTask
from ..features._supplied import Groups
from .fresh_data import judge_all
from .predictors.registry import WRAPPERS
from .read import read
from .serving.server import Server

READING = ("layer", *Selectors._fields)
LIMITS = ("max_error", "max_miss")


def compare(
    model: nn.Module,
    loader: Iterable[Any] | Outputs,
    alpha: float | Sequence[float] = 0.1,
    *,
    options: Mapping[str, Keywords] | None = None,
    task: TaskName = "auto",
    trials: int = 5,
    seed: int = 0,
    layer: str | nn.Module | None = None,
    unpack: Unpack | None = None,
    output: Selector | None = None,
    clusters: Selector | None = None,
    weights: Selector | None = None,
    score: ClassificationScoreName | RegressionScoreName | Score | None = None,
    ignore_index: int | None = None,
    class_names: Sequence[str] | None = None,
    ordinal: bool | None = None,
    side: Side | None = None,
    joint: bool | None = None,
    positions: bool | None = None,
    target_range: tuple[float | None, float | None] | None = None,
    max_error: float | Sequence[float] | None = None,
    max_miss: float | Sequence[float] | None = None,
    label: int | str | None = None,
    above: float | None = None,
    below: float | None = None,
    tolerance: float | None = None,
    confidence: Callable[[Tensor], Tensor] | None = None,
    groups: Groups | None = None,
) -> Comparison:
    """Run the model once, and try several options on random halves of what it gave.

    Args:
        model: As a predictor takes it.
        loader: Batches that the model was not trained on, or their `Outputs` with the keywords that `read` was given.
            For an ensemble's `out_of_fold`, the figures are those of single members.
        alpha: The share of misses allowed, or a list of them.
        options: For each name, a predictor's keywords. By default a static threshold, two floors, the default, and
            `by_class` where there are classes. For a selector: the default, `delta=None`, and `by_prediction`.
        task: If the outputs and targets do not show it.
        trials: The number of splits, at least 2.
        seed: For the splits.
        layer: As `read` takes it.
        unpack: As `read` takes it.
        output: As `read` takes it.
        clusters: As `read` takes it. Each cluster stays whole in one half.
        weights: As `read` takes it.
        score: For all options, as a predictor takes it.
        ignore_index: For all options, as a predictor takes it.
        class_names: For all options, as a predictor takes it.
        ordinal: For all options, as a predictor takes it.
        side: For all options, as a predictor takes it.
        joint: For all options, as a predictor takes it.
        positions: For all options, as a predictor takes it.
        target_range: For all options, as a predictor takes it.
        max_error: With this or `max_miss`, here or in every option, it compares selectors. A list tries each limit.
        max_miss: For all options, as a selector takes it, or a list of limits.
        label: For all options, as a selector takes it.
        above: For all options, as a selector takes it.
        below: For all options, as a selector takes it.
        tolerance: For all options, as a selector takes it.
        confidence: For all options, as a selector takes it.
        groups: For all options, as a selector takes it.

    Returns:
        A row for each option, at each alpha or limit. It prints as a table.

    Examples:
        >>> import torch, torchconformal as tc
        >>> model, x = torch.nn.Linear(4, 1), torch.randn(500, 4)
        >>> batches = [(x, model(x).detach() + 0.1 * torch.randn(500, 1))]
        >>> options = {"static": {"features": None}, "signed": {"features": None, "score": "signed"}}
        >>> [row.option for row in tc.compare(model, batches, options=options).rows]
        ['static', 'signed']
    """
    alphas = list(dict.fromkeys(check_probability("alpha", each) for each in listed(alpha)))
    trials, seed = check_count("trials", trials, minimum=2), check_count("seed", seed, minimum=0)
    check_choice("task", task, get_args(TaskName))
    named = None if task == "auto" else task
    reading: dict[str, Any] = dict(zip(READING, (layer, unpack, output, clusters, weights), strict=True))
    given = {
        "score": score,
        "ignore_index": ignore_index,
        "class_names": class_names,
        "ordinal": ordinal,
        "side": side,
        "joint": joint,
        "positions": positions,
        "target_range": target_range,
        "max_error": max_error,
        "max_miss": max_miss,
        "label": label,
        "above": above,
        "below": below,
        "tolerance": tolerance,
        "confidence": confidence,
        "groups": groups,
    }
    shared = {name: value for name, value in given.items() if value is not None}
    if not alphas or (options is not None and not options):
        raise ValueError("There is nothing to compare. Give at least one alpha and one option, or leave them out.")
    # A mistake in the options is raised before the model runs.
    candidates = _parsed(options or {"first": {}}, alphas, named, reading, shared)
    outputs = loader if isinstance(loader, Outputs) else read(model, loader, class_names=class_names, **reading)
    judge = _Judge(model, layer)
    judge.warn_of_training_samples(outputs)
    if options is None:
        found, candidates = judge.task_of(next(iter(candidates.values())), outputs), {}
        for level in alphas:
            # `groups` and `by_prediction` exclude each other.
            usual = {
                name: each
                for name, each in found.candidates(level).items()
                if name != "by_prediction" or "groups" not in shared
            }
            candidates |= _parsed(usual, [level], found.name, reading, shared)
    promise = _promise_of(candidates.values())

    figures = defaultdict(list)
    for trial, level in with_progress(list(product(range(trials), alphas)), "Comparing"):
        held_out, fresh = outputs.split(0.5, seed * trials + trial)
        keys = [key for key in candidates if key[1] == level]
        tried = [judge.trial(judge.calibrate(candidates[key], held_out), fresh) for key in keys]
        with cpu_by_default():
            for key, each in zip(keys, promise.figures_of_split(tried), strict=True):
                figures[key].append(each)
    if judge.sanity_warning is not None:
        warn(judge.sanity_warning, ImplausibleModelWarning)
    rows = [promise.comparison_row(name, target, figures[name, level, target]) for name, level, target in candidates]
    return Comparison(tuple(rows), len(outputs), trials)


def _promise_of(candidates: Iterable[Options]) -> ComparedPromise:
    promises = {(SetTask if each.task is None else TASKS[each.task]).promise for each in candidates}
    if len(promises) > 1:
        raise ValueError("Sets and selectors have different figures. Compare each kind in a call of its own.")
    return cast(ComparedPromise, PROMISES[promises.pop()])


class _Judge:
    """Calibrates and measures as a predictor would. It takes the model's fingerprint only once, since that is slow."""

    def __init__(self, model: nn.Module, layer: str | nn.Module | None) -> None:
        self._model, self._layer = without_capture(model), None if layer is None else layer_name(model, layer)
        self._fingerprint = fingerprint(self._model)
        self.sanity_warning: str | None = None

    def warn_of_training_samples(self, outputs: Outputs) -> None:
        with cpu_by_default():
            is_trained = are_training_samples(self._model, [self._fingerprint], origin_of(outputs.batches))
            if is_trained and not outputs.source.readout.is_out_of_fold:
                warn(CROSS_VALIDATED)

    def task_of(self, options: Options, outputs: Outputs) -> AnyTask:
        """As a calibration finds it. One without features is the quickest."""
        return self.calibrate(replace(options, maps=()) if options.task is None else options, outputs).scorer.task

    def calibrate(self, options: Options, outputs: Outputs) -> Conformalizer:
        with quietly():  # an infinite threshold shows in the sizes
            result = run_pass(
                PredictorReader(self._model, options, self._layer, fingerprint=self._fingerprint), outputs
            )
        self.sanity_warning = self.sanity_warning or result.sanity_warning
        return result.conformalizer

    def trial(self, conformalizer: Conformalizer, outputs: Outputs) -> Any:
        options, task = conformalizer.scorer.options, conformalizer.scorer.task
        server = Server(self._model, conformalizer, generator(options.threshold.seed, Stream.SERVED_SCORES))
        reader = PredictorReader(self._model, options, conformalizer.readout, fingerprint=self._fingerprint)
        batches = judge_all(server, reader, outputs, "Comparing")
        parts = [
            (batch.judged.origin, _promise_of([options]).trial(task, batch.judged, batch.result)) for batch in batches
        ]
        origin, trial = concatenate(parts)
        if origin.size == 0:
            raise ValueError("One half of the data has no targets to judge. Compare on more data.")
        return trial


def _parsed(
    options: Mapping[str, Keywords], alphas: Sequence[float], task: str | None, reading: Keywords, shared: Keywords
) -> dict[tuple[str, float, float], Options]:
    """By their name, their alpha and their target. That is alpha again, or a selector's limit."""
    taken = {
        name: None
        for wrapper in WRAPPERS.values()
        for name in inspect.signature(wrapper).parameters
        if name not in ("model", "alpha", *READING)
    }
    parsed, selectors = {}, {name: reading[name] for name in Selectors._fields}
    limits = product(
        *([(name, check_probability(name, each)) for each in listed(shared[name])] for name in LIMITS if name in shared)
    )
    for limit, (name, keywords), alpha in product(limits, options.items(), alphas):
        if not isinstance(keywords, Mapping):
            raise TypeError("options maps names to a predictor's keywords, as in {'static': {'features': None}}.")
        if unknown := sorted({*shared, *keywords} - taken.keys()):
            raise TypeError(
                f"The option {name!r} has {unknown[0]}=, but an option takes only {', '.join(taken)}. Give alpha, "
                f"{', '.join(READING)} to compare itself."
            )
        own = Options.from_arguments(task, alpha=alpha, **{**shared, **dict(limit), **keywords, **selectors})
        parsed[str(name), alpha, own.threshold.alpha] = own
        if any(each.reads_inputs for each in own.maps):
            raise ValueError(
                f"The option {name!r} needs the model's inputs, which compare does not keep. Put the groups in the "
                "batches, as (inputs, target, groups), and use Groups()."
            )
    return parsed
