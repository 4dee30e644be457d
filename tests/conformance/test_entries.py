import re
from pathlib import Path

from torch import nn

import torchconformal as tc

from .entries import ENTRIES


def test_every_public_wrapper_has_an_entry():
    public = [getattr(tc, name) for name in tc.__all__]
    modules = [each for each in public if isinstance(each, type) and issubclass(each, nn.Module)]
    assert {each for each in modules if hasattr(each, "calibrate")} < {entry.wrapper for entry in ENTRIES.values()}


def test_every_exemption_is_from_a_check_that_exists_and_runs_somewhere():
    code = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    checks = set(re.findall(r'@for_each_entry\("(.*)"\)', code))
    assert set().union(*(entry.exempt for entry in ENTRIES.values())) == checks
    assert all(any(check not in entry.exempt for entry in ENTRIES.values()) for check in checks)
