"""Forecasts from rolling origins, which show how a model would have done.

Each window is cut from the data before anything else is done to them, and is then a
series of its own in one batch. So nothing that is estimated or chosen for a window,
be it a scale, a difference or a Box-Cox power, can depend on a later value.
"""

import dataclasses
import types
from typing import Any, Literal

import jax
import numpy as np

from . import api
from ._core.checks import check_count, holds_tables, is_table, is_traced
from ._core.labels import Labels
from ._core.memory import require_values
from ._core.precision import as_array
from ._core.types import AnyArray, BatchData, Columns, PointForecast, Ragged, Regressors
from .fitting.inputs import one_series, regressors_for
from .inference.hypotheses import normal_quantile
from .models.base import Model
from .results.backtest import Backtest
from .results.preparation import period_of, season_of
from .runtime.chunks import Batch


def backtest(
    model: Model | Literal["auto"],
    y: BatchData | api.Labelled,
    h: int,
    windows: int = 5,
    step: int | None = None,
    *,
    exog: Regressors | None = None,
    refit: bool = True,
    history: int | None = None,
    period: int | None = None,
    level: float = 0.95,
    point: PointForecast = "median",
    vector: bool | None = None,
    id: Columns | None = None,
    time: Columns | Literal[False] | None = None,
    value: Columns | None = None,
    freq: str | None = None,
    **options: Any,
) -> Backtest:
    """Forecast the end of the data from several earlier origins, and score the errors.

    The last window's forecasts end with the data, and each earlier window is cut off
    `step` rows sooner. All windows of all series are fitted as one batch.

    Args:
        model: A model, or "auto" to have `select` choose one.
        y: One series as `fit` takes it, or several as `fit_batch` does.
        h: The number of rows to forecast from each origin.
        windows: The number of origins.
        step: The rows from one origin to the next; by default h.
        exog: Regressors for every row of y. A window's forecast is given their true
            later values.
        refit: Whether each window is fitted afresh. If False, the first window's
            model and coefficients are kept, and only its state is updated.
        history: The most rows that a window holds; by default all up to its cutoff.
        period: The rows in a season, for the seasonal naive forecast, the scale of
            MASE and "auto". By default it is the model's, or else that of the dates.
        level: The probability that the intervals claim.
        point: Whether a forecast under `boxcox` is the "median" or the "mean".
        vector: Whether the columns of y are the variables of one series. By default
            the model says; under "auto", an array of two axes or a wide frame is a
            batch.
        id: The column that names the series of a long frame, as in `fit`.
        time: The column of times, as in `fit`.
        value: The columns of values, as in `fit`.
        freq: The calendar, as in `fit`.
        **options: Those of `fit_batch`, such as `boxcox` and `prior`, or under "auto"
            those of `select_batch`, such as `average`.

    Returns:
        The forecasts and their scores, with the oldest window first. A window that
        cannot be fitted has NaN forecasts, and a status that says why.

    Raises:
        ValueError: For wrong shapes or options, or if no series reaches back to the
            first window's cutoff.

    Examples:
        >>> import jaxvarma as jv
        >>> y = jv.datasets.macro()["unemp"][:60]
        >>> result = jv.backtest(jv.ARIMA(0, 1, 0), y, h=4, windows=3)
        >>> result.mean.shape, result.rows.tolist()
        ((3, 4), [48, 52, 56])
    """
    auto = isinstance(model, str) and model == "auto"
    if not (auto or isinstance(model, Model)):
        raise ValueError(
            f"model must be a Model, such as an ARIMA, or 'auto'; got {model!r}."
        )
    h, windows = (
        check_count(h, "The horizon h", 1, "horizon"),
        check_count(windows, "windows", 1, "windows"),
    )
    step = h if step is None else check_count(step, "step", 1, "rows")
    history = None if history is None else check_count(history, "history", 1, "rows")
    normal_quantile(level)
    vector = getattr(model, "vector", None) if vector is None else vector
    batch, labels, single = _read(y, exog, (id, time, value), freq, vector)
    period = season_of(model) if period is None else period
    period = check_count(period_of(period, labels), "period", 1, "period")

    if batch.lengths.max() <= (reach := h + (windows - 1) * step):
        raise ValueError(
            f"{windows} windows of {h} rows, {step} apart, need more than {reach} "
            f"rows; got {batch.lengths.max()}. Lower windows, step or h."
        )
    cells = (
        np.minimum(batch.lengths, history or batch.lengths).sum() + len(batch.ys) * h
    )
    require_values(windows * int(cells), f"A backtest of {windows:,} windows")
    ends = batch.lengths[:, None] - h - step * np.arange(windows)[::-1]
    firsts = np.maximum(ends - history, 0) if history else np.zeros_like(ends)
    # Without refits, every window begins where the first does, whatever `history` is.
    firsts = firsts if refit else firsts[:, :1].repeat(windows, 1)
    ys, exog = (_cut(x, firsts, ends) for x in (batch.ys, batch.exog))
    actual, future = (_following(x, ends, h) for x in (batch.ys, batch.exog))

    every = 1 if refit else windows
    own = labels and _window_labels(labels, (ends - batch.lengths[:, None])[:, ::every])
    data = api.Labelled(ys[::every], exog[::every], own)
    if isinstance(model, Model):
        fits = api.fit_batch(model, data, **options)
    else:
        fits = api.select_batch(data, period=period, **options)
    if not refit:
        fits = fits[np.arange(len(fits)).repeat(windows)].apply(ys, exog)
    forecast = fits.forecast(h, future, point=point)
    naive, scale = zip(*(seasonal_naive(y, h, period) for y in ys), strict=True)
    arrays = forecast, actual, np.array(naive), np.array(scale), fits.status
    arrays = jax.tree.map(lambda x: np.reshape(x, ends.shape + x.shape[1:]), arrays)
    settings = np.maximum(ends, 0), step, period, level, None if single else labels
    fields: Any = *arrays, *settings
    result = Backtest(*fields)
    return dataclasses.replace(result[0], labels=labels) if single else result


