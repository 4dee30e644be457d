"""Write a predictor as a graph, in ONNX or for `torch.export.load`, and check the graph before it is kept."""

import inspect
import json
import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import PurePath
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ShapesCollection

from ..._core.convert.identifiers import as_membership
from ..._core.convert.lists import are_vectors
from ..._core.devices import CPU, WITH_AUTOCAST, without_float64, working_dtype
from ..._core.storage.files import write_bytes
from ..._core.torch_private import tree_leaves, tree_map, unvalidated_distributions
from ..._running.batches.calls import Call
from ..._running.model.moves import weight_types
from ..serving.server import Server
from .graph_checks import check_own_part, check_whole
from .graphs import Converter, Description, Graph, as_onnx, converter_for


def export(predictor: nn.Module, server: Server, path: str | os.PathLike[str], example: Call, float64: bool) -> None:
    file, device = PurePath(path).name, server.device
    convert, call = converter_for(file), _as_tensors(server, example)
    _check_example(server, call, is_for_onnx=convert is as_onnx)
    with (
        torch.no_grad(),  # or the predictor's own no_grad becomes a subgraph, which torch 2.8 may fail to save
        torch.autocast(device.type if device.type in WITH_AUTOCAST else "cpu", enabled=False),
        nullcontext() if float64 and working_dtype(device) == torch.float64 else without_float64(),
    ):
        graph = _checked_graph(predictor, server, call, convert, file)
    for name, content in graph.files.items():
        write_bytes(content, os.fspath(path).removesuffix(file) + name)


def _checked_graph(predictor: nn.Module, server: Server, call: Call, convert: Converter, file: str) -> Graph:
    expected, batch = server.recording(lambda: predictor(*call.args, **call.kwargs))
    if isinstance(expected, Tensor):  # a wrapper may return a result's only field by itself
        expected = server.conformalizer.scorer.task.builder.result(expected)
    conformalizer, precision, rows = server.conformalizer, server.precision_for(batch.output), batch.rows(None)
    if conformalizer.scorer.task.has_lists and batch.output.shape[1] == 1:
        raise ValueError("The example's lists have one candidate, and the graph would take no more. Give it two.")
    if working_dtype(CPU) == torch.float32 and not _fits_float32(batch.output):
        raise ValueError(
            f"The model gives {batch.output.dtype}, which float32 cannot hold. Leave out float64=False, or convert the "
            "output with output= and calibrate again."
        )

    # Tracing takes a size of 1 for a constant.
    traced = tree_map(lambda leaf: _with_two_rows(leaf, len(expected[0])), (call.args, call.kwargs))
    names = _argument_names(server, call)
    shapes = _free_axes(server, traced, expected)
    with unvalidated_distributions():
        program = torch.export.export(_with_signature(predictor, names), *traced, dynamic_shapes=shapes)
    metadata = {
        **({"alpha": repr(conformalizer.levels[0].alpha)} if conformalizer.scorer.task.has_level else {}),
        "guarantee": conformalizer.summary.guarantee,
        "class_names": json.dumps(conformalizer.class_names),
        "groups": json.dumps(_ids_of_groups(server)),
    }
    task, inputs = conformalizer.scorer.task, _onnx_inputs(names, call, expected._fields)
    has_probabilities = task.reads_probabilities or task.may_follow_sigmoid
    graph = convert(program, Description(file, inputs, expected._fields, metadata, has_probabilities))
    check_whole(graph.run(call), expected, rows, server.placed_on(batch.output.device), precision)
    check_own_part(convert, file, rows, server.placed_on(CPU), precision)
    return graph


