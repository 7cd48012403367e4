"""The data that are given to the methods of a fit, checked against it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

import numpy as np

from .._core.checks import (
    check_count,
    check_no_infinity,
    holds_tables,
    is_table,
    is_traced,
)
from .._core.labels import Labels
from .._core.memory import require_values
from .._core.precision import as_array
from .._core.types import AnyArray, BatchData, Regressors
from ..filters.series import count_gaps
from ..fitting.boxcox import BoxCox, transform
from ..fitting.inputs import check_regressors, regressors_for
from ..fitting.padding import blank_leading, stack_padded
from ..fitting.solution import Solution
from ..models.layout import Layout
from ..process.timing import time_rows

if TYPE_CHECKING:
    import pandas as pd


class Fitted(Protocol):
    """What reading data needs of a `Fit` or of `Selections`."""

    @property
    def status(self) -> AnyArray: ...
    @property
    def rows(self) -> AnyArray: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def labels(self) -> Labels | None: ...


class GivenSeries(NamedTuple):
    """Series given to a method of a fit, with its batch axes.

    Attributes:
        y: Shape (*batch, n, *row); a short series ends in NaN.
        exog: Shape (*batch, n, m).
        rows: How many rows each series was given with.
        labels: Their names and dates, if they came as a table.
    """

    y: AnyArray
    exog: AnyArray
    rows: np.ndarray
    labels: Labels | None

    @property
    def may_have_gaps(self) -> bool:
        """Whether any series lacks an inner value, or is traced."""
        if is_traced(self.y):
            return True
        observed = ~np.isnan(np.asarray(self.y)).reshape(*self.exog.shape[:-1], -1)
        return bool(np.any(count_gaps(observed)))

    def to_frame(self, values: AnyArray) -> "pd.Series | pd.DataFrame":
        """Values shaped like y as a pandas object, with its names and dates."""
        from ..tables.frames import rows_frame

        return rows_frame(values, self.labels, self.rows, self.y.ndim == self.exog.ndim)


def read_future(fit: Fitted, h: int, exog: Regressors | None, strict: bool) -> AnyArray:
    """The regressors of the next h rows, with a table lined up by time."""
    h, batch = check_count(h, "The horizon h", 1, "horizon"), np.shape(fit.status)
    require_values(math.prod(batch) * h * fit.layout.k**2, f"A forecast of {h:,} rows")
    if holds_tables(exog):
        from ..tables.continuation import later_rows

        _, exog, _ = later_rows(fit.labels, None, exog, h, strict)
    exog = regressors_for(exog, h, batch, fit.layout.regressors)
    if not batch:
        check_regressors(exog)
    return exog


def check_paths(fit: Fitted, paths: int, h: int) -> int:
    """The number of paths to simulate, if they can be held."""
    count = check_count(paths, "paths", 1, "paths") * np.size(fit.status)
    rows = check_count(h, "The horizon h", 1, "horizon")
    require_values(
        count * rows * fit.layout.k, f"Drawing {count:,} paths of {h:,} rows"
    )
    return int(paths)


def read_later(
    fit: Fitted, y: Any, exog: Regressors | None, strict: bool
) -> GivenSeries | None:
    """Any rows that follow a fit's data, with the labels after them."""
    batch, row, rows = np.shape(fit.status), fit.layout.row, None
    if holds_tables(y) or holds_tables(exog):
        from ..tables.continuation import later_rows

        had = None if is_traced(fit.rows) else np.asarray(fit.rows)
        y, exog, rows = later_rows(fit.labels, y, exog, strict=strict, had=had)
    y = as_array(y, "y_new")
    if y.shape == (*batch, 0, *row):
        return None
    y = y.reshape(*batch, 1, *row) if y.shape == batch + row else y
    exog = _regressors(fit, y, exog, "y_new")
    _check_values(fit, y, exog, "y_new")
    rows = np.full(batch, y.shape[len(batch)] if rows is None else rows, np.int32)
    return GivenSeries(y, exog, rows, fit.labels and fit.labels.extended(rows))


