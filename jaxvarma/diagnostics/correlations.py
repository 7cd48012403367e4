"""Autocovariances and correlations, of a process or of data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.checks import check_count
from .._core.linalg import outer
from .._core.types import AnyArray, Data
from ..process.autocovariance import autocovariances
from ..process.convolution import correlate
from ..process.params import Params, to_arma
from ..process.partials import lattice
from ..process.responses import axes, state_autocovariances, to_dynamics
from ..process.statespace import Process, StateSpace
from .calls import center, check_lags, on_lags, on_process, read_data
from .processes import check_stationary


def autocovariance(
    x: Process | Data, lags: int, *, adjusted: bool = False, batch: bool = False
) -> AnyArray:
    """S[j] = Cov(y[t], y[t-j]) for j = 0, …, lags, of a process or of data.

    A differenced process gives those of its differences. For data, the products of
    deviations from the mean are summed over observed pairs and divided by the number
    of observed values (for two variables, the geometric mean of their numbers). That
    keeps the sequence positive semidefinite, but gaps shrink it towards zero.

    Args:
        x: A `Params` or a stationary `StateSpace`, or data with NaN for missing values.
        lags: The largest lag.
        adjusted: For data, divide by the number of observed pairs instead. This undoes
            the shrinkage; a lag without pairs is NaN.
        batch: Whether two-dimensional data are (B, n) and not (n, k).

    Returns:
        Shape (lags + 1,) or (lags + 1, k, k), after any batch axis.

    Raises:
        ValueError: In a concrete call on one process or series, if the process is
            invalid or the data are unusable. Otherwise the result is NaN.
    """
    return _call(_covariances, x, lags, adjusted, batch)


def autocorrelation(
    x: Process | Data, lags: int, *, adjusted: bool = False, batch: bool = False
) -> AnyArray:
    """Corr(y[t], y[t-j]) for j = 0, …, lags. See `autocovariance`.

    Entry [j, a, b] correlates variable a with variable b as it was j steps earlier.

    Args:
        x: A `Params` or a stationary `StateSpace`, or data with NaN for missing values.
        lags: The largest lag.
        adjusted: For data, whether each lag is divided by its own number of pairs.
        batch: Whether two-dimensional data are (B, n) and not (n, k).

    Examples:
        >>> import jaxvarma as jv
        >>> jv.diagnostics.autocorrelation(jv.Params(ar=[0.5], cov=1.0), 2)
        array([1.  , 0.5 , 0.25])
    """
    return _call(_correlations, x, lags, adjusted, batch)


def partial_autocorrelation(
    x: Process | Data, lags: int, *, adjusted: bool = False, batch: bool = False
) -> AnyArray:
    """Corr(y[t], y[t-j]) given the rows between, for j = 0, …, lags.

    Found from `autocovariance` in O(lags² k³). For k variables these are partial lag
    correlation matrices: like the numbers for one variable, they lie in [-1, 1] and
    vanish beyond the order of an autoregression.

    Args:
        x: A `Params` or a stationary `StateSpace`, or data with NaN for missing values.
        lags: The largest lag.
        adjusted: For data, whether each lag is divided by its own number of pairs. The
            results need not then be the autocovariances of any process, and lags past
            the point where they cease to be are NaN.
        batch: Whether two-dimensional data are (B, n) and not (n, k).
    """
    return _call(_partials, x, lags, adjusted, batch)


def lagged_sums(x: Float[Array, "n k"], lags: int) -> Float[Array, "{lags}+1 k k"]:
    """Σ_t x[t] x[t-j]' for j = 0, …, lags."""
    return correlate(x.T[:, None], x.T[:, None], lags + 1, start=0)


def _call(
    finish: Callable, x: Process | Data, lags: int, adjusted: bool, batch: bool
) -> AnyArray:
    if isinstance(x, Params | StateSpace):
        lags = check_count(lags, "lags", 0, "lags")
        return check_stationary(x, on_process(_of_process, x, finish, lags))
    y, batch = read_data(x, batch)
    lags = check_lags(lags, 0, y.shape[batch])
    result = on_lags(_of_data, y, batch, lags, finish, bool(adjusted))
    return result if batch else result[: lags + 1]


def _of_process(process: Process, finish: Callable, lags: int) -> Array:
    if isinstance(process, Params):
        S = autocovariances(to_arma(process), lags)
    else:
        S = state_autocovariances(to_dynamics(process), lags)
    return finish(S).reshape(-1, *axes(process)[0] * 2)


def _of_data(
    y: Array, _lags: Array, _fitted: Array, reach: int, finish: Callable, adjusted: bool
) -> Array:
    x, seen = center(y)
    seen = seen.astype(x.dtype)
    if adjusted:
        counts = lagged_sums(seen, reach)
    else:
        counts = jnp.sqrt(outer(seen.sum(0), seen.sum(0)))[None]
    return finish(lagged_sums(x, reach) / counts).reshape(-1, *y.shape[1:] * 2)


def _covariances(S: Array) -> Array:
    return S


def _correlations(S: Array) -> Array:
    return _normalize(S, S[:1], S[:1])


def _partials(S: Array) -> Array:
    R = _correlations(S)
    cross, forward, backward, _ = lattice(R)
    return jnp.concatenate([R[:1], _normalize(cross, forward, backward)])


def _normalize(cross: Array, left: Array, right: Array) -> Array:
    """Covariances between two vectors as correlations, given those within each."""
    left, right = (jnp.sqrt(jax.vmap(jnp.diagonal)(cov)) for cov in (left, right))
    return cross / outer(left, right)
