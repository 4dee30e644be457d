import importlib
import json

import numpy as np
import pytest
from PIL import Image
from torchconformal.recipes import quickstart, sinusoid

from ..oracles import binomial_margin, mean_margin


def results(folder, name):
    assert Image.open(folder / f"{name}.png").width > 500
    table = json.loads((folder / f"{name}.json").read_text(), parse_constant=pytest.fail)["table"]
    assert len((folder / f"{name}.md").read_text().splitlines()) == 2 + len(table)
    return table


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("corrections", 35),
        ("sinusoid", 20),
        ("sample_conditional", 20),
        ("doctor_visits", 7),
        ("drift", 2),
        ("decisions", 6),
        ("folds", 4),
    ],
)
@pytest.mark.slow
def test_a_quick_run_writes_its_results_and_repeats_under_a_seed(tmp_path, capsys, name, rows):
    recipe = importlib.import_module(f"torchconformal.recipes.{name}")
    with pytest.raises(SystemExit, match="0"):
        recipe.main(["--help"])
    assert "--seed" in capsys.readouterr().out

    def run(seed):
        recipe.main(["--quick", "--seed", seed, "--out", str(tmp_path)])
        timings = ("time over split's", "once fitted")
        return [{key: row[key] for key in row if key not in timings} for row in results(tmp_path, name)]

    first = run("1")
    assert len(first) == rows
    assert first == run("1") != run("2")


@pytest.mark.slow
def test_the_quick_start_makes_its_point(tmp_path, capsys):
    quickstart.main(["--out", str(tmp_path)])
    static, adaptive = results(tmp_path, "quickstart")
    margin = binomial_margin(0.9, 250, 215)  # a third of the calibration and test digits are hard
    assert static["hard"] < 0.9 - margin < adaptive["hard"]
    assert "a noisy" in capsys.readouterr().out


def test_the_sinusoids_noise_is_centred_skewed_and_growing():
    x, y, bins = sinusoid.draw_sample(np.random.default_rng(0), 400_000)
    noise = y - np.polynomial.Chebyshev.fit(x, y, deg=16)(x)
    for index in range(5):
        part, upward_rate = noise[bins == index], np.exp(3 - 0.6 * index)
        assert abs(np.mean(part**2) - 2 / (np.e * upward_rate**2)) < mean_margin(part**2)
        assert np.mean(part**3) > mean_margin(part**3)


@pytest.mark.parametrize("arguments", [["--alpha", "90"], ["--seed", "-1"], ["--trials", "0"], ["--out", __file__]])
def test_bad_flags(arguments, capsys, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        sinusoid.main(["--out", str(tmp_path), *arguments])
    assert f"argument {arguments[0]}" in capsys.readouterr().err
