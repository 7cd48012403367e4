"""What all pictures share: panels, colours, names and the time axis."""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._core.labels import Labels
from .._core.types import Data
from ..tables.door import read_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axes of a picture: one, or an array or list with one for each panel.
Panels: TypeAlias = "Axes | np.ndarray | Sequence[Axes]"

# Data are drawn in ink, and what a model says in the style's first colour.
INK, MODEL, GUIDE = "0.25", "C0", "0.6"


def panels(
    ax: "Panels | None",
    shape: tuple[int, int],
    size: tuple[float, float],
    **options: Any,
) -> np.ndarray:
    """An array of axes of this shape: the caller's, or new ones of `size` inches."""
    rows, columns = shape
    if ax is not None:
        axes = np.array(ax, object)
        if axes.size != rows * columns:
            raise ValueError(
                f"This picture has {rows} by {columns} panels, so ax must hold "
                f"{rows * columns} axes; got {axes.size}."
            )
        return axes.reshape(shape)
    _, axes = matplotlib("pyplot").subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows + 0.6),
        squeeze=False,
        layout="constrained",
        **options,
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def unwrap(axes: np.ndarray) -> "Axes | np.ndarray":
    """One panel as itself, and a row or column of them as a vector."""
    return axes.squeeze()[()]


def matplotlib(module: str) -> ModuleType:
    """A module of matplotlib; ImportError says how to install it."""
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib, or the plot extra."
        ) from error


def read_columns(y: Data, name: str) -> tuple[np.ndarray, Labels]:
    """One series as an (n, k) array, with the names and dates of a table."""
    y, labels = read_array(y, name)
    y = np.asarray(y, np.float64)
    if y.ndim not in (1, 2) or not y.size:
        raise ValueError(
            f"{name} must be one series, of shape (n,) or (n, k); got {y.shape}."
        )
    return y.reshape(len(y), -1), labels or Labels()


def read_variables(
    y: Data, names: Sequence[str] | None, k: int, owner: str
) -> tuple[np.ndarray, Labels]:
    """`read_columns` for the k variables of `owner`, by name if y has their names."""
    values, labels = read_columns(y, "y")
    if names and labels.variables and set(names) <= set(labels.variables):
        values = values[:, [labels.variables.index(name) for name in names]]
    if values.shape[1] != k:
        raise ValueError(f"y has {values.shape[1]} variables, and the {owner} has {k}.")
    return values, labels


def variable_names(names: Sequence[str] | None, k: int) -> list[str]:
    """The given names, or else positions; a lone variable needs none."""
    if names is None:
        return [f"y[{i}]" for i in range(k)] if k > 1 else [""]
    if isinstance(names, str) or len(names) != k:
        raise ValueError(f"names must list the {k} variables; got {names!r}.")
    # matplotlib reads text between dollar signs as a formula.
    return [str(name).replace("$", r"\$") for name in names]


def time_axis(
    axes: np.ndarray, labels: Labels | None, past: int, future: int = 0
) -> np.ndarray:
    """Format the axes for the data's last rows and the next, and return their times.

    Without dates these are row numbers, counted from zero.
    """
    times, zone = np.arange(past + future), None
    if labels is not None and labels.calendars:
        from ..tables.frames import past_times

        index: Any = past_times(labels.extended(future), past + future)
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        zone = getattr(index, "tz", None)
        times = np.asarray(index if zone is None else index.tz_convert(None))
    if times.dtype.kind == "m":
        times = np.divide(times, np.timedelta64(1, "s"))
        axes[-1].set_xlabel("seconds")
    for panel in axes:
        if times.dtype.kind == "M":
            dates = matplotlib("dates")
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=9)
            panel.xaxis.set_major_locator(locator)
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        elif times.dtype.kind == "i":
            whole_ticks(panel)
    return times


def whole_ticks(panel: "Axes") -> None:
    """Keep the horizontal ticks at whole numbers."""
    options = {"steps": [1, 2, 5], "integer": True, "min_n_ticks": 1}
    panel.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator("auto", **options))


def legend_above(panel: "Axes", columns: int, **options: Any) -> None:
    """A legend over the right end of a panel, with each label once."""
    handles, words = panel.get_legend_handles_labels()
    once = dict(zip(words, handles, strict=True))
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    style = {"ncols": columns, "frameon": False, "fontsize": "small"}
    panel.legend(once.values(), once, **place, **style, **options)


def draw_series(panel: "Axes", times: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """A line broken at gaps, with dots for the values that a line would not show."""
    seen = np.pad(~np.isnan(y), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    marker = "." if alone.any() else ""
    panel.plot(times, y, color=INK, lw=1, marker=marker, ms=4, markevery=alone, **style)
