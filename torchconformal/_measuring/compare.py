"""`compare`: what each option costs and gives, from one pass of the model."""

import inspect
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, Literal

from torch import nn

from .._checks import ImplausibleModelWarning, check_choice, check_count, check_probability, quietly, warn
from .._columns import concatenate
from .._conformalizer.conformalizer import Conformalizer
from .._devices import cpu_by_default
from .._evaluation.comparison import Comparison
from .._evaluation.judged import pooled
from .._evaluation.trials import Trial, figures_of, row_of
from .._model.capture import without_capture
from .._model.layers import layer_name
from .._model.weights import fingerprint
from .._options.options import Options
from .._options.parsing import listed
from .._outputs.outputs import Outputs
from .._outputs.selectors import Selector, Selectors, Unpack
from .._passes.passes import run_pass
from .._passes.reader import BatchReader
from .._predictors.serving import Server
from .._predictors.wrappers import WRAPPERS
from .._randomness import Stream, generator
from .._reading.read import read
from .._reading.reader import with_progress
from .._tasks import TASKS
from .collection import judge_all

# The default options include the floors that allow this many times alpha.
FLOOR_MULTIPLES = (2, 1.5)
READING = ("layer", *Selectors._fields)

Keywords = Mapping[str, Any]


def compare(
    model: nn.Module,
    loader: Iterable[Any] | Outputs,
    alpha: float | Sequence[float] = 0.1,
    *,
    options: Mapping[str, Keywords] | None = None,
    task: Literal["auto", "classification", "multilabel", "regression"] = "auto",
    trials: int = 5,
    seed: int = 0,
    layer: str | nn.Module | None = None,
    unpack: Unpack | None = None,
    output: Selector | None = None,
    clusters: Selector | None = None,
    weights: Selector | None = None,
    **shared: Any,
) -> Comparison:
    """Run the model once, and try several options on random halves of what it gave.

    Args:
        model: As a predictor takes it.
        loader: Batches that the model was not trained on, or their `Outputs` with the keywords that `read` was given.
        alpha: The share of misses allowed, or a list of them.
        options: For each name, a predictor's keywords. By default a static threshold, two floors, the default, and
            `by_class` where there are classes.
        task: If the outputs and targets do not show it.
        trials: The number of splits, at least 2.
        seed: For the splits.
        layer: As `read` takes it.
        unpack: As `read` takes it.
        output: As `read` takes it.
        clusters: As `read` takes it. Each cluster stays whole in one half.
        weights: As `read` takes it.
        **shared: A predictor's keywords for all options, such as `ignore_index` or `score`.

    Returns:
        A row for each option and alpha. It prints as a table.

    >>> import torch
    >>> model, x = nn.Linear(4, 1), torch.randn(500, 4)
    >>> batches = [(x, model(x).detach() + 0.1 * torch.randn(500, 1))]
    >>> options = {"static": {"features": None}, "signed": {"features": None, "score": "signed"}}
    >>> [row.option for row in compare(model, batches, options=options).rows]
    ['static', 'signed']
    """
    alphas = list(dict.fromkeys(check_probability("alpha", each) for each in listed(alpha)))
    trials, seed = check_count("trials", trials, minimum=2), check_count("seed", seed, minimum=0)
    check_choice("task", task, ("auto", *TASKS))
    named = None if task == "auto" else task
    reading: dict[str, Any] = dict(zip(READING, (layer, unpack, output, clusters, weights), strict=True))
    if not alphas or (options is not None and not options):
        raise ValueError("There is nothing to compare. Give at least one alpha and one option, or leave them out.")
    # A mistake in the options is raised before the model runs.
    candidates = _parsed(options or {"static": {"features": None}}, alphas, named, reading, shared)
    outputs = loader if isinstance(loader, Outputs) else read(model, loader, **reading)
    judge = _Judge(model, layer)
    if options is None:
        candidates = _default_candidates(
            judge.calibrate(candidates["static", alphas[0]], outputs), alphas, reading, shared
        )

    figures = defaultdict(list)
    for trial, level in with_progress(list(product(range(trials), alphas)), "Comparing"):
        held_out, fresh = outputs.split(0.5, seed * trials + trial)
        keys = [key for key in candidates if key[1] == level]
        tried = [judge.trial(judge.calibrate(candidates[key], held_out), fresh) for key in keys]
        with cpu_by_default():
            for key, each in zip(keys, figures_of(tried), strict=True):
                figures[key].append(each)
    if judge.sanity_warning is not None:
        warn(judge.sanity_warning, ImplausibleModelWarning)
    return Comparison(tuple(row_of(*key, figures[key]) for key in candidates), len(outputs), trials)