def read_data(
    fit: Solution, y: BatchData, exog: Regressors | None, same: bool = True
) -> GivenSeries:
    """`read_series`; ValueError if they outlast a model that varies in time."""
    data = read_series(fit, y, exog, same)
    check_time(fit, data.rows)
    return data


def read_series(
    fit: Fitted, y: BatchData, exog: Regressors | None, same: bool = True
) -> GivenSeries:
    """Whole series in any form that `fit` or `fit_batch` takes.

    Unless they are the `same` as were fitted, a table may have a calendar of its own.
    """
    batch, layout, labels = np.shape(fit.status), fit.layout, None
    if holds_tables(y) or is_table(exog):
        from ..tables.matching import as_fitted

        known, axes = fit.labels or Labels(), (bool(batch), bool(layout.row))
        y, exog, labels = as_fitted(y, exog, known, *axes, same)
    if len(batch) == 1 and isinstance(y, list | tuple):
        y, exog, rows = _stacked(y, exog, layout.row, layout.regressors)
    else:
        y = as_array(y)
        rows = np.full(batch, (*y.shape[len(batch) :], 0)[0], np.int32)
    exog = _regressors(fit, y, exog, "y")
    y = cast(AnyArray, blank_leading(y, exog))
    _check_values(fit, y, exog, "y")
    return GivenSeries(y, exog, rows, labels)


def check_time(fit: Solution, rows: AnyArray, more: int = 0) -> None:
    """Raise ValueError if a model that varies in time lacks `rows` + `more` rows."""
    available = time_rows(fit._outline)
    if available is None or is_traced(rows):
        return
    if (needed := np.asarray(rows).max() + more) > available:
        raise ValueError(
            f"The model varies in time over {available} rows, but {needed} "
            "are needed; build it with rows for the future too."
        )


def modelled(fit: Solution, y: AnyArray) -> AnyArray:
    """Data on the model's scale, which differs under a Box-Cox transformation."""
    form = BoxCox.of(fit)
    return y if form is None else transform(y, form, len(fit._batch))


def _regressors(
    fit: Fitted, y: AnyArray, exog: Regressors | None, name: str
) -> AnyArray:
    """Those of these rows; ValueError unless the shapes of both suit the fit."""
    batch, row = np.shape(fit.status), fit.layout.row
    n = y.shape[len(batch)] if y.ndim > len(batch) else 0
    if y.shape != (*batch, n, *row) or not n:
        wanted = ", ".join(map(str, (*batch, "n", *row)))
        raise ValueError(f"{name} must have shape ({wanted}), n ≥ 1; got {y.shape}.")
    return regressors_for(exog, n, batch, fit.layout.regressors)


def _check_values(fit: Fitted, y: AnyArray, exog: AnyArray, name: str) -> None:
    """Raise ValueError if a single series is infinite, or lacks a regressor."""
    if not np.shape(fit.status):
        check_no_infinity(y, name)
        check_regressors(exog, y)


def _stacked(
    ys: Sequence[object], exog: Regressors | None, row: tuple[int, ...], m: int
) -> tuple[AnyArray, Regressors | None, np.ndarray]:
    """A list of series, and of their regressors, padded to the longest."""
    series = [as_array(y, f"y[{i}]") for i, y in enumerate(ys)]
    if not series or any(not y.ndim or y.shape[1:] != row for y in series):
        wanted = ", ".join(map(str, ("n", *row)))
        raise ValueError(f"A batch needs a series of shape ({wanted}) for each fit.")
    rows = np.array([len(y) for y in series], np.int32)
    own: list[Any] = list(exog) if isinstance(exog, list | tuple) else []
    if len(own) == len(rows) and [np.shape(x)[:1] for x in own] == [(n,) for n in rows]:
        exog = stack_padded([regressors_for(x, len(x), (), m) for x in own])
    elif exog is not None and np.ptp(rows):
        raise ValueError(
            "Series of unequal lengths need exog as a list, with an array of shape "
            "(n, m) for each."
        )
    return stack_padded(series), exog, rows
