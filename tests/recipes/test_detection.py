import json

import pytest
from torchconformal.recipes import detection

from ..oracles import binomial_margin


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchconformal.CalibrationWarning")
def test_it_trains_a_detector_that_keeps_its_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(detection, "IMAGES", 400)
    detection.main(["--epochs", "8", "--out", str(tmp_path)])
    every, _, few_false = json.loads((tmp_path / "detection.json").read_text())["table"]
    assert every["objects found"] > 0.5
    assert every["contained"] > 0.9 - binomial_margin(0.9, 300, 300)
    assert few_false["false boxes"] < 0.05 + binomial_margin(0.05, 300) < every["false boxes"]
    assert (tmp_path / "detection.png").exists()
