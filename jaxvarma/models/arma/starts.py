"""Starting points: a regression estimate, and cancelling pairs of roots.

An ARMA likelihood has several peaks, and most of the extra ones have an AR root
that nearly cancels an MA root close to the unit circle. A start that gives both
sides the same root is white noise, and rolls into the peak near that root.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import (
    at,
    diagonal,
    invert_definite,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
)
from ...filters.series import Series
from ...process.stationary import is_stationary
from .layout import ArmaLayout

# A decisive estimate has standard errors below _SHARP, and a statistic below _WHITE
# over _LAGS lags. Other starts then find a higher peak for under 1 series in 100.
_SHARP, _WHITE, _LAGS = 0.17, 20, 12


class InitialEstimate(NamedTuple):
    """An initial estimate of the factors' entries, in standardised units."""

    entries: Float[Array, " h"]
    entries_cov: Float[Array, "h h"]  # its covariance; zero for fixed entries
    cov: Float[Array, "k k"]  # of the shocks
    shocks: Float[Array, "k n"]  # as if no entry were fixed


def hannan_rissanen(
    layout: ArmaLayout,
    sample: Series,
    rows: Float[Array, ""],
    free: Bool[Array | np.ndarray, " h"],
    pinned: Array,
) -> InitialEstimate:
    """Regress on lagged values and on the lagged residuals of a long autoregression.

    Seasonal lags enter additively. From Hannan and Rissanen, "Recursive estimation
    of mixed autoregressive-moving average order".
    """
    k, x = layout.k, sample.x.T
    live = sample.observed.any(1)[None]
    factors = [f for f in layout.factors if f.lags]
    if not factors:
        return InitialEstimate(pinned, outer(pinned, pinned), _shock_cov(x, rows), x)
    e, (long, lags), farthest = x, layout.initial_lags, layout.farthest_lag
    if any(f.sign < 0 for f in factors):
        e = _residuals(x, _lagged(x[None], 0 * long, long, farthest, live))
    of_shocks = np.array([f.sign < 0 for f in factors for _ in f.lags], np.int32)
    # The first rows lack their lags, and are left out if enough others remain.
    xp = lags.__array_namespace__()
    reach = xp.max(xp.where(of_shocks > 0, 0, lags))
    early = lax.iota(jnp.int32, x.shape[1])[None] < xp.astype(reach, np.int32)
    early &= rows > xp.astype(3 * reach + k * xp.sum(lags > 0, dtype=np.int32), x.dtype)
    Z = _lagged(jnp.stack([x, e]), of_shocks, lags, farthest, live & ~early)
    gram, cross = _normal_equations(x, Z)
    inverse = invert_semidefinite(gram)[0]
    estimate = matmul(cross, inverse)
    e = jnp.where(early, 0, x - matmul(estimate, Z))
    cov = _shock_cov(e, rows)
    entries = estimate.reshape(k, -1, k).swapaxes(0, 1).ravel()
    if layout.free[: len(entries)].all():
        entries_cov = jnp.where(outer(free, free), _kronecker(inverse, cov), 0)
        return InitialEstimate(entries, entries_cov, cov, e)

    # Generalised least squares under the restrictions.
    information, both = _kronecker(gram, invert_definite(cov)[0]), outer(free, free)
    identity = jnp.eye(len(free), dtype=x.dtype)
    entries_cov = jnp.where(
        both, invert_definite(jnp.where(both, information, identity))[0], 0
    )
    entries = pinned + matvec(entries_cov, matvec(information, entries - pinned))
    return InitialEstimate(entries, entries_cov, cov, e)


