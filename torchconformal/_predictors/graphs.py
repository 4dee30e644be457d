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

from .._inputs.calls import Call
from .._torch import tree_leaves

ONNX_PACKAGES = ("onnx", "onnxscript", "onnxruntime")
# The names of the ONNX nodes that are ours and not the model's start with this, so that a quantiser can skip them.
OWN_NODES = "conformal/"


class Labels(NamedTuple):
    """All that a graph is told besides its program."""

    file: str
    inputs: Sequence[str]  # one for each tensor
    outputs: Sequence[str]
    metadata: Mapping[str, str]


class Graph(NamedTuple):
    files: dict[str, bytes]  # by name, with any weights first
    run: Callable[[Call], Sequence[Tensor]]


Converter = Callable[[ExportedProgram, Labels], Graph]


def converter_for(file: str) -> Converter:
    if file.endswith(".pt2"):
        return as_program
    if not file.endswith(".onnx"):
        raise ValueError(f"The path must end in .onnx or .pt2, got {file!r}.")
    if missing := [name for name in ONNX_PACKAGES if not importlib.util.find_spec(name)]:
        raise ModuleNotFoundError(f"Exporting to ONNX needs more packages: pip install {' '.join(missing)}")
    return as_onnx


def as_program(program: ExportedProgram, labels: Labels) -> Graph:
    """Without the user's example, the paths of their files, or weights that ask for gradients."""
    program.example_inputs = None
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)
    weights = {name: each for name, each in program.state_dict.items() if isinstance(each, nn.Parameter)}
    frozen = {id(each): nn.Parameter(each.detach(), requires_grad=False) for each in weights.values()}
    program.state_dict.update({name: frozen[id(each)] for name, each in weights.items()})

    # In memory, since torch's writer ends the process if a disk is full.
    torch.export.save(program, buffer := io.BytesIO(), extra_files=dict(labels.metadata))
    loaded = torch.export.load(io.BytesIO(content := buffer.getvalue())).module()
    return Graph({labels.file: content}, lambda call: loaded(*call.args, **call.kwargs))


def as_onnx(program: ExportedProgram, labels: Labels) -> Graph:
    import onnxruntime

    converted = torch.onnx.export(
        program, (), dynamo=True, input_names=labels.inputs, output_names=labels.outputs, verbose=False
    )
    assert converted is not None
    converted.model.metadata_props.update(labels.metadata)
    for node in converted.model.graph:
        if not re.search(r"/predictor\.model[.:]", node.metadata_props.get("namespace", "")):
            node.name = f"{OWN_NODES}{node.name}"
        node.metadata_props.clear()  # which holds stack traces, and so the paths of the user's files

    # A large model's weights go into a second file, which takes a folder.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        converted.save(path := Path(folder, labels.file))
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        files = {each.name: each.read_bytes() for each in sorted(Path(folder).iterdir(), key=path.__eq__)}

    def run(call: Call) -> list[Tensor]:
        tensors = [leaf.detach().cpu().contiguous() for leaf in tree_leaves(call[:2]) if isinstance(leaf, Tensor)]
        used = {each.name for each in session.get_inputs()}
        feed = {name: tensor.numpy() for name, tensor in zip(labels.inputs, tensors, strict=True) if name in used}
        return [torch.from_numpy(each) for each in session.run(None, feed)]

    return Graph(files, run)
