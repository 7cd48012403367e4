"""Residual diagnostics."""

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._core.types import AnyArray, Data
from ..diagnostics import autocorrelation, jarque_bera, ljung_box
from ..inference.hypotheses import normal_quantile
from .canvas import (
    GUIDE,
    INK,
    MODEL,
    Panels,
    draw_series,
    panels,
    read_columns,
    time_axis,
    variable_names,
    whole_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_residuals(
    residuals: Data,
    ax: "Panels | None" = None,
    *,
    lags: int | None = None,
    fitted: int = 0,
    names: Sequence[str] | None = None,
) -> np.ndarray:
    """Draw standardised residuals against time, their correlogram, and their law.

    Each variable gets four panels: the series, its autocorrelations in the 95% band of
    white noise, a histogram, and quantiles against the standard normal's. Titles give
    the p-values of `ljung_box` and `jarque_bera`.

    Args:
        residuals: Shape (n,) or (n, k), or a table; NaN marks missing values.
        ax: The axes to draw on, four for each variable.
        lags: The largest lag; by default 10 log₁₀ n.
        fitted: As in `ljung_box`.
        names: The names of the variables.
    """
    z, labels = read_columns(residuals, "residuals")
    n, k = z.shape
    names = variable_names(labels.variables if names is None else names, k)
    if lags is None:
        lags = min(max(int(10 * np.log10(n)), fitted + 1), n - 1)
    whiteness, normality = ljung_box(z, lags, fitted=fitted), jarque_bera(z)
    correlations = autocorrelation(z, lags)
    axes = panels(ax, *(((2, 2), (4.6, 2.8)) if k == 1 else ((k, 4), (3.4, 2.4))))
    rows = axes.reshape(k, 4)
    times = time_axis(rows[:, 0], labels, n)
    for i, row in enumerate(rows):
        seen = ~np.isnan(z[:, i])
        row[0].axhline(0, color=GUIDE, lw=0.8)
        draw_series(row[0], times, z[:, i])
        row[0].set_ylabel(names[i])
        _draw_correlogram(row[1], correlations[1:, i, i], seen)
        _draw_histogram(row[2], z[seen, i])
        _draw_quantiles(row[3], z[seen, i])
        titles = (
            "Standardised residuals",
            f"Autocorrelation (Ljung-Box {_pvalue(whiteness.pvalue[i])})",
            f"Histogram (Jarque-Bera {_pvalue(normality.pvalue[i])})",
            "Normal Q-Q",
        )
        for panel, title in zip(row, titles, strict=True):
            panel.set_title(title, loc="left", fontsize="medium")
    return axes


def _draw_correlogram(panel: "Axes", r: AnyArray, seen: np.ndarray) -> None:
    lags = np.arange(1, len(r) + 1)
    pairs = np.array([np.sum(seen[j:] & seen[:-j]) for j in lags])
    band, edges = normal_quantile(0.95) * pairs**0.5 / seen.sum(), np.append(0, lags)
    panel.stairs(band, edges + 0.5, baseline=-band, fill=True, color=MODEL, alpha=0.15)
    panel.axhline(0, color=GUIDE, lw=0.8)
    panel.vlines(lags, 0, r, color=INK, lw=1)
    panel.plot(lags, r, "o", color=INK, ms=3)
    reach = 1.2 * max(np.abs(r).max(), band.max())
    panel.set(xlabel="lag", ylim=(-reach, reach))
    whole_ticks(panel)


def _draw_histogram(panel: "Axes", z: np.ndarray) -> None:
    reach = max(np.abs(z).max(), 3.5)
    bins = np.linspace(-reach, reach, int(np.clip(2 * len(z) ** 0.5, 9, 61)))
    panel.hist(z, bins, density=True, color="0.75", edgecolor="white", lw=0.5)
    x = np.linspace(-reach, reach, 301)
    panel.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=MODEL)
    panel.set_xlabel("residual")


def _draw_quantiles(panel: "Axes", z: np.ndarray) -> None:
    shares = (np.arange(len(z)) + 0.5) / len(z)
    normal = list(map(statistics.NormalDist().inv_cdf, shares))
    panel.axline((0, 0), slope=1, color=MODEL)
    panel.plot(normal, np.sort(z), "o", color=INK, ms=2.5)
    panel.set(xlabel="normal quantile", ylabel="residual")


def _pvalue(p: AnyArray) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
