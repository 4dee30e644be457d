"""A save that returns has written its file, and has harmed nothing else."""

import os
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
import torch
from fsspec.implementations.memory import MemoryFile
from torch import nn
from torch.utils.serialization import config

import torchconformal as tc

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX permissions, links, locks or limits")
MODEL = nn.Identity()


@pytest.fixture
def predictor():
    return tc.ConformalRegressor(MODEL, features=None).calibrate([(torch.zeros(2000), torch.randn(2000))])


def test_threads_that_save_to_a_bucket_at_once(predictor, tmp_path, monkeypatch):
    """The second save begins and ends while the first is writing."""
    is_writing, has_ended, write = threading.Event(), threading.Event(), MemoryFile.write

    def slow_at_first(file, content):
        if not is_writing.is_set():
            is_writing.set()
            assert has_ended.wait(60)
        return write(file, content)

    monkeypatch.setattr(MemoryFile, "write", slow_at_first)
    first, second = (f"memory://{tmp_path.name}/{name}" for name in ("first", "second"))
    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(predictor.save, first)
        assert is_writing.wait(60)
        predictor.save(second)
        has_ended.set()
        saving.result()
    assert tc.load(first, MODEL).calibration == tc.load(second, MODEL).calibration == predictor.calibration


@pytest.mark.parametrize("protocol", ["memory", "file"])
def test_a_save_inside_the_users_transaction(predictor, tmp_path, protocol):
    filesystem, folder = fsspec.filesystem(protocol), tmp_path.as_posix()
    with filesystem.transaction:
        with filesystem.open(f"{folder}/theirs", "wb") as file:
            file.write(b"pending")
        predictor.save(f"{protocol}://{folder}/ours")
        assert filesystem.exists(f"{folder}/ours")
        assert not filesystem.exists(f"{folder}/theirs")
    assert filesystem.cat_file(f"{folder}/theirs") == b"pending"


@posix_only
@pytest.mark.parametrize("prefix", ["", "file://"])
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_mode_and_a_link_are_kept(predictor, tmp_path, prefix, mode):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch()
    target.chmod(mode)
    link.symlink_to("target")
    predictor.save(f"{prefix}{link}")
    assert link.is_symlink()
    assert stat.S_IMODE(target.stat().st_mode) == mode
    assert tc.load(target, MODEL).calibration == predictor.calibration


@posix_only
@pytest.mark.slow
def test_what_a_killed_save_left_is_removed_but_not_a_save_under_way(predictor, tmp_path):
    program = (
        "import os, sys; from torchconformal._core.storage.files import write_bytes\n"
        "os.fsync = lambda _: print(flush=True) or input()\n"
        "write_bytes(b'content', sys.argv[1])"
    )
    path, others = tmp_path / "file", {tmp_path / ".file.notes"}
    (tmp_path / ".file.notes").touch()
    with subprocess.Popen(
        [sys.executable, "-c", program, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as saving:
        saving.stdout.readline()
        predictor.save(path)
        assert len(set(tmp_path.iterdir()) - others) == 2
        saving.kill()
    predictor.save(path)
    assert set(tmp_path.iterdir()) == {path, *others}


@posix_only
def test_a_full_disk_is_an_os_error(predictor, tmp_path):
    import resource

    predictor.save(path := tmp_path / "file")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            predictor.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_an_old_partial_file_goes_even_if_it_is_empty(predictor, tmp_path):
    (partial := tmp_path / f".file.{'0' * 32}").touch()
    os.utime(partial, (0, 0))
    predictor.save(tmp_path / "file")
    assert not partial.exists()


@pytest.mark.parametrize("setting", [{"save.compute_crc32": False}, {"load.mmap": True}], ids=str)
def test_torchs_own_settings_do_not_make_files_look_damaged(predictor, tmp_path, setting):
    with config.patch(setting):
        predictor.save(tmp_path / "file")
        assert tc.load(tmp_path / "file", MODEL).calibration == predictor.calibration
        tc.ConformalRegressor(MODEL, features=None).load_state_dict(predictor.state_dict())
    assert tc.load(tmp_path / "file", MODEL).calibration == predictor.calibration


def test_an_online_file_of_a_later_release_asks_for_an_upgrade(predictor, tmp_path):
    predictor.online().save(tmp_path / "file")
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        tc.load({**torch.load(tmp_path / "file", weights_only=True), "version": 99}, MODEL)
