"""Read and write calibration files."""

import io
import os
import pickle
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import fsspec
import torch
from torch import Tensor


def write(state: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """A reader finds the old file or the new one, never a part of either."""
    if _is_url(path):
        filesystem, location = fsspec.core.url_to_fs(path)
        filesystem.makedirs(filesystem._parent(location), exist_ok=True)
        with filesystem.transaction, filesystem.open(location, "wb") as file:
            file.write(to_bytes(state))
        return
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with partial.open("xb") as file:
            torch.save(state, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Any:
    with _open(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                damaged = archive.testzip()  # torch.load does not look at the checksums
            if damaged is not None:
                raise zipfile.BadZipFile(f"wrong checksum in {damaged}")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} holds pickled objects, which are not loaded because they can run code. If it is a "
                "checkpoint that you trust, read it yourself and pass the dict to load."
            ) from error
        except Exception as error:  # a damaged archive fails in many ways
            raise ValueError(
                f"{path} is truncated, damaged, or not a calibration or checkpoint ({error}). Copy it again, "
                "or write a new one with predictor.save."
            ) from error


def pack(state: Mapping[str, Any]) -> Tensor:
    """The file's bytes, for a state dict: no cast touches them, and any tensor format can hold them."""
    return torch.frombuffer(bytearray(to_bytes(state)), dtype=torch.uint8)


def unpack(packed: Tensor) -> Any:
    return from_bytes(packed.cpu().numpy().tobytes())


def from_bytes(data: bytes) -> Any:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _is_url(path: str | os.PathLike[str]) -> bool:
    return isinstance(path, str) and "://" in path


def _open(path: str | os.PathLike[str]) -> IO[bytes]:
    if not _is_url(path):
        return Path(path).expanduser().open("rb")
    filesystem, location = fsspec.core.url_to_fs(path)
    return io.BytesIO(filesystem.cat_file(location))  # one download, though the file is read twice


def to_bytes(state: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return buffer.getvalue()
