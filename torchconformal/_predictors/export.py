"""Write a predictor as a graph, in ONNX or for `torch.export.load`, and check the graph before it is kept."""

import importlib.util
import inspect
import json
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram, ShapesCollection

from .._inputs.calls import Call
from .._model.moves import weight_types
from .._torch import tree_leaves, tree_map
from .._values.identifiers import as_membership
from .serving import Server

ONNX_PACKAGES = ("onnx", "onnxscript", "onnxruntime")
# The names of the ONNX nodes that are ours and not the model's start with this, so that a quantiser can skip them.
OWN_NODES = "conformal/"
# Runtimes round differently. Values may differ by this share of the largest, in float32 and in half precision.
TOLERANCE, HALF_TOLERANCE = 1e-3, 5e-2
# That can move a score across its threshold, so this share of a mask's entries may differ.
MAX_FLIPPED = 1e-3


def export(predictor: nn.Module, server: Server, path: Path, example: Call) -> None:
    if path.suffix not in (".onnx", ".pt2"):
        raise ValueError(f"The path must end in .onnx or .pt2, got {path.name!r}.")
    if path.suffix == ".onnx" and (missing := [name for name in ONNX_PACKAGES if not importlib.util.find_spec(name)]):
        raise ModuleNotFoundError(f"Exporting to ONNX needs more packages: pip install {' '.join(missing)}")
    call = _as_tensors(server, example)
    expected = predictor(*call.args, **call.kwargs)
    # Tracing takes a size of 1 for a constant.
    traced = tree_map(lambda leaf: _with_two_rows(leaf, len(expected[0])), (call.args, call.kwargs))
    names = _argument_names(server, call)
    named = _with_signature(predictor, names)
    with torch.no_grad():  # or the predictor's own no_grad becomes a subgraph, which torch 2.8 may fail to save
        program = torch.export.export(named, *traced, dynamic_shapes=_free_axes(server, traced, expected))

    conformalizer = server.conformalizer
    metadata = {
        "alpha": repr(conformalizer.levels[0].alpha),
        "guarantee": conformalizer.summary.guarantee,
        "class_names": json.dumps(conformalizer.class_names),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        if path.suffix == ".onnx":
            result = _write_onnx(
                program, draft, metadata, call, _onnx_inputs(names, call, expected._fields), expected._fields
            )
        else:
            torch.export.save(program, draft, extra_files=metadata)
            result = torch.export.load(draft).module()(*call.args, **call.kwargs)
        _check(result, expected, server)
        for file in sorted(Path(folder).iterdir(), key=lambda file: file == draft):  # any weights first
            file.replace(path.with_name(file.name))


def _as_tensors(server: Server, example: Call) -> Call:
    """Dicts are spread and frames converted, as in a call."""
    keywords = dict(example.kwargs)
    groups = keywords.pop("groups", None)
    call, groups = server.as_calibrated(Call(example.args, keywords), groups)
    if not any(isinstance(leaf, Tensor) for leaf in tree_leaves(call[:2])):
        raise ValueError("export needs an example batch, as in predictor.export('model.onnx', x).")
    return Call(
        call.args, call.kwargs | ({} if groups is None else {"groups": as_membership(groups).to(server.device)})
    )


def _with_two_rows(leaf: Any, rows: int) -> Any:
    if not isinstance(leaf, Tensor):
        return leaf
    return torch.cat([leaf, leaf]) if leaf.shape[:1] == (1,) == (rows,) else leaf.detach().clone().contiguous()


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
            return self.predictor(*args, **kwargs)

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


def _write_onnx(
    program: ExportedProgram,
    path: Path,
    metadata: dict[str, str],
    call: Call,
    inputs: list[str],
    outputs: Sequence[str],
) -> list[Tensor]:
    """Returns what onnxruntime makes of the call."""
    import onnxruntime

    converted = torch.onnx.export(program, (), dynamo=True, input_names=inputs, output_names=outputs, verbose=False)
    assert converted is not None
    converted.model.metadata_props.update(metadata)
    for node in converted.model.graph:
        if not re.search(r"/predictor\.model[.:]", node.metadata_props.get("namespace", "")):
            node.name = f"{OWN_NODES}{node.name}"
        node.metadata_props.clear()  # which holds stack traces, and so the paths of the user's files
    converted.save(path)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    tensors = [leaf.detach().cpu().contiguous().numpy() for leaf in tree_leaves(call[:2]) if isinstance(leaf, Tensor)]
    used = {each.name for each in session.get_inputs()}
    feed = {name: values for name, values in zip(inputs, tensors, strict=True) if name in used}
    return [torch.from_numpy(each) for each in session.run(None, feed)]


def _check(result: Sequence[Tensor], expected: Any, server: Server) -> None:
    is_half = any(dtype in (torch.float16, torch.bfloat16) for dtype in weight_types(server.model))
    tolerance = HALF_TOLERANCE if is_half else TOLERANCE
    for name, theirs, ours in zip(expected._fields, result, expected, strict=True):
        theirs, ours = theirs.cpu(), ours.cpu()
        if theirs.shape != ours.shape:
            agrees = False
        elif ours.is_floating_point():
            largest = float(ours.nan_to_num(0, 0, 0).abs().max())
            agrees = torch.allclose(theirs.double(), ours.double(), 0, tolerance * largest, equal_nan=True)
        else:
            is_random = server.conformalizer.scorer.task.is_randomized
            agrees = is_random or (theirs != ours).double().mean().item() <= MAX_FLIPPED * tolerance / TOLERANCE
        if not agrees:
            raise RuntimeError(
                f"The exported graph gives another {name} than the predictor on the example, so it was not written. "
                "Check that the model itself exports correctly, and draws no random numbers in eval mode."
            )
