"""Turn a traced program into the files of one format, and into a function that runs what those files hold."""

import importlib.util
import io
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

from ..._core.torch_private import tree_leaves
from ..._running.batches.calls import Call

ONNX_PACKAGES = ("onnx", "onnxscript", "onnxruntime")
# The names of the ONNX nodes that are ours and not the model's start with this, so that a quantiser can skip them.
OWN_NODES = "conformal/"


class Description(NamedTuple):
    """All that a graph is told besides its program."""

    file: str
    inputs: Sequence[str]  # one for each tensor
    outputs: Sequence[str]
    metadata: Mapping[str, str]
    has_probabilities: bool = False  # the model's outputs may come from a sigmoid


class Graph(NamedTuple):
    files: dict[str, bytes]  # by name, with any weights first
    run: Callable[[Call], Sequence[Tensor]]


Converter = Callable[[ExportedProgram, Description], Graph]


def converter_for(file: str) -> Converter:
    if file.endswith(".pt2"):
        return as_program
    if not file.endswith(".onnx"):
        raise ValueError(f"The path must end in .onnx or .pt2, got {file!r}.")
    if missing := [name for name in ONNX_PACKAGES if not importlib.util.find_spec(name)]:
        raise ModuleNotFoundError(f"Exporting to ONNX needs more packages: pip install {' '.join(missing)}")
    return as_onnx


def as_program(program: ExportedProgram, described: Description) -> Graph:
    """Without the user's example, the paths of their files, or weights that ask for gradients."""
    program.example_inputs = None
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)
    for tensors in (program.state_dict, program.constants):
        named = {name: each for name, each in tensors.items() if isinstance(each, Tensor)}
        frozen = {id(each): _frozen(each) for each in named.values()}  # so that tied weights stay tied
        tensors.update({name: frozen[id(each)] for name, each in named.items()})

    # In memory, since torch's writer ends the process if a disk is full.
    torch.export.save(program, buffer := io.BytesIO(), extra_files=dict(described.metadata))
    loaded = torch.export.load(io.BytesIO(content := buffer.getvalue())).module()
    return Graph({described.file: content}, lambda call: tree_leaves(loaded(*call.args, **call.kwargs)))


def as_onnx(program: ExportedProgram, described: Description) -> Graph:
    import onnxruntime
    from onnxscript import ir, optimizer

    if described.has_probabilities:
        _spell_out_sigmoids(program)
    converted = torch.onnx.export(
        program,
        (),
        dynamo=True,
        input_names=described.inputs,
        output_names=described.outputs,
        optimize=False,  # its rewriting takes any number below 1e-8 for 0, be it an epsilon or a threshold
        verbose=False,
    )
    assert converted is not None
    optimizer.inline(converted.model)
    optimizer.fold_constants(converted.model)
    optimizer.remove_unused_nodes(converted.model)
    for weight in converted.model.graph.initializers.values():
        weight.shape = weight.type = None  # older quantisers transpose a weight, and then trip over its noted shape
    converted.model.metadata_props.update(described.metadata)
    for node in ir.traversal.RecursiveGraphIterator(converted.model.graph):
        if not re.search(r"/predictor\.model[.:]", node.metadata_props.get("namespace", "")):
            node.name = f"{OWN_NODES}{node.name}"
        node.metadata_props.clear()  # which holds stack traces, and so the paths of the user's files

    # A large model's weights go into a second file, which takes a folder.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        converted.save(path := Path(folder, described.file))
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        weights = [each for each in Path(folder).iterdir() if each != path]
        files = {each.name: each.read_bytes() for each in (*weights, path)}

    def run(call: Call) -> list[Tensor]:
        tensors = [leaf.detach().cpu().contiguous() for leaf in tree_leaves(call[:2]) if isinstance(leaf, Tensor)]
        used = {each.name for each in session.get_inputs()}
        feed = {name: tensor.numpy() for name, tensor in zip(described.inputs, tensors, strict=True) if name in used}
        return [torch.from_numpy(each) for each in session.run(None, feed)]

    return Graph(files, run)


def _frozen(tensor: Tensor) -> Tensor:
    """A view is copied, since torch would store all the memory behind it, which may hold the user's data."""
    values = tensor.detach()
    is_view = values.layout == torch.strided and values.untyped_storage().nbytes() > values.nbytes
    values = values.clone() if is_view else values
    return nn.Parameter(values, requires_grad=False) if isinstance(tensor, nn.Parameter) else values


def _spell_out_sigmoids(program: ExportedProgram) -> None:
    """As 1 / (1 + exp(-x)). onnxruntime's own is 0 below -18, and has hardly a right digit below -15."""
    aten, graph = torch.ops.aten, program.graph
    for node in graph.find_nodes(op="call_function", target=aten.sigmoid.default):
        value = node.args[0]
        with graph.inserting_before(node):
            for operator, *constants in ([aten.neg.default], [aten.exp.default], [aten.add.Tensor, 1]):
                value = graph.call_function(operator, (value, *constants))
                value.meta = dict(node.meta)
        node.target, node.args = aten.reciprocal.default, (value,)
    program.graph_module.recompile()
