"""Starting values from the Yule-Walker equations (Ahrabi's section 3.3)."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.checks import check_count
from ..._core.linalg import diagonal, outer
from ..._core.precision import as_array, precision
from ..._core.sharding import on_any_mesh
from ..._core.types import Data
from ...filters.series import Series
from ...process.autocovariance import two_sided
from ...process.blocks import join, take
from ...process.convolution import convolve, correlate
from ...process.factorization import factorize
from ...process.stationary import is_definite, is_stationary
from .likelihood import centred, checked_series
from .params import CovarianceParams, Moments


def yule_walker(
    y: Data, p: int, q: int, *, mean: bool = True, differences: Sequence[int] = ()
) -> CovarianceParams:
    """A √n-consistent estimate from the sample autocovariances C[j].

    `ar` solves C[j] = Σ_i ar[i] C[j-i] for j = q + 1, …, q + p, and `covariances` are
    the sample's for the filtered series. Either often falls outside the valid region.
    Its lags are then shrunk until the AR part is stationary and the MA spectral density
    exceeds 1 / (2√n) of its average, a margin small enough to keep the consistency.

    Args:
        y: Shape (n,) or (n, k), with no gaps; NaN at either end is padding.
        p: The AR order.
        q: The MA order.
        mean: Whether to estimate the mean, by the sample's, or take it as zero.
        differences: As in `Params`.

    Raises:
        ValueError: If the equations are singular. A traced call gives NaN.
    """
    if not all(isinstance(i, int | np.integer) and i >= 0 for i in (p, q)):
        raise ValueError(f"p and q must be static integers ≥ 0; got {p!r} and {q!r}.")
    y = as_array(y)
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(f"y must have shape (n,) or (n, k); got {y.shape}.")
    if max(check_count(p, "p", 0, "lags"), check_count(q, "q", 0, "lags")) >= len(y):
        raise ValueError(
            f"y is too short for p = {p} and q = {q}: it has {len(y)} rows."
        )
    ar, W = (np.zeros((lags, *y.shape[1:] * 2)) for lags in (p, q + 1))
    zeros = CovarianceParams(ar, covariances=W, differences=differences)
    y = checked_series(zeros, y)
    with precision(y) as call:
        result = _yule_walker(*call.cast((zeros, y)), bool(mean))
        if call.concrete and not np.isfinite(result.covariances).all():
            raise ValueError(
                "The Yule-Walker equations are singular: y is too short for these "
                "orders, or a variable is constant or a combination of the others."
            )
        return call.result(result)


def initial_moments(series: Series, p: int, q: int) -> Moments:
    """`yule_walker` for a centred series; NaN if the equations are singular."""
    x, observed, k = series.x.T[:, None], series.observed, series.x.shape[1]
    n = observed.any(1).sum().astype(x.dtype)
    C = correlate(x, x, p + q + 1, start=0) / n

    # Pivoting compares rows, so the equations are solved in standard units.
    unit = jnp.sqrt(diagonal(C[0]))
    R = C / outer(unit, unit)[None]
    i, j = np.indices((p, p))
    matrix = join(take(two_sided(R), p + 2 * q + j - i))
    ar = jnp.linalg.solve(matrix.T, R[q + 1 :].mT.reshape(p * k, k))
    ar = ar.reshape(p, k, k).mT * outer(unit, 1 / unit)[None]

    margin = lax.rsqrt(n) / 2
    lags = jnp.arange(1, p + 1, dtype=x.dtype)[:, None, None]
    ar *= _shrinkage(lambda rho: is_stationary(ar * rho**lags), margin) ** lags
    u = jnp.where(observed.T[:, None], x - convolve(ar, x), 0)
    W = correlate(u, u, q + 1, start=0) / n

    def is_possible(rho: Array) -> Array:
        reduced = jnp.concatenate([(1 - margin) * W[:1], rho * W[1:]])
        return jnp.isfinite(factorize(lax.stop_gradient(reduced))[1]).all()

    W = jnp.concatenate([W[:1], _shrinkage(is_possible, margin) * W[1:]])
    flag = jnp.where(is_definite(W[0]), 1, jnp.nan).astype(x.dtype)
    return Moments(flag * ar, flag * W)


@functools.partial(jax.jit, static_argnames="mean")
@on_any_mesh
def _yule_walker(zeros: CovarianceParams, y: Array, mean: bool) -> CovarianceParams:
    series, flag = centred(zeros, y)
    x, observed = series.x, series.observed
    average = x.sum(0) / observed.sum(0, x.dtype) if mean else jnp.zeros_like(x[0])
    series = Series(jnp.where(observed, x - average[None], 0), observed)
    moments = initial_moments(series, len(zeros.ar), len(zeros.covariances) - 1)
    flag = jnp.where(jnp.isnan(moments.covariances).any(), jnp.nan, flag)
    leaves, structure = jax.tree.flatten(zeros)
    pairs = zip((*moments, average), leaves, strict=True)
    return structure.unflatten([flag * a.reshape(zero.shape) for a, zero in pairs])


def _shrinkage(accepts: Callable[[Array], Array], step: Array) -> Array:
    """The first accepted of 1, 1 - step, 1 - 3 step, 1 - 7 step, …, or else 0."""
    return lax.while_loop(
        lambda rho: (rho > 0) & ~accepts(rho),
        lambda rho: jnp.maximum(2 * rho - 1 - step, 0),
        jnp.ones_like(step),
    )
