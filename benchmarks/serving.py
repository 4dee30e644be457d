"""What each request costs, and what many targets or pixels add to a calibration. Times are on one thread."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import onnxruntime
import torch
from torch import Tensor, nn

import torchconformal as tc

from . import networks
from .timing import Row, one_thread, seconds, sized, timed


def compare(work: str, ours: Callable[[], object], beside: str, theirs: Callable[[], object], repeats: int) -> Row:
    first, second = seconds(ours, theirs, repeats=repeats)
    return timed(work, first, beside, second)


def labelled(logits: Tensor) -> tuple[Tensor, Tensor]:
    return logits, torch.multinomial(logits.softmax(1), 1)[:, 0]


def perceptron(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, outputs))


def small_classifier(folder: Path | None) -> tuple[nn.Module, Tensor, Tensor]:
    """With 5,000 rows: the frozen `letter` network if there is a folder, or else an untrained one of its shape."""
    if folder is None:
        network, x = perceptron(26), 30 * torch.randn(5000, 16)
        return network, x, labelled(network(x))[1]
    network, x, y, _ = networks.load(folder / "letter.npz")
    return network, x[:5000], y[:5000]


def small_regressor(rows: int) -> tuple[nn.Module, Tensor, Tensor]:
    network, x = perceptron(1), torch.randn(rows, 16)
    return network, x, network(x)[:, 0] + x[:, 0].exp() * torch.randn(rows)


def one_row(folder: Path | None) -> Iterator[Row]:
    with one_thread():
        network, x, y = small_classifier(folder)
        predictor, row = tc.ConformalClassifier(network).calibrate([(x, y)]), x[:1]

        def repeatedly(model: Callable[[Tensor], object]) -> Callable[[], object]:
            return lambda: [model(row) for _ in range(100)]

        work = "One row at a time through a small perceptron, 100 calls"
        yield compare(work, repeatedly(predictor), "bare", repeatedly(network), 41)

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        graph = torch.onnx.export(predictor, (row.clone(),), dynamo=True, verbose=False)
        session = onnxruntime.InferenceSession(graph.model_proto.SerializeToString(), options)
        feed = {session.get_inputs()[0].name: row.numpy()}
        exported = repeatedly(lambda _: session.run(None, feed))
        yield compare("The same, exported to ONNX", exported, "bare, in torch", repeatedly(network), 41)


def regressor() -> Iterator[Row]:
    with one_thread():
        (network, x, y), rows = small_regressor(5000), torch.randn(256, 16)
        loader = [(x, y)]
        default, static = (tc.ConformalRegressor(network, features=each).calibrate(loader) for each in ("auto", None))
        work = "Default intervals, 256 rows through a small perceptron"
        yield compare(work, lambda: default(rows), "static threshold", lambda: static(rows), 201)


MILLION_ROWS = """
import re, sys, time, torch, torchconformal as tc
from torch import nn
torch.set_num_threads(1)
torch.manual_seed(0)
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
model = nn.Sequential(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 1)).requires_grad_(False)
loader = [(x, model(x)[:, 0] + x[:, 0].exp() * torch.randn(1000)) for x in torch.randn(1000, 1000, 16)]
before, start = peak(), time.perf_counter()
tc.ConformalRegressor(model, features="auto" if sys.argv[1] == "default" else None).calibrate(loader)
print(time.perf_counter() - start, peak() - before)
"""


def million_rows() -> Iterator[Row]:
    """Each in a process of its own, whose peak Linux reports."""
    (time, peak), (static_time, static_peak) = (
        map(float, subprocess.check_output([sys.executable, "-W", "ignore", "-c", MILLION_ROWS, kind]).split())
        for kind in ("default", "static")
    )
    work, beside = "the default regressor, a million rows", "static threshold"
    yield timed(f"Calibration of {work}", time, beside, static_time)
    yield sized(f"Peak memory of {work}", peak, beside, static_peak)


def online() -> Iterator[Row]:
    with one_thread():
        for outputs in (1, 26):
            yield from _online_for(outputs)


def _online_for(outputs: int) -> Iterator[Row]:
    network = perceptron(outputs)
    x, kind = 30 * torch.randn(5000, 16), "regressor" if outputs == 1 else "classifier"
    y = network(x)[:, 0] + torch.randn(5000) if outputs == 1 else labelled(network(x))[1]
    loader = list(zip(x.split(250), y.split(250), strict=True))
    predictor = (tc.ConformalRegressor if outputs == 1 else tc.ConformalClassifier)(network).calibrate(loader)
    adapting, rows = predictor.online(), list(zip(x[:100].split(1), y[:100].split(1), strict=True))
    yield compare(
        f"Online {kind}: a call and an update of one row, 100 times",
        lambda: [(adapting(row), adapting.update(truth)) for row, truth in rows],
        "the predictor's calls",
        lambda: [predictor(row) for row, _ in rows],
        21,
    )
    replay, bare = seconds(lambda: adapting.replay(loader), lambda: [network(batch) for batch, _ in loader], repeats=7)
    work = f"Online {kind}: `replay`, for each row"
    yield timed(work, replay / len(x), "the model", bare / len(x))


def by_class() -> Iterator[Row]:
    with one_thread():
        head = nn.Linear(256, 1000)
        head.weight *= 8
        loader = [(x, labelled(head(x))[1]) for x in torch.randn(25_000, 256).split(500)]
        with_it, without = (tc.ConformalClassifier(head, by_class=flag) for flag in (True, False))
        work = "Calibration with `by_class`, 25,000 rows of 1,000 classes"
        yield compare(work, lambda: with_it.calibrate(loader), "without it", lambda: without.calibrate(loader), 5)


def forecast() -> Iterator[Row]:
    def calibration(*shape: int) -> Callable[[], object]:
        model = nn.Sequential(
            nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, torch.Size(shape).numel()), nn.Unflatten(1, shape)
        )
        noise = torch.randn(5000, *shape).movedim(0, -1).mul(x[:, 0].exp()).movedim(-1, 0)
        loader = list(zip(x.split(250), (model(x) + 0.1 * noise).split(250), strict=True))
        return lambda: tc.ConformalRegressor(model).calibrate(loader)

    with one_thread():
        x = torch.randn(5000, 64)
        yield compare(
            "Calibration of a 96 x 7 forecast, 5,000 rows", calibration(96, 7), "one target", calibration(1), 5
        )


SEGMENTATION = """
import re, sys, torch, torchconformal as tc
from torch import nn
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
model = nn.Sequential(nn.Conv2d(3, 32, 4, 4), nn.ReLU(), nn.Conv2d(32, 20, 1), nn.Upsample(scale_factor=4))
model[2].weight.data *= 10

def loader(images, size):
    for _ in range(images // 10):
        x = torch.randn(10, 3, size, size)
        noisy = model[:3](x).detach() - torch.empty(10, 20, size // 4, size // 4).exponential_().log()
        yield x, noisy.argmax(1).repeat_interleave(4, 1).repeat_interleave(4, 2)

before = peak()
tc.ConformalClassifier(model).calibrate(loader(int(sys.argv[1]), int(sys.argv[2])))
print(peak() - before)
"""


def segmentation_memory() -> Iterator[Row]:
    """Each in a process of its own, whose peak Linux reports."""
    for images, size in ((2000, 256), (2000, 80), (200, 256)):
        megabytes = float(subprocess.check_output([sys.executable, "-c", SEGMENTATION, str(images), str(size)]))
        logits = images * size**2 * 20 * 4 / 2**20
        work = f"Peak memory of calibration, {images:,} images of {size} x {size}, 20 classes"
        yield sized(work, megabytes, "all logits", logits)
