"""`News`: why an estimate changed from one vintage of the data to the next.

An estimate is linear in the data, and its derivative in a cell is that cell's weight.
After Bańbura and Modugno, "Maximum likelihood estimation of factor models on datasets
with arbitrary pattern of missing data", the change is split in three steps: values are
withdrawn, the rest are revised, and new ones are released.
"""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.care import Care
from .._core.checks import is_traced
from .._core.labels import Labels
from .._core.types import Data, Regressors
from ..fitting.inputs import regressors_for
from ..fitting.solution import Solution
from ..runtime.shared import with_rows
from . import postestimation
from .inputs import check_time, modelled, read_series
from .mapping import map_fit
from .shocks import positions

if TYPE_CHECKING:
    import pandas as pd

# The most rows after the data in which a time is looked for.
_FARTHEST = 1000
# Vintages are padded to a multiple of this, so that the next ones compile nothing.
_ROWS = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class News:
    """The change in one estimate: new = old + impacts.sum().

    The arrays have an entry for each cell that differs between the vintages.

    Attributes:
        old: The estimate from the earlier vintage.
        new: That from the later one.
        kinds: "release", "revision", or "withdrawal" for a value that has gone.
        rows: The cell's row, counted from the first of either vintage.
        variables: Its variable's position.
        expected: For a release, its estimate from the revised data. Otherwise the
            earlier value.
        actual: The later value. For a withdrawal, its estimate from the rest.
        weights: What a unit of `actual` - `expected` adds to the estimate.
        labels: The names of the variables, and the dates of `length` rows.
        length: The rows that the vintages and the estimate span together.
    """

    old: float
    new: float
    kinds: np.ndarray
    rows: np.ndarray
    variables: np.ndarray
    expected: np.ndarray
    actual: np.ndarray
    weights: np.ndarray
    labels: Labels | None
    length: int

    @property
    def impacts(self) -> np.ndarray:
        """Each cell's part in the change."""
        return self.weights * (self.actual - self.expected)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each release or revision, and its impact."""
        import pandas as pd

        from ..tables.frames import past_times

        names = self.labels and self.labels.variables
        variables = np.array(names, object)[self.variables] if names else self.variables
        times = past_times(self.labels, self.length)
        columns = {
            "kind": self.kinds,
            "variable": variables,
            "time": self.rows if times is None else times[self.rows],
            "expected": self.expected,
            "actual": self.actual,
            "weight": self.weights,
            "impact": self.impacts,
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        parts = (
            f"{x}s {self.impacts[self.kinds == x].sum():+.6g}"
            for x in np.unique(self.kinds)
        )
        return f"News({', '.join([f'{self.old:.6g} to {self.new:.6g}', *parts])})"


def explain(
    fit: Solution,
    old: Data,
    new: Data,
    variable: Any,
    time: Hashable,
    exog: Regressors | None,
) -> News:
    """See `Fit.news`."""
    if fit._batch or is_traced(fit, old, new):
        raise ValueError("News is of one fit, outside jit and vmap; use fits[i].news.")
    (old, new), labels = _lined_up(fit, old, new)
    names = (labels and labels.variables) or (fit.labels and fit.labels.variables)
    (column,) = positions([variable], names, fit.layout.k, "variable")
    row = _row_of(time, labels, len(new))
    n = max(len(new), row + 1)
    padded = n // _ROWS * _ROWS + _ROWS
    check_time(fit, np.array(n))
    labels = dataclasses.replace(labels or Labels(), variables=names).extended(
        n - len(new)
    )
    exog = with_rows(
        np.asarray(regressors_for(exog, n, (), fit.layout.regressors)), padded, 0
    )
    old, new = (with_rows(x, padded) for x in (old, new))
    both = ~np.isnan(old) & ~np.isnan(new)

    def estimates(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        target = np.array(row * fit.layout.k + column, np.int32)
        y = y.reshape(padded, *fit.layout.row)
        for care in "check", "always":
            values, weights = map(
                np.asarray, map_fit(_weighed, fit, y, exog, target, care=care)
            )
            if np.isfinite(values.flat[target]):
                return values.reshape(padded, -1), weights.reshape(padded, -1)
        raise ValueError("The data say nothing of that value, or the fit has failed.")

    vintages = old, np.where(both, old, np.nan), np.where(both, new, np.nan), new
    (first, w_old), (kept, w_kept), (revised, _), (last, w_new) = map(
        estimates, vintages
    )
    steps = {
        "withdrawal": (~np.isnan(old) & ~both, old, kept, w_old),
        "revision": (both & (old != new), old, new, w_kept),
        "release": (~np.isnan(new) & ~both, revised, new, w_new),
    }
    cells = [
        (np.full(mask.sum(), kind), *np.nonzero(mask), *(x[mask] for x in figures))
        for kind, (mask, *figures) in steps.items()
    ]
    fields: Any = map(np.concatenate, zip(*cells, strict=True))
    return News(
        float(first[row, column]),
        float(last[row, column]),
        *fields,
        labels=labels,
        length=n,
    )


def _weighed(
    fit: Solution, y: Array, exog: Array, target: Array, care: Care
) -> tuple[Array, Array]:
    """The smoothed values, and each cell's weight in the one at `target`."""

    def estimate(y: Array) -> tuple[Array, Array]:
        values = jnp.asarray(postestimation.smooth(fit, y, exog, False, care).values)
        return values.ravel()[target], values

    weights, values = jax.grad(estimate, has_aux=True)(y)
    return values, weights


def _lined_up(fit: Solution, *vintages: Data) -> tuple[list[np.ndarray], Labels | None]:
    """The vintages on the model's scale and over the same rows, with their labels.

    Tables are lined up by time, and arrays by their first row.
    """
    # The regressors are read later, since they must reach the time of the estimate.
    plain = dataclasses.replace(
        fit, layout=dataclasses.replace(fit.layout, regressors=0)
    )
    given = [read_series(plain, y, None) for y in vintages]
    ys = [np.asarray(modelled(fit, x.y)).reshape(len(x.y), -1) for x in given]
    labels = [x.labels for x in given if x.labels and x.labels.calendars]
    if len(labels) < len(ys):
        return [with_rows(y, max(map(len, ys))) for y in ys], None
    latest = max(labels, key=lambda x: int(x.last))
    behind, rest = np.divmod([latest.last - x.last for x in labels], latest.step)
    if rest.any() or any(x.calendars != latest.calendars for x in labels):
        raise ValueError("Both vintages must be on one calendar.")
    n = max(len(y) + after for y, after in zip(ys, behind, strict=True))
    widths = (((n - len(y) - x, x), (0, 0)) for y, x in zip(ys, behind, strict=True))
    return [
        np.pad(y, x, constant_values=np.nan) for y, x in zip(ys, widths, strict=True)
    ], latest


def _row_of(time: Any, labels: Labels | None, n: int) -> int:
    """The row of a time, or a row number itself where the data have no times."""
    if labels is None:
        if not np.issubdtype(type(time), np.integer) or not -n <= time < n + _FARTHEST:
            raise ValueError(
                f"For data without dates, time must be a row; got {time!r}."
            )
        return int(time) + n * (time < 0)
    from ..tables.frames import past_times

    times: Any = past_times(labels.extended(_FARTHEST), n + _FARTHEST)
    try:
        # A quarter among months stands for its last, where quarterly values are.
        return int(np.arange(len(times))[times.get_loc(time)].max())
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"time must be on the data's calendar, from {times[0]} on; got {time!r}."
        ) from None