def _check_example(server: Server, call: Call, is_for_onnx: bool) -> None:
    tensors = [leaf for leaf in tree_leaves(call[:2]) if isinstance(leaf, Tensor)]
    if server.conformalizer.scorer.task.has_lists and any(map(are_vectors, (*call.args, *call.kwargs.values()))):
        raise ValueError("A graph takes no list of vectors. Give the example as B x K scores, padded with -inf.")
    if not tensors:
        raise ValueError("export needs an example batch, as in predictor.export('model.onnx', x).")
    if tensors[0].shape[:1] == (0,):
        raise ValueError("The example is empty. Give it a few rows, on which the graph can be checked.")
    if is_for_onnx and torch.bfloat16 in {*weight_types(server.model), *(tensor.dtype for tensor in tensors)}:
        raise ValueError(
            "onnxruntime cannot run bfloat16 on a CPU, so the graph could not be checked. Export to .pt2. Or cast with "
            "predictor.float(), calibrate again, and give an example in float32."
        )


def _fits_float32(output: Tensor) -> bool:
    return (
        output.dtype != torch.float64 if output.is_floating_point() else torch.equal(output.float().to(output), output)
    )


def _ids_of_groups(server: Server) -> dict[str, int] | None:
    """For each group's name, the number that the graph's input `groups` takes in its place."""
    scorer = server.conformalizer.scorer
    supplied = [
        each for each, source in zip(scorer.extractors, scorer.options.maps, strict=True) if source.takes_groups
    ]
    return {group.name: group.number for group in supplied[0].groups} if supplied else None


def _as_tensors(server: Server, example: Call) -> Call:
    """Dicts are spread and frames converted, as in a call."""
    keywords = dict(example.kwargs)
    groups = keywords.pop("groups", None)
    call, groups = server.as_calibrated(Call(example.args, keywords), groups)
    if groups is None:
        return call
    ids = as_membership(groups, server.conformalizer.readout.numbers_as_text).to(server.device)
    return Call(call.args, call.kwargs | {"groups": ids})


def _with_two_rows(leaf: Any, rows: int) -> Any:
    if not isinstance(leaf, Tensor):
        return leaf
    return torch.cat([leaf, leaf]) if rows == 1 and leaf.shape[:1] == (1,) else leaf.detach().clone().contiguous()


def _free_axes(server: Server, traced: Any, expected: Any) -> ShapesCollection:
    """The batch's axis is free. So are the others of tokens, images and lists, where the model allows it."""
    task, shapes = server.conformalizer.scorer.task, ShapesCollection()
    may_vary = task.form.has_positions or -1 in task.form.shape
    for leaf in tree_leaves(traced):
        if isinstance(leaf, Tensor) and leaf.ndim:
            is_by_row, others = len(leaf) == max(2, len(expected[0])), may_vary or not leaf.is_floating_point()
            shapes[leaf] = {0: Dim.DYNAMIC if is_by_row else Dim.AUTO} | {
                axis: Dim.AUTO for axis in range(1, leaf.ndim) if others
            }
    return shapes


def _argument_names(server: Server, call: Call) -> list[str]:
    """The model's own, for the positional arguments and then the keywords."""
    known = server.signature.names
    return [
        *(known[place] if place < len(known) else f"input_{place}" for place in range(len(call.args))),
        *call.kwargs,
    ]


def _with_signature(predictor: nn.Module, names: list[str]) -> nn.Module:
    """A graph takes its inputs' names from `forward`, and a predictor's has only `*args` and `**kwargs`."""

    class Named(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.predictor, self.training = predictor, False

        def forward(self, *args: Any, **kwargs: Any) -> Any:
            return tree_map(Tensor.detach, self.predictor(*args, **kwargs))

    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in ("self", *names)]
    vars(Named.forward)["__signature__"] = inspect.Signature(parameters)
    return Named()


def _onnx_inputs(names: list[str], call: Call, outputs: Sequence[str]) -> list[str]:
    """A name for each tensor. An input cannot share its name with an output."""
    inputs = []
    for name, value in zip(names, (*call.args, *call.kwargs.values()), strict=True):
        count = sum(isinstance(leaf, Tensor) for leaf in tree_leaves(value))
        name = f"{name}_input" if name in outputs else name
        inputs += [name] if count == 1 else [f"{name}_{number}" for number in range(count)]
    return inputs