def is_decisive(initial: InitialEstimate, rows: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether an initial estimate for one variable leaves no room for a second peak.

    A rival needs lags to spare, which makes the estimate vague, or something left to
    explain, which Box and Pierce's statistic finds in the shocks.
    """
    e, everywhere = initial.shocks, jnp.ones_like(initial.shocks, bool)
    lags = np.arange(1, _LAGS + 1, dtype=np.int32)
    lagged = _lagged(e[None], 0 * lags, lags, _LAGS, everywhere)
    correlations = matvec(lagged, e[0]) / (rows * initial.cov[0, 0])
    white = rows * jnp.sum(correlations**2) < _WHITE
    return white & jnp.all(diagonal(initial.entries_cov) < _SHARP**2)


def pull_inside(
    polynomial: Float[Array, "p k k"], free: Bool[Array, "p k k"], margin: float
) -> Float[Array, "p k k"]:
    """Shrink the free entries until every inverse root is below 1 - margin.

    Fixed entries can make that impossible; then the free ones end at zero.
    """
    lags = jnp.arange(1, len(polynomial) + 1, dtype=polynomial.dtype)[:, None, None]

    def shrunk(by: Array) -> Array:
        return jnp.where(free, polynomial * jnp.maximum(1 - by, 0) ** lags, polynomial)

    def outside(by: Array) -> Array:
        return (by < 1) & ~is_stationary(shrunk(by), 1 - margin)

    zero = jnp.zeros((), polynomial.dtype)
    return shrunk(lax.while_loop(outside, lambda by: 1.5 * by + margin, zero))


def default_count(layout: ArmaLayout) -> int:
    """How many starts a model gets unless the caller says.

    An autoregression has one peak. The more roots that can cancel, the more peaks.
    """
    ar, ma, sar, sma = (len(f.lags) for f in layout.factors)
    if ma + sma == 0:
        return 1
    if layout.k > 1:
        return 2
    return (2, 3, 6, 12)[min(ar, ma, 3)] + 2 * bool(sar and sma)


def other_starts(layout: ArmaLayout) -> Iterator[list[np.ndarray | None]]:
    """An endless supply of starts, as the partial autocorrelations of each factor.

    None leaves a factor at its initial estimate.
    """
    ar, ma, sar, sma = orders = [f.order for f in layout.factors]

    def start(plain: Sequence | None, seasonal: Sequence | None = None) -> list:
        pairs = zip((plain, plain, seasonal, seasonal), orders, strict=True)
        return [None if x is None else np.pad(x, (0, n))[:n] for x, n in pairs]

    zero_first = layout.k > 1 or not (ar and ma)
    if layout.k > 1 and (ar or sar):
        # Cancelling matrices are unidentified in every direction, and descend slowly.
        yield [None, np.zeros(ma), None, np.zeros(sma)]
    if zero_first:
        yield start([0.0], [0.0])
    if ar and ma:
        yield start([0.95])
        yield start([-0.95], [0.9] if sar and sma else None)
    if sar and sma:
        yield start(None, [-0.9])
    if min(ar, ma) > 1:
        # Complex pairs by their angle; with room for it, a real root comes along.
        angles = 30, 150, 90, 60, 120, 90, 45, 135, 15, 165
        reals = 0.9, -0.9, 0, -0.9, 0.9, -0.9, 0, 0, 0.9, -0.9
        for angle, real in zip(np.radians(angles), reals, strict=True):
            roots = 0.9 * np.exp(1j * angle * np.array([1, -1]))
            roots = [*roots, real] if min(ar, ma) > 2 else roots
            yield start(_partials(-np.poly(roots).real[1:]))
    if not zero_first:
        yield start([0.0], [0.0])
    rng = np.random.default_rng(0)
    while True:
        yield start(*np.sin(rng.uniform(-1.3, 1.3, (2, max(orders) + 1))))


def _partials(ar: np.ndarray) -> list[float]:
    """`to_partials` in NumPy, which spares a compilation for each constant."""
    if not len(ar):
        return []
    return [*_partials((ar[:-1] + ar[-1] * ar[-2::-1]) / (1 - ar[-1] ** 2)), ar[-1]]


def _lagged(
    sources: Float[Array, "s k n"],
    which: Int[Array | np.ndarray, " terms"],
    lags: Int[Array | np.ndarray, " terms"],
    reach: int,
    used: Bool[Array, "1 n"],
) -> Float[Array, "terms*k n"]:
    """Each source at its lag, of at most `reach`; zero at lag 0 or if not `used`."""
    n = sources.shape[-1]
    padded = jnp.pad(sources, ((0, 0), (0, 0), (reach, 0)))

    def term(place: tuple[Array, Array]) -> Array:
        window = lax.dynamic_slice_in_dim(
            at(padded, place[0]), place[1], n, 1, allow_negative_indices=False
        )
        return jnp.where(used & (place[1] < reach), window, 0)

    return lax.map(term, (which, reach - lags)).reshape(-1, n)


def _normal_equations(x: Array, Z: Array) -> tuple[Array, Array]:
    # A ridge worth half an observation keeps short or collinear samples solvable.
    both = matmul(jnp.concatenate([Z, x]), Z.T)
    return both[: len(Z)] + jnp.eye(len(Z), dtype=x.dtype) / 2, both[len(Z) :]


def _residuals(x: Array, Z: Array) -> Array:
    gram, cross = _normal_equations(x, Z)
    return x - matmul(matmul(cross, invert_semidefinite(gram)[0]), Z)


def _shock_cov(e: Float[Array, "k n"], rows: Array) -> Float[Array, "k k"]:
    floor = float(jnp.finfo(e.dtype).eps) ** 0.5
    return matmul(e, e.T) / rows + floor * jnp.eye(len(e), dtype=e.dtype)


def _kronecker(by_regressor: Array, by_equation: Float[Array, "k k"]) -> Array:
    """Their Kronecker product, ordered like the entries: lag, row, column."""
    k, size = len(by_equation), len(by_regressor) * len(by_equation)
    left = by_regressor.reshape(-1, 1, k, len(by_regressor) // k, 1, k)
    return (left * by_equation.reshape(1, k, 1, 1, k, 1)).reshape(size, size)
