"""Read and write calibration files."""

import io
import os
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import fsspec
import torch
from torch import Tensor

from .writing import is_url, write_bytes


def write(state: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    write_bytes(to_bytes(state), path)


def read(path: str | os.PathLike[str]) -> Any:
    with _open(path) as file:
        try:
            _check_sums(file)
            file.seek(0)
            return _load(file)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} holds pickled objects, which are not loaded because they can run code. If it is a "
                "checkpoint that you trust, read it yourself and pass the dict to load."
            ) from error
        except Exception as error:  # a damaged archive fails in many ways
            raise ValueError(
                f"{path} is truncated, damaged, or not a calibration, a checkpoint or outputs ({error}). Copy it "
                "again, or save a new one."
            ) from error


def pack(state: Mapping[str, Any]) -> Tensor:
    """The file's bytes, for a state dict: no cast touches them, and any tensor format can hold them."""
    return torch.frombuffer(bytearray(to_bytes(state)), dtype=torch.uint8)


def unpack(packed: Tensor) -> Any:
    return from_bytes(packed.cpu().numpy().tobytes())


def from_bytes(data: bytes) -> Any:
    return _load(io.BytesIO(data))


def _load(file: IO[bytes]) -> Any:
    """`mmap` is given, since the user may have made it torch's default, and it works only with a path."""
    return torch.load(file, map_location="cpu", weights_only=True, mmap=False)


def _check_sums(file: IO[bytes]) -> None:
    """`torch.load` does not look at the checksums. They are all 0 where the user has told torch not to write any."""
    with zipfile.ZipFile(file) as archive:
        damaged = archive.testzip() if any(entry.CRC for entry in archive.infolist()) else None
    if damaged is not None:
        raise zipfile.BadZipFile(f"wrong checksum in {damaged}")


def _open(path: str | os.PathLike[str]) -> IO[bytes]:
    if not is_url(path):
        return Path(path).expanduser().open("rb")
    filesystem, location = fsspec.core.url_to_fs(path)
    return io.BytesIO(filesystem.cat_file(location))  # one download, though the file is read twice


def to_bytes(state: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return buffer.getvalue()
