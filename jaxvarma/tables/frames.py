"""Results as pandas tables, with the names and dates of the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Final, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.labels import Labels
from .._core.status import Status
from .ticks import to_times

if TYPE_CHECKING:
    from .._core.types import AnyArray
    from ..fitting.solution import Solution

CRITERIA = "loglik", "aic", "aicc", "bic"


class Predictions(Protocol):
    """What a table shows of a `Forecast`."""

    labels: Final[Labels | None]
    vector: Final[bool]
    mean: Final["AnyArray"]
    status: Final["AnyArray | None"]

    @property
    def stderr(self) -> "AnyArray": ...
    def interval(self, level: float) -> tuple["AnyArray", "AnyArray"]: ...


def fit_frame(fit: "Solution") -> pd.DataFrame:
    """One row per coefficient, or for a batch one row per series.

    A batch's columns are status, nobs, loglik, aic, aicc, bic and the coefficients,
    followed by their standard errors (ar1_stderr...) if the fit has them.
    """
    names, coef = list(fit.names), np.asarray(fit.coef)
    stderr = None if fit.stderr is None else np.asarray(fit.stderr)
    if coef.ndim == 1:
        columns = {"estimate": coef} | ({} if stderr is None else {"stderr": stderr})
        return pd.DataFrame(columns, pd.Index(names, name="coefficient"))
    if coef.ndim > 2:
        raise ValueError(f"A table has one batch axis; got {coef.shape[:-1]}.")
    index = series_index(fit.labels, len(coef))
    columns = {"status": status_names(fit.status)}
    for name in "nobs", *CRITERIA:
        columns[name] = np.asarray(getattr(fit, name))
    if fit.outlier_cells is not None:
        columns["outliers"] = np.sum(np.asarray(fit.outlier_cells) >= 0, 1)
    parts = [pd.DataFrame(columns, index), pd.DataFrame(coef, index, pd.Index(names))]
    if stderr is not None:
        parts.append(pd.DataFrame(stderr, index, pd.Index(names) + "_stderr"))
    return pd.concat(parts, axis=1)


def forecast_frame(
    forecast: Predictions, level: float | Sequence[float], status: bool
) -> pd.DataFrame:
    """Tidy forecasts: series, variable, time, step, mean, stderr, lower and upper.

    Only a batch has `series`, only a vector model `variable`, and only data that had
    times `time`. `step` counts from one. A list of levels gives lower_80, upper_80 and
    so on, and `status` adds a column for that, if the forecast has one.
    """
    labels = forecast.labels or Labels()
    names, arrays = ["mean", "stderr"], [forecast.mean, forecast.stderr]
    for own in np.ravel(level).tolist():
        arrays += forecast.interval(own)
        suffix = f"_{100 * own:g}" if np.ndim(level) else ""
        names += f"lower{suffix}", f"upper{suffix}"
    arrays = [
        np.asarray(x) if forecast.vector else np.asarray(x)[..., None] for x in arrays
    ]
    *batch, h, k = arrays[0].shape
    if len(batch) > 1:
        raise ValueError(f"A table has one batch axis; got {tuple(batch)}.")
    series, variable, step = np.indices((*(batch or [1]), k, h)).reshape(3, -1)
    columns = {}
    if batch:
        columns["series"] = series_index(labels, batch[0])[series]
    if forecast.vector:
        columns["variable"] = pd.Index(labels.variables or range(k))[variable]
    if (times := future_times(labels, h)) is not None:
        columns["time"] = times[series * h + step]
    columns["step"] = step + 1
    for name, values in zip(names, arrays, strict=True):
        columns[name] = values.swapaxes(-1, -2).ravel()
    if status and forecast.status is not None:
        columns["status"] = pd.Index(status_names(np.ravel(forecast.status)))[series]
    return pd.DataFrame(columns)


def rows_frame(
    values: ArrayLike, labels: Labels | None, rows: np.ndarray, vector: bool
) -> pd.Series | pd.DataFrame:
    """Something for each row of the data, such as residuals, with names and dates.

    One variable gives a Series, and several a frame. A batch has a column for each
    series or, if those have several variables, the series as an outer index.

    Args:
        values: Shape (n,) or (n, k), after any batch axis.
        labels: Those of the data.
        rows: How many of the n rows each series has.
        vector: Whether there is an axis of variables.
    """
    labels, values = labels or Labels(), np.asarray(values)
    if np.ndim(rows) > 1:
        raise ValueError(f"A table has one batch axis; got {np.shape(rows)}.")
    if np.ndim(rows):
        names = series_index(labels, len(values))
        parts = [
            rows_frame(x, labels[i] if labels.series else None, n, vector)
            for i, (x, n) in enumerate(zip(values, rows, strict=True))
        ]
        if vector:
            return pd.concat(parts, keys=names)
        return pd.concat(parts, axis=1, sort=True).set_axis(names, axis=1)
    times = past_times(labels, int(rows))
    index = None if times is None else times.rename("time")
    if vector:
        return pd.DataFrame(values[:rows], index, labels.variables)
    return pd.Series(values[:rows], index, name=(labels.variables or [None])[0])


def future_times(labels: Labels | None, h: int) -> pd.Index | None:
    """The index of the next h times, or None if the data had no times.

    For a batch it holds those of each series in turn.
    """
    return _times(labels, np.arange(1, h + 1))


def past_times(labels: Labels | None, n: int) -> pd.Index | None:
    """Like `future_times`, for the last n rows of the data."""
    return _times(labels, np.arange(1 - n, 1))


def series_index(labels: Labels | None, count: int) -> pd.Index:
    """The names of a batch's series, or else their positions."""
    names = range(count) if labels is None or labels.series is None else labels.series
    return pd.Index(names, name="series", tupleize_cols=False)


def _times(labels: Labels | None, steps: np.ndarray) -> pd.Index | None:
    if labels is None or not labels.calendars:
        return None
    ticks = (labels.last[..., None] + labels.step[..., None] * steps).ravel()
    which = labels.calendar.repeat(len(steps))
    parts = [to_times(labels.calendars[i], ticks[which == i]) for i in np.unique(which)]
    if len(parts) == 1:
        return parts[0]
    return parts[0].append(parts[1:])[which.argsort(kind="stable").argsort()]


def status_names(status: ArrayLike) -> np.ndarray:
    """Status codes as words, such as "converged" and "too_short"."""
    names = [Status(code).name.lower() for code in range(len(Status))]
    return np.array(names, object)[np.asarray(status)]
