"""The forecasts of a backtest, drawn over the data."""

import numpy as np

from .._core.types import Data
from ..results.backtest import Backtest
from .canvas import (
    GUIDE,
    MODEL,
    Panels,
    draw_series,
    legend_above,
    panels,
    read_variables,
    time_axis,
    unwrap,
    variable_names,
)


def plot_backtest(
    result: Backtest, y: Data | None = None, ax: "Panels | None" = None
) -> Panels:
    """Draw each window's forecast and interval over the data, one panel per variable.

    Args:
        result: What `backtest` gave for one series.
        y: The data, to show some rows before the first cutoff too. Without them, only
            the values that were forecast are drawn.
        ax: The axes to draw on, one for each variable.
    """
    if not isinstance(result, Backtest):
        raise ValueError(
            f"Expected the result of backtest; got {type(result).__name__}."
        )
    if result.status.ndim > 1:
        raise ValueError("A picture shows one series; use result[i].")
    windows, h = result.mean.shape[:2]
    actual, mean, lower, upper = (
        x.reshape(windows, h, -1)
        for x in (result.actual, result.mean, *result.interval())
    )
    k, n = mean.shape[2], int(result.rows[-1]) + h
    span = (windows - 1) * result.step + h
    # Rows are counted back from the end, which all of the windows are placed by.
    rows = result.step * np.arange(windows)[:, None] + np.arange(h) - span
    n, names = max(n, span + 1), result.labels and result.labels.variables
    data = np.full((n, k), np.nan)
    data[rows] = actual
    if y is not None:
        y, _ = read_variables(y, names, k, "backtest")
        data[-len(y) :] = y[-n:]

    axes = panels(ax, (k, 1), (8, 3.4 if k == 1 else 2.1), sharex=True)[:, 0]
    times, shown = time_axis(axes, result.labels, n), slice(-2 * span, None)
    for i, (panel, name) in enumerate(zip(axes, variable_names(names, k), strict=True)):
        draw_series(panel, times[shown], data[shown, i], label="data")
        for w, at in enumerate(rows):
            # A band through one time has no area, so it becomes a bar.
            draw = panel.vlines if h == 1 else panel.fill_between
            style = {"color": MODEL, "alpha": 0.2, "lw": 4 * (h == 1)}
            ends = lower[w, :, i], upper[w, :, i]
            draw(times[at], *ends, label=f"{100 * result.level:g}%", **style)
            style = {"color": MODEL, "marker": "." * (h == 1)}
            panel.plot(times[at], mean[w, :, i], label="forecast", **style)
            panel.axvline(times[at[0] - 1], color=GUIDE, lw=0.5, label="cutoff")
        panel.set_title(name, loc="left")
    legend_above(axes[0], 4)
    return unwrap(axes)