def seasonal_naive(y: AnyArray, h: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """The last value seen in each of the next h seasons, and MASE's scale.

    That scale is the mean absolute change over one season. Either is NaN where y has
    no values to give it.
    """
    y = np.asarray(y, np.float64)
    padding = np.full((period - len(y) % period, *y.shape[1:]), np.nan)
    latest_first = np.concatenate([padding, y]).reshape(-1, period, *y.shape[1:])[::-1]
    latest = np.isnan(latest_first).argmin(0)[None]
    forecast = np.take_along_axis(latest_first, latest, 0)[0][np.arange(h) % period]
    with np.errstate(invalid="ignore"):
        changes = np.abs(y[period:] - y[: max(len(y) - period, 0)])
        return forecast, np.nansum(changes, 0) / np.sum(~np.isnan(changes), 0)


def _read(
    y: BatchData | api.Labelled,
    exog: Regressors | None,
    columns: tuple,
    freq: str | None,
    vector: bool | None,
) -> tuple[Batch, Labels | None, bool]:
    """The data as a batch, their labels, and whether they are a single series."""
    if is_traced(y, exog):
        raise ValueError("A backtest needs values; call it outside jit and vmap.")

    def read(vector: bool | None, batch: bool) -> tuple[Any, Any, Labels | None]:
        kind = types.SimpleNamespace(vector=vector)
        return api.to_arrays(kind, y, exog, columns, freq, batch)

    if is_table(y):
        # Read as a batch, a frame shows whether it has ids and several value columns.
        data = ys, _, labels = read(None if vector else vector, batch=True)
        lone = len(ys) == 1 and not (labels and labels.id_columns)
        single = np.ndim(ys[0]) == 1 if vector else lone
    else:
        several = holds_tables(y) or isinstance(y, api.Labelled)
        single = not several and _axes(y) <= 1 + bool(vector)
        data = None if single else read(vector, batch=True)
    if data is not None and not single:
        return Batch.of(*data[:2]), data[2], False
    values, exog, labels = read(vector, batch=False)
    values = one_series(values, instead="a list")
    return Batch([values], [regressors_for(exog, len(values))]), labels, True


def _axes(y: object) -> int:
    """The axes of an array, or of a list whose items may differ in length."""
    if isinstance(y, list | tuple) and len(y):
        return 1 + max(map(np.ndim, y))
    return as_array(y).ndim


def _window_labels(labels: Labels, offsets: np.ndarray) -> Labels:
    """Labels for windows that end so many rows from the end of each series."""
    if labels.series is None:
        labels = dataclasses.replace(labels, series=(0,))
    return labels[np.indices(offsets.shape)[0].ravel()].extended(offsets.ravel())


def _cut(series: Ragged, firsts: np.ndarray, ends: np.ndarray) -> list:
    """Each window's rows, series by series. A series too short for it gives none."""
    return [
        x[first : max(end, 0)]
        for x, *bounds in zip(series, firsts.tolist(), ends.tolist(), strict=True)
        for first, end in zip(*bounds, strict=True)
    ]


def _following(series: Ragged, ends: np.ndarray, h: int) -> np.ndarray:
    """The h rows after each window, with NaN for those before a series begins."""
    parts = []
    for x, rows in zip(series, ends[..., None] + np.arange(h), strict=True):
        padded = np.concatenate([np.full((1, *x.shape[1:]), np.nan), x])
        parts.append(padded[np.maximum(rows + 1, 0)])
    return np.concatenate(parts)
