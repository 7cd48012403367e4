"""The structure of several variables: their cointegrating rank, and their indices."""

import jax
import numpy as np

from .._core.checks import check_count, is_traced
from .._core.precision import precision
from .._core.types import AnyArray, BatchData, Data, Regressors
from ..api import to_arrays
from ..fitting.inputs import regressors_for
from ..inference import cointegration, kronecker
from ..inference.cointegration import Johansen
from ..models.vecm import VECM
from ..runtime.chunks import Batch
from .calls import read_data


def johansen(
    y: BatchData,
    lags: int,
    deterministic: str = "constant",
    *,
    exog: Regressors | None = None,
    size: float = 0.05,
    batch: bool = False,
) -> Johansen:
    """Johansen's trace and maximum-eigenvalue tests for the rank of a `VECM`.

    A row is used if it and the lags + 1 rows before it are complete. The p-values are
    asymptotic, and hold with stationary regressors or centred seasonal dummies.

    Args:
        y: The levels, of shape (n, k) or as a table; for a batch, (B, n, k).
        lags: The number of lagged differences.
        deterministic: The constant and trend, as in `VECM`.
        exog: Regressors in each equation, as in `fit`.
        size: The chance of a false rejection, for the tests that choose `rank`.
        batch: Whether a table or a list holds several series.

    Returns:
        The statistics, p-values and rank. A series of a batch that cannot be tested
        has NaN, and rank -1.

    Raises:
        ValueError: For one concrete series that is too short, or has a variable that
            the others determine.

    Examples:
        >>> import jaxvarma as jv
        >>> rates = jv.datasets.macro()[["tbilrate", "infl"]]
        >>> jv.diagnostics.johansen(rates, 2).trace.shape
        (2,)
    """
    if not (np.ndim(size) == 0 and 0 < size < 1):
        raise ValueError(f"size must be between 0 and 1, such as 0.05; got {size!r}.")
    batch = bool(batch) or getattr(y, "ndim", None) == 3
    ys, xs, _ = to_arrays(VECM, y, exog, (None,) * 3, None, batch)
    if batch:
        ys, xs = Batch.of(ys, xs)[:2]
        _read_vectors(ys[0], False)
    else:
        ys = _read_vectors(ys, False)[0]
        xs = regressors_for(xs, len(ys))

    def test(y: AnyArray, exog: AnyArray) -> Johansen:
        if not is_traced(y, exog):
            y, exog = np.asarray(y, np.float64), np.asarray(exog, np.float64)
        return cointegration.johansen(y, lags, deterministic, exog[: len(y)], size)

    with precision(ys, xs) as call:
        if not call.concrete:
            return jax.jit(jax.vmap(test) if batch else test)(*call.cast((ys, xs)))
    if batch:
        return jax.tree.map(lambda *x: np.stack(x), *map(test, ys, xs))
    result = test(ys, xs)
    if result.rank < 0:
        raise ValueError(
            f"Cannot test the rank with lags={lags}: the {result.nobs} usable rows are "
            "too few, or a value is infinite, or a variable is constant or follows "
            "exactly from the others."
        )
    return result


def kronecker_indices(
    y: Data, max_index: int = 4, *, d: int = 0, batch: bool = False
) -> tuple[int, ...] | np.ndarray:
    """The Kronecker indices whose `Echelon` model has the least BIC.

    Each candidate is fitted by its conditional likelihood, with a mean. The search
    begins at the best equal indices, and moves one or two of them by 1 while that
    helps. It compiles nothing, and cannot be traced.

    Args:
        y: Shape (n, k) with NaN for missing values, or a table; for a batch, (B, n, k).
        max_index: The largest index to try. A short series lowers it.
        d: The number of differences that make the data stationary.
        batch: Whether a table holds several series.

    Returns:
        A tuple with an index for each variable. A batch gives an array of shape (B, k),
        with -1 for a series that cannot be searched.

    Raises:
        ValueError: For one series that is too short, infinite or collinear.

    Examples:
        >>> import jaxvarma as jv
        >>> y = jv.datasets.macro()[["infl", "unemp"]]
        >>> len(jv.diagnostics.kronecker_indices(y))
        2
    """
    y, batch = _read_vectors(y, batch)
    if is_traced(y):
        raise ValueError("The indices decide a model's shape, so y cannot be traced.")
    max_index, d = (
        check_count(max_index, "max_index", 0, "index"),
        check_count(d, "d", 0, "differences"),
    )
    with np.errstate(invalid="ignore"):
        x = np.diff(np.asarray(y, np.float64), d, axis=-2)
    if batch:
        failed = (-1,) * y.shape[-1]
        return np.array([kronecker.search(one, max_index) or failed for one in x])
    indices = kronecker.search(x, max_index)
    if indices is None:
        raise ValueError(
            "Cannot search for indices: the complete rows are too few, or a value is "
            "infinite, or a variable is constant or follows exactly from the others."
        )
    return indices


def _read_vectors(y: Data, batch: bool) -> tuple[AnyArray, bool]:
    y, batch = read_data(y, batch)
    if y.ndim - batch != 2:
        raise ValueError(
            f"y must have shape (n, k), or (B, n, k) for a batch; got {y.shape}."
        )
    return y, batch
