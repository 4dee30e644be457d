"""Each test makes one launch. The checks that it runs are in the program that it names."""

import pytest

import torchconformal as tc

from ..lightning.modules import assert_calibrated_for
from ..models import classifier
from . import with_fsdp, with_torchrun
from .launch import launch


@pytest.mark.slow
def test_torchrun_equals_a_single_process(tmp_path):
    launch(with_torchrun, tmp_path)


@pytest.mark.slow
def test_a_sharded_model_equals_a_single_process_and_its_checkpoints_serve_in_one(tmp_path):
    launch(with_fsdp, tmp_path)
    for name in with_fsdp.CHECKPOINTS:
        paths = list((tmp_path / name).glob("*.ckpt"))
        assert [path.is_dir() for path in paths] == [name != "files"] * 3
        for path in paths:
            module = with_fsdp.restore(path)
            assert_calibrated_for(tc.load(path, module), module)


def test_distributed_needs_a_process_group(batch):
    with pytest.raises(RuntimeError, match="init_process_group"):
        tc.ConformalClassifier(classifier()).calibrate([batch], distributed=True)
