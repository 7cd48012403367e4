"""The forecast fan."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._core.checks import check_count
from .._core.types import Data
from ..results.forecast import Forecast
from .canvas import (
    MODEL,
    Panels,
    draw_series,
    legend_above,
    matplotlib,
    panels,
    read_variables,
    time_axis,
    unwrap,
    variable_names,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forecast(
    forecast: Forecast,
    y: Data | None = None,
    ax: "Panels | None" = None,
    *,
    levels: float | Sequence[float] = (0.5, 0.8, 0.95),
    history: int | None = None,
) -> Panels:
    """Draw a forecast with its prediction intervals, one panel per variable.

    The forecast of a table has that table's names and dates.

    Args:
        forecast: The result of `fit.forecast`, for one series.
        y: The data that it follows, or their last rows.
        ax: The axes to draw on, one for each variable.
        levels: The coverage of each band.
        history: How many of the last rows of y to show; by default six times the
            horizon, and at least 60.
    """
    if not isinstance(forecast, Forecast):
        raise ValueError(
            f"Expected the result of fit.forecast(h); got {type(forecast).__name__}."
        )
    if np.ndim(forecast.mean) != 1 + forecast.vector:
        raise ValueError("A picture shows one series; use fits[i].forecast(h).")
    if history is not None:
        check_count(history, "history", 0, "rows")
    h, labels = len(forecast.mean), forecast.labels
    mean = np.asarray(forecast.mean).reshape(h, -1)
    k = mean.shape[1]
    names = labels and labels.variables
    if y is None:
        y, own = np.empty((0, k)), labels
    else:
        y, own = read_variables(y, names, k, "forecast")
    labels = labels if labels and labels.calendars else own
    levels = sorted(np.ravel(levels).tolist())
    ends = np.reshape([forecast.interval(x) for x in levels], (len(levels), 2, h, k))

    axes = panels(ax, (k, 1), (8, 3.4 if k == 1 else 2.1), sharex=True)[:, 0]
    n, times = len(y), time_axis(axes, labels, len(y), h)
    if n == 0 and not (labels and labels.calendars):
        times += 1
        axes[-1].set_xlabel("steps ahead")
    first = max(n - (max(6 * h, 60) if history is None else history), 0)
    for i, name in enumerate(variable_names(names or (own and own.variables), k)):
        center, bands = mean[:, i], ends[..., i]
        if first < n:
            draw_series(axes[i], times[first:n], y[first:, i], label="data")
            # The fan opens from the last value, which is known exactly.
            center, bands = (np.insert(x, 0, y[-1, i], -1) for x in (center, bands))
        _draw_fan(
            axes[i],
            times[-len(center) :],
            center,
            dict(zip(levels, bands, strict=True)),
        )
        axes[i].set_title(name, loc="left")
        axes[i].margins(x=0.01)
    legend_above(axes[0], 2 + len(levels), handlelength=1.2, columnspacing=1)
    return unwrap(axes)


def _draw_fan(
    panel: "Axes", times: np.ndarray, center: np.ndarray, bands: dict[float, np.ndarray]
) -> None:
    # A band through one time has no area, so it becomes a bar.
    lone = np.isfinite(center).sum() == 1
    panel.plot(times, center, color=MODEL, marker="o" * int(lone), label="forecast")
    to_rgb = matplotlib("colors").to_rgb
    ink, paper = np.array([to_rgb(MODEL), to_rgb(panel.get_facecolor())])
    for rank, (level, band) in enumerate(bands.items()):
        ends = times, *band
        # Opaque tints, so that overlapping bands keep the colours of the legend.
        color = paper + (0.6 - 0.42 * (rank + 1) / len(bands)) * (ink - paper)
        style = {"color": color, "label": f"{100 * level:g}%", "zorder": 1 - level}
        if lone:
            panel.vlines(*ends, lw=8, **style)
        else:
            panel.fill_between(*ends, lw=0, **style)