class _Judge:
    """Calibrates and measures as a predictor would. It takes the model's fingerprint only once, since that is slow."""

    def __init__(self, model: nn.Module, layer: str | nn.Module | None) -> None:
        self._model, self._layer = without_capture(model), None if layer is None else layer_name(model, layer)
        self._fingerprint = fingerprint(self._model)
        self.sanity_warning: str | None = None

    def calibrate(self, options: Options, outputs: Outputs) -> Conformalizer:
        with quietly():  # an infinite threshold shows in the sizes
            result = run_pass(BatchReader(self._model, options, self._layer, fingerprint=self._fingerprint), outputs)
        self.sanity_warning = self.sanity_warning or result.sanity_warning
        return result.conformalizer

    def trial(self, conformalizer: Conformalizer, outputs: Outputs) -> Trial:
        options, task = conformalizer.scorer.options, conformalizer.scorer.task
        server = Server(self._model, conformalizer, generator(options.threshold.seed, Stream.SERVED_SCORES))
        reader = BatchReader(self._model, options, conformalizer.readout, fingerprint=self._fingerprint)
        parts = [
            Trial(batch.judged, task.hardness(batch.sets)[batch.judged.outcomes.source.cpu()])
            for batch in judge_all(server, reader, outputs, "Comparing")
        ]
        judged, hardness = concatenate(parts)
        if len(hardness) == 0:
            raise ValueError("One half of the data has no targets to judge. Compare on more data.")
        with cpu_by_default():
            # Each target's scale is taken out, or the largest would decide alone.
            hardness = hardness.nan_to_num(math.nan, math.nan)
            return Trial(pooled(judged), (hardness / hardness.abs().nanmean(0)).nanmean(1))


def _parsed(
    options: Mapping[str, Keywords], alphas: Sequence[float], task: str | None, reading: Keywords, shared: Keywords
) -> dict[tuple[str, float], Options]:
    defaults = {
        name: parameter.default
        for wrapper in WRAPPERS.values()
        for name, parameter in inspect.signature(wrapper).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in READING
    }
    parsed, selectors = {}, {name: reading[name] for name in Selectors._fields}
    for (name, keywords), alpha in product(options.items(), alphas):
        if not isinstance(keywords, Mapping):
            raise TypeError("options maps names to a predictor's keywords, as in {'static': {'features': None}}.")
        if unknown := sorted({*shared, *keywords} - defaults.keys()):
            raise TypeError(
                f"The option {name!r} has {unknown[0]}=, but an option takes only {', '.join(defaults)}. Give alpha, "
                f"{', '.join(READING)} to compare itself."
            )
        parsed[str(name), alpha] = Options.parse(
            task, alpha=alpha, **{**defaults, "score": None, **shared, **keywords, **selectors}
        )
        if any(each.reads_inputs for each in parsed[str(name), alpha].maps):
            raise ValueError(
                f"The option {name!r} needs the model's inputs, which compare does not keep. Put the groups in the "
                "batches, as (inputs, target, groups), and use Groups()."
            )
    return parsed


def _default_candidates(
    static: Conformalizer, alphas: Sequence[float], reading: Keywords, shared: Keywords
) -> dict[tuple[str, float], Options]:
    """From the cheapest to the dearest. A `static` calibration has shown the task."""
    candidates: dict[tuple[str, float], Options] = {}
    for alpha in alphas:
        floors = [round(1 - multiple * alpha, 10) for multiple in FLOOR_MULTIPLES if multiple * alpha < 0.5]
        options: dict[str, Keywords] = {"static": {"features": None}}
        options |= {f"floor={floor:g}": {"floor": floor} for floor in floors} | {"default": {}}
        options |= static.scorer.task.own_candidates
        candidates |= _parsed(options, [alpha], static.scorer.options.task, reading, shared)
    return candidates
