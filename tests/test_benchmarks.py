import numpy as np

from benchmarks import coverage, detections, drift, mixes

from .detection.scenes import scenes
from .oracles import binomial_margin


def test_the_coverage_benchmark_reads_the_documented_format(tmp_path, capsys):
    draws = np.random.default_rng(0)
    x = 2 * draws.standard_normal((800, 3))
    np.savez(tmp_path / "stored.npz", x=x, y=(x + draws.gumbel(size=x.shape)).argmax(1))
    layers = {"net.0.weight": np.eye(1, 3), "net.0.bias": np.zeros(1)}
    np.savez(tmp_path / "table.npz", x=x, y=x[:, 0] + draws.standard_normal(800), **layers)
    np.savez(tmp_path / "other.npz", x=x)
    coverage.main([str(tmp_path), "--trials", "1"])
    lines = capsys.readouterr().out.splitlines()
    assert "Skipping other.npz: it needs the arrays x and y" in lines
    rows = [line.split(" | ") for line in lines if line.startswith(("| Static", "| Default |", "| Boosted"))]
    assert len(rows) == 5
    assert all(float(row[1]) > 0.9 - binomial_margin(0.9, 200, 400) for row in rows)


def test_the_drift_benchmark_reads_the_documented_format(tmp_path, capsys):
    draws = np.random.default_rng(0)
    x, growth = 2 * draws.standard_normal((900, 3)), np.linspace(1, 4, 900)[:, None]
    np.savez(tmp_path / "labels.npz", x=x, y=(x + growth * draws.gumbel(size=x.shape)).argmax(1))
    np.savez(tmp_path / "forecast.npz", x=x, y=x + growth * draws.standard_normal(x.shape))
    np.savez(tmp_path / "short.npz", x=x[:100], y=x[:100])
    drift.main([str(tmp_path)])
    printed = capsys.readouterr()
    assert "Skipped short.npz: it needs at least 300 rows" in printed.err
    rows = [line.split(" | ") for line in printed.out.splitlines()[2:]]
    found = {row[1]: float(row[2]) for row in rows if row[0] == "| 1 forecasts"}
    assert len(rows) == 2 * len(found) == 12
    assert found["calibrated once"] < 0.9 - binomial_margin(0.9, 600) < min(found["`online()`"], found["DtACI"])


def test_the_benchmark_of_mixes_shows_where_a_static_threshold_fails(tmp_path, capsys):
    draws = np.random.default_rng(0)
    x = 3 * draws.standard_normal((40_000, 5))
    np.savez(tmp_path / "stored.npz", x=x, y=(x + draws.gumbel(size=x.shape)).argmax(1))
    mixes.main([str(tmp_path)])
    (row,) = (line.split(" | ") for line in capsys.readouterr().out.splitlines() if "least confident" in line)
    assert float(row[2]) < 0.9 - binomial_margin(0.9, 5000, 7000) < float(row[4])


def test_the_benchmark_of_detections_reads_the_documented_format(tmp_path, capsys):
    columns = {}
    for prefix, images in zip(("", "true_"), scenes(400), strict=True):
        columns |= {prefix + key: np.concatenate([each[key] for each in images]) for key in images[0]}
        columns[f"{prefix}image"] = np.arange(400).repeat([len(each["boxes"]) for each in images])
    np.savez(tmp_path / "stored.npz", **columns)
    detections.main([str(tmp_path), "--trials", "1", "--images", "400"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    *others, few_false = rows
    assert [float(row[2]) > 0.9 - binomial_margin(0.9, 400) for row in others] == [True] * 3
    assert few_false[-1] == "0 of 1 |"
