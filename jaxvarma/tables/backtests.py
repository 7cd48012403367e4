"""Backtests as pandas tables."""

from collections.abc import Sequence
from typing import Final, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.labels import Labels
from .._core.types import AnyArray
from .frames import Predictions, past_times, series_index, status_names

_AXES = "series", "window", "step", "variable"


class Windows(Protocol):
    """What a table shows of a `Backtest`."""

    labels: Final[Labels | None]
    actual: Final[np.ndarray]
    naive: Final[np.ndarray]
    status: Final[np.ndarray]
    rows: Final[np.ndarray]
    step: Final[int]

    @property
    def forecast(self) -> Predictions: ...
    def interval(self, level: float | None) -> tuple[AnyArray, AnyArray]: ...
    def score(self, name: str, axis: tuple[int, ...]) -> ArrayLike: ...


def backtest_frame(result: Windows, level: float | None) -> pd.DataFrame:
    """One row for each series, variable, window and step, in that order."""
    axes, labels = _axes(result), result.labels or Labels()
    sizes = dict.fromkeys(_AXES, 1) | dict(zip(axes, result.actual.shape, strict=True))
    count, windows, h, k = sizes.values()
    series, variable, window, step = np.indices((count, k, windows, h)).reshape(4, -1)
    keys = _keys(result)
    columns: dict[str, ArrayLike] = {
        name: keys[name][place]
        for name, place in (("series", series), ("variable", variable))
        if name in axes
    }
    span = (windows - 1) * result.step + h + 1
    if (times := past_times(labels, span)) is not None:
        cutoff = series * span + window * result.step
        columns |= {"cutoff": times[cutoff], "time": times[cutoff + step + 1]}
    else:
        last = result.rows.reshape(count, windows)[series, -1] - 1
        cutoff = last - (windows - 1 - window) * result.step
        columns |= {"cutoff": cutoff, "time": cutoff + step + 1}
    columns["step"] = step + 1
    (lower, upper), made = result.interval(level), result.forecast
    arrays = {"actual": result.actual, "mean": made.mean, "stderr": made.stderr}
    arrays |= {"lower": lower, "upper": upper, "naive": result.naive}
    for name, x in arrays.items():
        columns[name] = x.reshape(count, windows, h, k)[series, window, step, variable]
    status = result.status.reshape(count, windows)[series, window]
    return pd.DataFrame(columns | {"status": status_names(status)})


def scores_frame(result: Windows, by: list[str], names: Sequence[str]) -> pd.DataFrame:
    """The named scores, with a row for each combination of `by` and each variable."""
    if unknown := [name for name in by if name not in _AXES]:
        raise ValueError(f"by takes any of {_AXES[:3]}; got {unknown[0]!r}.")
    axes, keys = _axes(result), _keys(result)
    kept = [name for name in axes if name in (*by, "variable")]
    others = tuple(i for i, name in enumerate(axes) if name not in kept)
    scores = {name: np.ravel(result.score(name, others)) for name in names}
    places = np.indices([len(keys[name]) for name in kept])
    columns = {x: keys[x][at.ravel()] for x, at in zip(kept, places, strict=True)}
    return pd.DataFrame(columns | scores)


def _axes(result: Windows) -> tuple[str, ...]:
    """The name of each axis of the forecasts."""
    return _AXES[2 - result.status.ndim : 3 + result.forecast.vector]


def _keys(result: Windows) -> dict[str, pd.Index]:
    """What each place along each axis is called."""
    sizes = dict(zip(_axes(result), result.actual.shape, strict=True))
    variables = result.labels and result.labels.variables
    return {
        "series": series_index(result.labels, sizes.get("series", 1)),
        "window": pd.RangeIndex(sizes["window"]),
        "step": pd.RangeIndex(1, sizes["step"] + 1),
        "variable": pd.Index(variables or range(sizes.get("variable", 1))),
    }
