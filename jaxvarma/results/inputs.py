"""The data that are given to the methods of a fit, checked against it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.checks import holds_tables, is_table, is_traced
from .._core.labels import Labels
from .._core.precision import as_array
from ..filters.series import count_gaps
from ..fitting.inputs import check_regressors, regressors_for


class Data(NamedTuple):
    """Series given to a method of a fit, with its batch axes.

    Attributes:
        y: Shape (*batch, n, *row); a short series ends in NaN.
        exog: Shape (*batch, n, m).
        rows: How many rows each series was given with.
    """

    y: Any
    exog: Any
    rows: Any

    @property
    def may_have_gaps(self) -> bool:
        """Whether any series lacks an inner value, or is traced."""
        if is_traced(self.y):
            return True
        observed = ~np.isnan(np.asarray(self.y)).reshape(*self.exog.shape[:-1], -1)
        return bool(np.any(count_gaps(observed)))


def following(
    labels: Labels | None, y: Any, exog: Any, h: Any = None
) -> tuple[Any, Any]:
    """Rows after a fit's data, and their regressors, with tables lined up by time."""
    if not (holds_tables(y) or holds_tables(exog)):
        return y, exog
    from ..tables.continuation import continuation

    return continuation(labels, y, exog, h)


def future_path(labels: Labels | None, path: Any, h: int) -> Any:
    """Values for the next h rows, with NaN for any that a table leaves out."""
    if not holds_tables(path):
        return as_array(path, "given")
    from ..tables.continuation import future_values

    return future_values(labels, path, h)


def read_data(fit: Any, y: Any, exog: Any) -> tuple[Data, Labels | None]:
    """Whole series in any form that `fit` or `fit_batch` takes, and their labels."""
    batch, layout, labels = np.shape(fit.status), fit.layout, None
    if holds_tables(y) or is_table(exog):
        from ..tables.matching import as_fitted

        y, exog, labels = as_fitted(fit, y, exog)
    if len(batch) == 1 and isinstance(y, list | tuple):
        y, exog, rows = _stacked(y, exog, layout.row, layout.regressors)
    else:
        y = as_array(y)
        rows = np.full(batch, (*y.shape[len(batch) :], 0)[0], np.int32)
    return Data(*check_rows(fit, y, exog, "y"), rows), labels


def by_row(fit: Any, values: Any, data: Data, labels: Labels | None) -> Any:
    """Values for the rows of `data` as a pandas object, with their names and dates."""
    from ..tables.frames import rows_frame

    return rows_frame(values, labels, data.rows, bool(fit.layout.row))


def check_rows(fit: Any, y: Any, exog: Any, name: str) -> tuple[Any, Any]:
    """An array of rows and their regressors; ValueError unless they suit the fit."""
    batch, row = np.shape(fit.status), fit.layout.row
    n = y.shape[len(batch)] if y.ndim > len(batch) else 0
    if y.shape != (*batch, n, *row) or not n:
        wanted = ", ".join(map(str, (*batch, "n", *row)))
        raise ValueError(f"{name} must have shape ({wanted}), n ≥ 1; got {y.shape}.")
    exog = regressors_for(exog, n, batch, fit.layout.regressors)
    if not batch:
        if not is_traced(y) and np.isinf(np.asarray(y)).any():
            raise ValueError(
                f"{name} holds an infinite value; use NaN for a missing one."
            )
        check_regressors(exog, y)
    return y, exog


def _stacked(ys: Any, exog: Any, row: tuple[int, ...], m: int) -> tuple[Any, Any, Any]:
    """A list of series, and of their regressors, padded to the longest."""
    ys = [as_array(y, f"y[{i}]") for i, y in enumerate(ys)]
    if not ys or any(not y.ndim or y.shape[1:] != row for y in ys):
        wanted = ", ".join(map(str, ("n", *row)))
        raise ValueError(f"A batch needs a series of shape ({wanted}) for each fit.")
    rows = np.array([len(y) for y in ys], np.int32)

    def stack(arrays: list[Any]) -> Any:
        xp = jnp if any(isinstance(x, jax.Array) for x in arrays) else np
        widths = ([(0, rows.max() - len(x))] + [(0, 0)] * (x.ndim - 1) for x in arrays)
        pairs = zip(arrays, widths, strict=True)
        return xp.stack([xp.pad(x, w, constant_values=np.nan) for x, w in pairs])

    own = isinstance(exog, list | tuple) and len(exog) == len(ys)
    if own and all(np.shape(x)[:1] == (n,) for x, n in zip(exog, rows, strict=True)):
        exog = stack([regressors_for(x, len(x), (), m) for x in exog])
    elif exog is not None and np.ptp(rows):
        raise ValueError(
            "Series of unequal lengths need exog as a list, with an array of shape "
            "(n, m) for each."
        )
    return stack(ys), exog, rows
