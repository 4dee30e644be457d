"""Read and write our files. A reader finds the old file or the new one, and never a part of either."""

import io
import os
import pickle
import re
import stat
import sys
import time
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import fsspec
import torch
from fsspec.implementations.local import LocalFileSystem
from torch import Tensor

if sys.platform != "win32":
    import fcntl

# Where no lock can tell, a partial file that has not changed for this long was left by a process that died.
ABANDONED_AFTER_SECONDS = 3600


def write_bytes(content: bytes, path: str | os.PathLike[str]) -> None:
    if not is_url(path):
        _write_local(content, Path(path).expanduser())
        return
    # fsspec shares each file system between its users, and with it the one transaction that it can hold.
    filesystem, location = fsspec.core.url_to_fs(path, skip_instance_cache=True)
    if isinstance(filesystem, LocalFileSystem):
        _write_local(content, Path(location))
        return
    filesystem.makedirs(filesystem._parent(location), exist_ok=True)
    with filesystem.transaction, filesystem.open(location, "wb") as file:
        file.write(content)
    fsspec.core.url_to_fs(path)[0].invalidate_cache(location)  # the shared one may remember a listing without it


def is_url(path: str | os.PathLike[str]) -> bool:
    return isinstance(path, str) and "://" in path


def _write_local(content: bytes, path: Path) -> None:
    """A link is followed, and an existing file's permissions are kept."""
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    old = path.stat() if path.exists() else None
    mode = 0o666 if old is None else stat.S_IMODE(old.st_mode)
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file, _locked(partial):
            if old is not None:
                _copy_permissions(old, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            file.close()  # Windows cannot rename an open file
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, new: Path) -> None:
    """As far as this user and this file system allow. The new file was created with no more than the old mode."""
    if sys.platform != "win32":
        for owner in (-1, old.st_uid):
            with suppress(OSError):
                os.chown(new, owner, old.st_gid)
    with suppress(OSError):
        new.chmod(stat.S_IMODE(old.st_mode))


def _remove_abandoned(path: Path) -> None:
    """The partial files of earlier saves to this path. A save that is under way locks its own before it writes."""
    is_partial = re.compile(rf"\.{re.escape(path.name)}\.[0-9a-f]{{32}}").fullmatch
    for partial in (each for each in path.parent.glob(".*") if is_partial(each.name)):
        with suppress(OSError):
            status = partial.stat()
            if time.time() - status.st_mtime > ABANDONED_AFTER_SECONDS:
                partial.unlink()
            elif status.st_size:
                with _locked(partial) as is_unused:
                    if is_unused:
                        partial.unlink()


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Whether the lock was had. It is not if another holds it, on Windows, or on a file system without locks."""
    if sys.platform == "win32":
        yield False
        return
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            has_lock = True
        except OSError:
            has_lock = False
        yield has_lock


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
