"""Intervals under drift: carbon dioxide at Mauna Loa, forecast four weeks ahead, with and without `online()`.

The data is the weekly series of Keeling and Whorf, 1958 to 2001, as shipped with statsmodels. A small network is
trained on the first years and calibrated on the next. The level then rises far past any that it has seen. A
monitor watches the first predictor, a quarter at a time. Weeks depend on each other, so its budget is not proved here.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torchconformal as tc

from ._common import Table, batches, publish, quiet_trainer, recipe_parser, recipes_extra
from ._training import Supervised

with recipes_extra():
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure
    from statsmodels.datasets import co2

HISTORY, HORIZON = 52, 4
TRAINING_WEEKS, CALIBRATION_WEEKS = 650, 200
WINDOW, QUARTER, WATCHED_WEEKS = 104, 13, 780
EPOCHS = 150


def main(argv: Sequence[str] | None = None) -> None:
    arguments = recipe_parser("drift", __doc__, trials=None).parse_args(argv)
    torch.manual_seed(arguments.seed)
    x, y, year = load_series()
    train, held_out, test = torch.arange(len(y)).tensor_split([TRAINING_WEEKS, TRAINING_WEEKS + CALIBRATION_WEEKS])
    train, held_out = (rows[y[rows].isfinite()] for rows in (train, held_out))

    network = nn.Sequential(nn.Linear(HISTORY, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))
    callback, epochs = tc.ConformalCallback(arguments.alpha, seed=arguments.seed), 3 if arguments.quick else EPOCHS
    quiet_trainer(epochs, [callback], check_val_every_n_epoch=epochs).fit(
        Supervised(network, nn.functional.mse_loss, learning_rate=3e-3),
        batches(x[train], y[train], size=64, shuffle=True),
        batches(x[held_out], y[held_out]),
    )

    results = {
        "calibrated once": callback.predictor(x[test]),
        # Each forecast's truth is known four weeks later.
        "online": callback.predictor.online().replay(batches(x[test], y[test]), delay=HORIZON),
    }
    monitor = watch(callback.predictor, x[test][:WATCHED_WEEKS], y[test][:WATCHED_WEEKS])
    print(monitor.status)
    figure = draw(results, monitor, y[test], year[test], arguments.alpha)
    publish(arguments, "drift", summarize(results, y[test]), figure)


def watch(predictor: tc.ConformalRegressor, x: Tensor, y: Tensor) -> tc.Monitor:
    monitor = tc.Monitor(predictor)
    for inputs, truth in zip(x.split(QUARTER), y.split(QUARTER), strict=True):
        monitor.update([inputs])
        monitor.update_labelled([(inputs, truth)])
    return monitor


def load_series() -> tuple[Tensor, Tensor, Tensor]:
    """The last year's levels, the change over the next weeks in ppm or NaN if it was not measured, and the year."""
    series = co2.load_pandas().data["co2"]
    measured, known = (torch.tensor(each.to_numpy(), dtype=torch.float32) for each in (series, series.ffill()))
    history = known[:-HORIZON].unfold(0, HISTORY, 1)
    first = HISTORY + HORIZON - 1
    year = torch.tensor((series.index.year + series.index.day_of_year / 366).to_numpy())[first:]
    seen = history[:TRAINING_WEEKS]
    return (history - seen.mean()) / seen.std(), measured[first:] - history[:, -1], year


def summarize(results: dict[str, tc.Intervals], y: Tensor) -> Table:
    table, is_known = [], y.isfinite()
    for name, intervals in results.items():
        covered = intervals.covers(y)[is_known].double()
        worst, width = covered.unfold(0, WINDOW, 1).mean(1).min(), intervals.sizes().mean()
        figures = {"coverage": covered.mean(), "worst two years": worst, "mean width, ppm": width}
        table.append({"method": name, **{key: float(value) for key, value in figures.items()}})
    return table


def draw(results: dict[str, tc.Intervals], monitor: tc.Monitor, y: Tensor, year: Tensor, alpha: float) -> Figure:
    figure = plt.figure(figsize=(16, 4.5), layout="constrained")
    thirds = figure.add_gridspec(1, 3)
    left, middle, right = (figure.add_subfigure(thirds[place]).add_subplot() for place in range(3))
    latest = {name: tc.Intervals(*(field[-2 * WINDOW :] for field in each)) for name, each in results.items()}
    tc.plot.interval_bands(year[-2 * WINDOW :], latest, y[-2 * WINDOW :], ax=left)
    left.set(xlabel="year", ylabel=f"change over {HORIZON} weeks, ppm", xticks=range(1998, 2003))
    tc.plot.coverage_over_time(results, y, WINDOW, alpha=alpha, ax=middle)
    figure.axes[-1].set(xlabel="weeks since the calibration")
    monitor.plot(ax=right)
    figure.axes[-1].set(xlabel="quarters since the calibration")
    return figure


if __name__ == "__main__":
    main()
