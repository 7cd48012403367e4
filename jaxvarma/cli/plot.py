"""The picture that `--plot` draws."""

import dataclasses
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from .._core.atomic import replacing

# More panels than this cannot be read on one page.
PANELS = 12
_FORMATS = "png", "svg", "pdf"


def check(path: str) -> None:
    """Raise now, before any work is done, if the picture could not be made."""
    if Path(path).suffix.lower()[1:] not in _FORMATS:
        raise ValueError(f"Cannot draw {path}: pictures are .png, .svg or .pdf.")
    if not importlib.util.find_spec("matplotlib"):
        raise ValueError("--plot needs matplotlib: pip install matplotlib.")


def draw(forecast: Any, ys: Any, level: float, path: str) -> int:
    """Draw the first series of a batch that have forecasts, and return how many."""
    from matplotlib.figure import Figure

    from ..plots import plot_forecast

    k = forecast.mean.shape[2] if forecast.vector else 1
    usable = np.isfinite(forecast.mean).reshape(len(ys), -1).any(1)
    chosen = np.flatnonzero(usable)[: max(PANELS // k, 1)]
    if not chosen.size:
        return 0
    columns = min(len(chosen), 1 + (len(chosen) * k > 4))
    rows = -(-len(chosen) // columns)
    figure = Figure((7.5 * columns, 0.6 + 2.3 * rows * k), layout="constrained")
    grid = figure.add_gridspec(rows * k, columns)
    for place, i in enumerate(chosen):
        row, column = divmod(place, columns)
        axes = [figure.add_subplot(grid[row * k + j, column]) for j in range(k)]
        labels = forecast.labels[i]
        if forecast.vector and len(ys) > 1:
            names = (f"{forecast.labels.series[i]}: {v}" for v in labels.variables)
            labels = dataclasses.replace(labels, variables=tuple(names))
        one = {"mean": forecast.mean[i], "cov": forecast.cov[i], "labels": labels}
        plot_forecast(dataclasses.replace(forecast, **one), ys[i], axes, levels=level)
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=120)
    return len(chosen)
