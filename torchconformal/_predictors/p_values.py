"""A predictor's p-values, in the shapes of its sets."""

import math
from typing import Any

import torch
from torch import Tensor

from .._calibration.p_values import check_has_p_values, label_p_values, target_p_values
from .._devices import CPU, cpu_by_default, place
from .._inputs.calls import Call
from .._inputs.families import are_unshifted, shifted
from .._inputs.positions import from_rows
from .._inputs.targets import IGNORE_INDEX, as_labels, as_multi_hot, as_targets
from .._tasks.regression import is_outside
from .serving import Server


def p_values(server: Server, call: Call, groups: Any, targets: Any) -> Tensor:
    conformalizer = server.placed_on(CPU)
    task, layout = conformalizer.encoder.task, conformalizer.readout.layout
    check_has_p_values(conformalizer)
    if targets is None and not task.classes:
        raise ValueError("A regressor has a p-value for each possible value. Say which: p_values(x, targets=y).")
    truth = None if targets is None else server.as_truth(targets)
    with torch.no_grad():
        forwarded = server.forward(call, groups)
        proposal, grid = server.propose(forwarded, for_p_values=True), forwarded.grid
    if truth is not None and are_unshifted(truth, server.tokens_of(forwarded), may_be_shifted=True):
        truth = shifted(truth)
    with cpu_by_default():
        if task.classes:
            p = label_p_values(conformalizer, proposal)
            p = p if layout is None else from_rows(p, grid, layout.has_channels_first)
            axis = 1 if layout is None or layout.has_channels_first else p.ndim - 1
            p = p if truth is None else _of_labels(p, truth, axis, task.has_several_scores_a_row)
        else:
            assert truth is not None
            shape = server.arranged(server.placed_on(forwarded.device).build(proposal), forwarded)[0].shape
            values = as_targets(truth, shape)
            rows = values if layout is None else layout.by_position(values, layout.target_has_channels_first)
            p = target_p_values(conformalizer, proposal, rows.reshape(-1, task.targets).double())
            p = (p if layout is None else from_rows(p, grid, layout.target_has_channels_first)).reshape(shape)
            p = p.masked_fill(is_outside(values, task.options.target_range), 0.0)
    return place(p, forwarded.device)


def _of_labels(p: Tensor, truth: Tensor, axis: int, is_multilabel: bool) -> Tensor:
    if is_multilabel:
        return p.masked_fill(~as_multi_hot(truth, p.shape), math.nan)
    label = as_labels(truth, p.shape, axis)
    return p.gather(axis, label.clamp(min=0).unsqueeze(axis)).squeeze(axis).masked_fill(label == IGNORE_INDEX, math.nan)
