"""What the recipes share: arguments, quiet training, and writing results."""

import argparse
import json
import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, SequentialSampler, TensorDataset

if TYPE_CHECKING:
    from lightning import Callback, Trainer
    from matplotlib.figure import Figure

Table = list[dict[str, Any]]


@contextmanager
def recipes_extra() -> Iterator[None]:
    """Wraps the imports that the core package does not install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'This recipe needs {error.name}, from the "recipes" extra. In a clone of torchconformal: '
            'pip install ".[recipes]"'
        ) from None


def recipe_parser(name: str, description: str | None, trials: int | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m torchconformal.recipes.{name}", description=description)
    parser.add_argument("--alpha", type=_probability, default=0.1, help="share of misses allowed (default 0.1)")
    parser.add_argument("--seed", type=_natural, default=0, help="for every random choice (default 0)")
    parser.add_argument("--out", type=_folder, default="results", help="folder for the results (default results)")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to see that it works")
    if trials is not None:
        parser.add_argument("--trials", type=positive, default=trials, help=f"repetitions (default {trials})")
    return parser


def positive(text: str) -> int:
    if _natural(text) == 0:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def batches(*columns: Tensor, size: int = 500, shuffle: bool = False) -> DataLoader[Any]:
    """Slices whole batches out of tensors, which is far quicker than collating rows."""
    dataset = TensorDataset(*columns)
    order = RandomSampler(dataset) if shuffle else SequentialSampler(dataset)
    # BatchNorm cannot train on a last batch of one row.
    drop_last = shuffle and len(dataset) > size
    return DataLoader(dataset, sampler=BatchSampler(order, size, drop_last), batch_size=None)


def quiet_trainer(epochs: int, callbacks: "Sequence[Callback]", **options: Any) -> "Trainer":
    """A Trainer on one device that writes no files and gives no advice."""
    import lightning

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    options = {**quiet, "enable_progress_bar": False, **options}
    return lightning.Trainer(max_epochs=epochs, callbacks=list(callbacks), devices=1, **options)


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """The mean over trials, and its standard error."""
    sample = torch.tensor(values, dtype=torch.float64)
    return float(sample.mean()), float(sample.std()) / math.sqrt(len(sample)) if len(sample) > 1 else math.nan


def markdown(table: Table) -> str:
    columns = list(dict.fromkeys(name for row in table for name in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(name)) for name in columns] for row in table)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def publish(arguments: argparse.Namespace, name: str, table: Table, figure: "Figure", **details: Any) -> None:
    """Print the table, and write NAME.md, NAME.json and NAME.png."""
    import matplotlib.pyplot as plt

    path = arguments.out / name
    record = {"arguments": vars(arguments), "table": table, **details}
    path.with_suffix(".md").write_text(markdown(table) + "\n", encoding="utf-8")
    path.with_suffix(".json").write_text(json.dumps(_strict_json(record), indent=1, default=str), encoding="utf-8")
    figure.savefig(path.with_suffix(".png"), dpi=130)
    plt.close(figure)
    print(f"{markdown(table)}\n\nWrote {path}.md, .json and .png")


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    return f"{value:.{4 if 0 < abs(value) < 0.01 else 3 if abs(value) <= 1 else 2 if abs(value) < 100 else 0}f}"


def _strict_json(value: Any) -> Any:
    """JSON has neither NaN nor infinity."""
    if isinstance(value, dict):
        return {key: _strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _natural(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, got {text!r}")
    return int(text)


def _probability(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be between 0 and 1 (0.1 asks for 90% coverage), got {text!r}")


def _folder(text: str) -> Path:
    """Made now, so that a long run does not end in an error."""
    try:
        Path(text).expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot make this folder: {error}") from error
    return Path(text).expanduser()
