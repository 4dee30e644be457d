"""Describe each sample without its target, for the shift check."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.devices import CPU
from .._core.origin import Origin
from .._core.positions import Layout
from .._tasks.interface import AnyTask
from .data_summaries import Reference
from .observation import Observation, Overview, RowOutputs
from .positions import at_positions
from .scorer import GOLDEN_RATIO, Scorer

# A calibration's reference is made from at most this many random samples.
REFERENCE_SAMPLES = 2048
# A sample with tokens or pixels is described by the mean over this many of them.
POSITIONS = 16


def overview_of(
    outputs: RowOutputs, task: type[AnyTask], layout: Layout | None, attention_mask: Tensor | None, is_causal: bool
) -> Overview:
    """On the CPU. `outputs` has a row for each sample, and `is_causal` says that they are a language model's."""
    output, features, samples = outputs.output, outputs.penultimate, len(outputs.output)
    if layout is not None:
        position = _positions(samples, layout.grid(output), attention_mask, is_causal)
        sample = torch.arange(samples, device=CPU).repeat_interleave(position.shape[1])
        output, features = at_positions(outputs, layout, sample, position.flatten())
    values, predicted = task.signals(output if output.dtype == torch.float64 else output.float())

    def by_sample(rows: Tensor) -> Tensor:
        return rows.detach().cpu().reshape(samples, max(1, len(rows) // max(1, samples)), *rows.shape[1:])

    signals = [by_sample(each).double().mean(1) for each in values.values()]
    label = torch.full_like(signals[0], -1) if predicted is None else by_sample(predicted).mode(1).values.double()
    return Overview(
        torch.stack([*signals, label], 1), None if features is None else by_sample(features).float().mean(1)
    )


def overview_rows(observation: Observation) -> tuple[Observation, Tensor]:
    """The rows with their overviews in place of their outputs, and which of them is the first of its sample."""
    assert observation.overview is not None
    sample, (signals, features) = observation.origin.sample, observation.overview
    outputs = RowOutputs(signals, observation.outputs.penultimate if features is None else features, supplied=())
    is_first = torch.cat([torch.tensor([True]), sample.diff() != 0])
    return Observation(outputs, sample, Origin(sample, observation.origin.cluster), observation.batch), is_first


def reference_of(overviews: Observation, scorer: Scorer, some_output: Tensor) -> Reference:
    """`overviews` are independent rows from `overview_rows`. `some_output` shows which signals the task has."""
    seed, names = scorer.options.threshold.seed, list(scorer.task.signals(some_output[:1].float()).values)
    signals, features, *_ = overviews.outputs
    return Reference.of(names, signals, None if features is None else features.float(), seed)


def _positions(samples: int, grid: Sequence[int], attention_mask: Tensor | None, is_causal: bool) -> Tensor:
    """B x a few positions, spread evenly over each sample. They do not depend on how a batch is padded."""
    places = (GOLDEN_RATIO * torch.arange(POSITIONS, dtype=torch.float64, device=CPU)) % 1
    if len(grid) == 1 and attention_mask is not None:
        counts = attention_mask.cpu().cumsum(1)
        return torch.searchsorted(counts, (places * counts[:, -1:]).long() + 1).clamp(max=grid[0] - 1)
    if len(grid) == 1 and not is_causal:  # without a mask, only the first position is sure not to be padding
        return torch.zeros(samples, 1, dtype=torch.long, device=CPU)
    return (places * math.prod(grid)).long().expand(samples, -1)
