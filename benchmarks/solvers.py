"""The exact LP beside HiGHS, scikit-learn and R's quantreg. Every peer must reach the same loss."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import linprog
from sklearn.linear_model import QuantileRegressor

import torchconformal as tc

from .timing import QUANTILE, Row, on_all_and_one, sample, seconds, sized, speedup, timed

# Reading the data and starting R are left out of R's time.
QUANTREG = """
suppressMessages(library(quantreg)); a <- commandArgs(TRUE); n <- as.integer(a[2]); d <- as.integer(a[3])
data <- matrix(readBin(a[1], "double", n * (d + 1)), n); x <- data[, 1:d]; y <- data[, d + 1]; tau <- as.numeric(a[4])
set.seed(0)
for (method in c("fn", "pfn")) {
  times <- c()
  for (i in 1:3) times[i] <- system.time(fit <- suppressWarnings(rq.fit(x, y, tau, method = method)))[["elapsed"]]
  r <- y - x %*% fit$coefficients
  cat(method, median(times), sprintf("%.15g", mean(r * (tau - (r < 0)))), "\n")
}
"""
MEMORY = """
import re, numpy, torchconformal as tc
read = lambda key: 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
generator = numpy.random.default_rng(0)
x, y = generator.standard_normal((1_000_000, 16)), generator.exponential(size=1_000_000)
before = read("VmRSS") - x.nbytes - y.nbytes
{call}
print(read("VmHWM") - before)
"""


def beside_highs() -> Iterator[Row]:
    for n, d in [(10_000, 11), (10_000, 65), (10_000, 257), (100_000, 33)]:
        ours, loss = our_fit(n, d)
        yield speedup(f"Exact LP, {n:,} x {d}", ours, "HiGHS", highs(n, d, loss))


def beside_scikit_learn() -> Iterator[Row]:
    features, scores = sample(10_000, 11)
    ours, loss = our_fit(10_000, 11)
    model = QuantileRegressor(quantile=QUANTILE, alpha=0)
    (theirs,) = seconds(lambda: model.fit(features, scores), repeats=1)
    residual = scores - model.predict(features)
    np.testing.assert_allclose(np.mean(residual * (QUANTILE - (residual < 0))), loss, rtol=1e-6)
    yield speedup("Exact LP, 10,000 x 11", ours, "scikit-learn", theirs)


def beside_quantreg() -> Iterator[Row]:
    probe = ["Rscript", "-e", "library(quantreg)"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True).returncode:
        print("Skipping quantreg: install R and Debian's r-cran-quantreg.", file=sys.stderr)
        return
    for n, d in [(10_000, 65), (10_000, 257), (100_000, 33), (1_000_000, 17)]:
        ours, loss = our_fit(n, d)
        with tempfile.TemporaryDirectory() as folder:
            data, script = Path(folder, "data"), Path(folder, "fit.R")
            np.column_stack([np.ones(n), *sample(n, d)]).T.tofile(data)
            script.write_text(QUANTREG)
            output = subprocess.check_output(["Rscript", script, data, str(n), str(d), str(QUANTILE)], text=True)
        results = [line.split() for line in output.splitlines() if line.startswith(("fn ", "pfn "))]
        method, theirs, their_loss = min(results, key=lambda result: float(result[1]))
        np.testing.assert_allclose(float(their_loss), loss, rtol=1e-6)
        yield speedup(f"Exact LP, {n:,} x {d}", ours, f"quantreg {method}", float(theirs))


def scaling() -> Iterator[Row]:
    times = {n: our_fit(n, 17)[0][0] for n in (10_000, 100_000, 1_000_000)}
    for n in (100_000, 1_000_000):
        yield timed(f"Exact LP, {n:,} x 17", times[n], "a tenth of the rows", times[n // 10])
    if sys.platform == "linux":
        design = 1_000_000 * 17 * 8
        for name, call in {
            "exact LP": "tc.quantile_regression(x, y, 0.9)",
            "fit_threshold": "tc.fit_threshold(x, y)",
        }.items():
            peak = int(subprocess.check_output([sys.executable, "-c", MEMORY.format(call=call)]))
            work = f"Peak memory with the input, {name}, 1,000,000 x 17"
            yield sized(work, peak / 1e6, "design matrix", design / 1e6)


def our_fit(n: int, d: int) -> tuple[list[float], float]:
    """From NumPy arrays to the verified result."""
    features, scores = sample(n, d)
    loss = tc.quantile_regression(features, scores, QUANTILE).loss.item()
    return on_all_and_one(lambda: tc.quantile_regression(features, scores, QUANTILE), repeats=9), loss


def highs(n: int, d: int, expected_loss: float) -> float:
    """SciPy's defaults, on the dual."""
    features, scores = sample(n, d)
    constraints = np.column_stack([np.ones(n), features]).T

    def solve() -> None:
        result = linprog(-scores, A_eq=constraints, b_eq=np.zeros(d), bounds=(QUANTILE - 1, QUANTILE))
        np.testing.assert_allclose(-result.fun / n, expected_loss, rtol=1e-6)

    return seconds(solve, repeats=3 if n * d < 10**6 else 1)[0]
