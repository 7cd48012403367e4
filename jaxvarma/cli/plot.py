"""The picture that `--plot` draws."""

import dataclasses
import importlib.util
import operator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._core.atomic import replacing
from ..tables.arrays import Arrays, NumpyRagged
from .output import say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..results.backtest import Backtest
    from ..results.forecast import Forecast

# More panels than this cannot be read on one page.
PANELS = 12
_FORMATS = "png", "svg", "pdf"


def check(path: str) -> None:
    """Raise now, before any work is done, if the picture could not be made."""
    if Path(path).suffix.lower()[1:] not in _FORMATS:
        raise ValueError(f"Cannot draw {path}: pictures are .png, .svg or .pdf.")
    if not importlib.util.find_spec("matplotlib"):
        raise ValueError("--plot needs matplotlib: pip install matplotlib.")


def draw_forecast(forecast: "Forecast", data: Arrays, level: float, path: str) -> None:
    """Draw the first series of a batch that have forecasts."""
    import jax
    from matplotlib.figure import Figure

    from ..plots import plot_forecast

    ys, series = data.y, data.labels.series or ()
    k = forecast.mean.shape[2] if forecast.vector else 1
    usable = np.isfinite(np.asarray(forecast.mean)).reshape(len(ys), -1).any(1)
    chosen = np.flatnonzero(usable)[: max(PANELS // k, 1)]
    if not chosen.size:
        return
    columns = min(len(chosen), 1 + (len(chosen) * k > 4))
    rows = -(-len(chosen) // columns)
    figure = Figure((7.5 * columns, 0.6 + 2.3 * rows * k), layout="constrained")
    grid = figure.add_gridspec(rows * k, columns)
    for place, i in enumerate(chosen):
        row, column = divmod(place, columns)
        axes = [figure.add_subplot(grid[row * k + j, column]) for j in range(k)]
        labels = data.labels[i]
        if forecast.vector and len(ys) > 1:
            names = (f"{series[i]}: {v}" for v in labels.variables or ())
            labels = dataclasses.replace(labels, variables=tuple(names))
        one = jax.tree.map(operator.itemgetter(i), forecast)
        one = dataclasses.replace(one, labels=labels)
        plot_forecast(one, ys[i], axes, levels=level)
    _save(figure, path, len(chosen), len(ys))


def draw_backtest(result: "Backtest", ys: NumpyRagged, path: str) -> None:
    """Draw the first series, one above another."""
    from matplotlib.figure import Figure

    from ..plots import plot_backtest

    k = result.mean.shape[3] if result.forecast.vector else 1
    shown = min(len(result), max(PANELS // (2 * k), 1))
    figure = Figure((9, 0.6 + 2.3 * shown * k), layout="constrained")
    for i, axes in enumerate(figure.subplots(shown * k, squeeze=False).reshape(-1, k)):
        plot_backtest(result[i], ys[i], axes)
    _save(figure, path, shown, len(result))


def _save(figure: "Figure", path: str, drawn: int, total: int) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=120)
    say(f"Wrote {path}, with {drawn} of {total} series.")
