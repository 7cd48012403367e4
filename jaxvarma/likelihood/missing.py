"""Missing values and shocks as the Cholesky likelihood estimates them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.linalg import diagonal, matmul, matvec
from .._core.types import AnyArray, Data
from ..filters.calls import analyze, known_gaps, read_series
from ..filters.series import align, first_row
from ..process.params import Params, dimension, mean_rows, to_arma
from ..process.polynomials import difference
from . import cholesky
from .registry import Method

# A dropped gap's indicator is a combination of others, whose coefficients are ratios of
# small integers. So one below eps to this power is rounding.
_ROUNDING_POWER = 1 / 3


class MissingEstimates(NamedTuple):
    """Expectations given all observed cells, each shaped like y and NaN in padding.

    Attributes:
        values: y with its gaps filled. NaN in a gap that the data cannot determine,
            such as a season never observed under seasonal differencing.
        variance: Of each value: zero if observed, and infinite if undetermined.
        shocks: The expected e[t]; NaN in the rows that differencing uses up.
    """

    values: AnyArray
    variance: AnyArray
    shocks: AnyArray


def estimate_missing(
    params: Params, y: Data, *, max_gaps: int | None = None
) -> MissingEstimates:
    """Estimate the gaps of y and its shocks by Jonasson and Ferrando's algorithm.

    It costs about as much as `loglik` with method="cholesky". `smooth` gives the same
    estimates by the Kalman smoother, and takes a `StateSpace` too.

    Args:
        params: The process.
        y: Shape (n,) or (n, k). NaN at either end is padding, and inside is a gap.
        max_gaps: A static bound on the number of missing inner cells, which traced
            data need.

    Raises:
        ValueError: For wrong shapes, and in a concrete call for invalid parameters or
            more than `max_gaps` gaps, which give NaN in a traced one.

    Examples:
        >>> import numpy as np, jaxvarma as jv
        >>> result = jv.estimate_missing(jv.Params([0.5], cov=1.0), [1, np.nan, 4])
        >>> result.values, result.variance
        (array([1., 2., 4.]), array([0. , 0.8, 0. ]))
    """
    if not isinstance(params, Params):
        raise ValueError("estimate_missing takes a Params; for others, use smooth.")
    y, method = read_series(params, y), Method("cholesky", max_gaps)
    if (gaps := known_gaps(y)) is not None:
        method.check_gaps(gaps)
        method = method.narrowed(gaps)
    if method.max_gaps is None:
        raise ValueError("Traced data need max_gaps=, a bound on the number of gaps.")
    return analyze(_estimate, params, y, method.max_gaps)


def _estimate(
    params: Params, y: Array, max_gaps: int
) -> tuple[MissingEstimates, Array]:
    """The estimates, and a number that is NaN if there are over `max_gaps` gaps."""
    arma, differences, shape = to_arma(params), params.differences, y.shape
    d, k = sum(differences), dimension(params)
    y = y.reshape(len(y), k)
    n, first = max(len(y), d + 1), first_row(~jnp.isnan(y))
    y, mean, observed = align(y, mean_rows(params, len(y)), n)
    gaps, rows = cholesky.find_gaps(observed)
    # The regression corrects any value in a gap. The data's mean loses no digits.
    seen = jnp.maximum(observed.sum(0, keepdims=True), 1).astype(y.dtype)
    level = y.sum(0, keepdims=True) / seen
    y = jnp.where(observed, y, lax.stop_gradient(level))

    E = cholesky.indicators(gaps, max_gaps, y.dtype)
    x, regressors = difference(y, differences) - mean[d:], difference(E, differences)
    band, _ = cholesky.build_band(arma)
    fit = cholesky.regress(arma.ar, band, x, regressors, rows - d, not differences)

    def in_cells(per_gap: Array) -> Array:
        return matvec(E.mT, per_gap)

    values, variance = y + in_cells(fit.shift), in_cells(diagonal(fit.cov))
    if differences:
        unknown = in_cells(_undetermined(fit).astype(y.dtype)) > 0
        values = jnp.where(unknown, jnp.nan, values)
        variance = jnp.where(unknown, jnp.inf, variance)
    shocks = jnp.pad(cholesky.expected_shocks(arma, fit)[: n - d], ((d, 0), (0, 0)))

    def restore(a: Array, skipped: int = 0) -> Array:
        times = lax.iota(jnp.int32, n)[:, None]
        a = jnp.where((times >= skipped) & (times < rows), a, jnp.nan)
        return jnp.roll(a, first, axis=0)[: shape[0]].reshape(shape)

    result = MissingEstimates(restore(values), restore(variance), restore(shocks, d))
    return result, jnp.where(gaps.sum() <= max_gaps, 0, jnp.nan)


def _undetermined(fit: cholesky.GapRegression) -> Array:
    """Which gaps can move, with others, and leave the differenced series unchanged."""
    dropped = diagonal(fit.cov) == 0
    explained = jnp.where(dropped[None], matmul(fit.cov, fit.information), 0)
    noise = float(jnp.finfo(fit.cov.dtype).eps) ** _ROUNDING_POWER
    return dropped | (jnp.abs(explained) > noise).any(1)
