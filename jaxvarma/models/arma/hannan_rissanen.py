"""The regression estimate from which an ARMA search starts, and tests of its shocks."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.lanes import rarely
from ..._core.linalg import (
    at,
    cholesky,
    diagonal,
    invert_definite,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
    solve_lower,
)
from ..._core.types import AnyArray, namespace
from ...filters.series import Series, span
from ...optimize.objective import Mask
from ...process.convolution import correlate
from ..layout import Layout
from ..priors import Minnesota
from .factors import Factors

# How far inside the unit circle a start's roots are kept, so that it can move freely.
MARGIN = 0.03
# A decisive estimate has standard errors below _SHARP, and a statistic below _WHITE
# over _LAGS lags. Other starts then find a higher peak for under 1 series in 100.
_SHARP, _WHITE, _LAGS = 0.17, 20, 12
# The shocks of a true vector model pass each test about 99 times in 100, at this many
# nominal standard deviations above its statistic's mean. The portmanteau test needs
# more, as the error of a rough estimate leaves some correlation behind.
_CORRELATED, _HEAVY_TAILED = 6, 3


class InitialEstimate(NamedTuple):
    """An initial estimate of the factors' entries, in standardised units."""

    entries: Float[Array, " h"]
    entries_cov: Float[Array, "h h"]  # its covariance; zero for fixed entries
    cov: Float[Array, "k k"]  # of the shocks
    shocks: Float[Array, "k n"]  # as if no entry were fixed
    x: Float[Array, "k n"]  # the data, with a guess in each gap


class RegressionLags(NamedTuple):
    """The lags of the two regressions. They may be traced, with 0 for an absent one."""

    long: Int[Array | np.ndarray, " long"]  # of the long autoregression
    own: Int[Array | np.ndarray, " blocks"]  # of each block of coefficients

    @classmethod
    def of(cls, factors: Factors, k: int) -> "RegressionLags":
        ar, ma, sar, sma = factors
        seasons = np.arange(1, sar.order + sma.order + 2) * factors.seasonal
        near = np.arange(len(ar.lags) + len(ma.lags) + (4 if k == 1 else 3)) + 1
        long = np.unique(np.r_[near, ar.lags, ma.lags, sar.period * seasons])
        own = [j * f.period for f in factors for j in f.lags]
        return cls(long[long > 0].astype(np.int32), np.array(own, np.int32))


def hannan_rissanen(
    layout: Layout,
    factors: Factors,
    sample: Series,
    rows: Float[Array, ""],
    free: Mask,
    fixed: Array,
    given_lags: RegressionLags | None,
) -> InitialEstimate:
    """Regress on lagged values and on the lagged residuals of a long autoregression.

    Seasonal lags enter additively. From Hannan and Rissanen, "Recursive estimation
    of mixed autoregressive-moving average order".
    """
    k, x = layout.k, sample.x.T
    live = sample.observed.any(1)[None]
    if not any(f.lags for f in factors):
        return InitialEstimate(fixed, outer(fixed, fixed), _shock_cov(x, rows), x, x)
    usual = RegressionLags.of(factors, k)
    (long, lags), farthest = given_lags or usual, int(np.concatenate(usual).max())
    time = lax.iota(jnp.int32, x.shape[1])[None]

    def early(lags: AnyArray, terms: AnyArray) -> Array:
        """The first rows lack their lags, and are left out if enough others remain."""
        xp = namespace(lags)
        reach, count = xp.max(lags), xp.sum(terms > 0, dtype=np.int32)
        enough = rows > xp.astype(3 * reach + k * count, x.dtype)
        return (time < xp.astype(reach, np.int32)) & enough

    # Vectors are often fitted in levels, whose shocks are tiny beside the data. A zero
    # for an absent value would then be an outlier, and the ridge must be as small.
    noise, unknown = jnp.eye(k, dtype=x.dtype), jnp.zeros_like(live)
    if k > 1:
        x, unknown = _filled(sample), early(long, long)
        changes = jnp.where(live[:, 1:], jnp.diff(x), 0)
        noise = _shock_cov(changes, 2 * rows)

    e = x
    if factors.ma.lags or factors.sma.lags:
        Z = _lagged(x[None], 0 * long, long, farthest, live & ~unknown)
        e = jnp.where(unknown, 0, x - matmul(_regress(x, Z, noise)[0], Z))
    of_shocks = np.array([f.sign < 0 for f in factors for _ in f.lags], np.int32)
    unused = early(lags * (1 - of_shocks), lags)
    Z = _lagged(jnp.stack([x, e]), of_shocks, lags, farthest, live & ~unused)
    estimate, gram, inverse = _regress(x, Z, noise)

    def shocks(estimate: Array) -> Array:
        return jnp.where(unused | ~live, 0, x - matmul(estimate, Z))

    e, entries = shocks(estimate), estimate.reshape(k, -1, k).swapaxes(0, 1).ravel()
    cov, both = _shock_cov(e, rows), outer(free, free)
    prior = layout.prior if isinstance(layout.prior, Minnesota) else None
    if layout.free[: len(entries)].all() and prior is None:
        entries_cov = jnp.where(both, _kronecker(inverse, cov), 0)
        return InitialEstimate(entries, entries_cov, cov, e, x)

    # Generalised least squares under the restrictions, and under a normal prior.
    if prior:
        # Such a prior is for regressions that would leave few degrees of freedom.
        cov = (rows * cov + k * noise) / (jnp.maximum(rows - len(Z), 0) + k)
    information = _kronecker(gram, invert_definite(cov)[0])
    slope = matvec(information, entries - fixed)
    if prior:
        mean, precision = _normal_prior(prior, layout, factors, cov)
        information += jnp.diag(precision)
        slope += precision * (mean - fixed)
    identity = jnp.eye(len(free), dtype=x.dtype)
    entries_cov = jnp.where(
        both, invert_definite(jnp.where(both, information, identity))[0], 0
    )
    entries = fixed + matvec(entries_cov, slope)
    if prior:
        e = shocks(entries.reshape(-1, k, k).swapaxes(0, 1).reshape(k, -1))
        cov = _shock_cov(e, rows)
    return InitialEstimate(entries, entries_cov, cov, e, x)


def is_decisive(initial: InitialEstimate, rows: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether an initial estimate for one variable leaves no room for a second peak.

    A restart needs lags to spare, which makes the estimate vague, or something left to
    explain, which Box and Pierce's statistic finds in the shocks.
    """
    e = initial.shocks[None]
    correlations = correlate(e, e, _LAGS) / (rows * initial.cov[0, 0])
    white = rows * jnp.sum(correlations**2) < _WHITE
    return white & jnp.all(diagonal(initial.entries_cov) < _SHARP**2)


def is_gaussian_noise(
    initial: InitialEstimate, observed: Bool[Array, "n k"]
) -> Bool[Array, ""]:
    """Whether the shocks of a small vector model pass for independent normal ones.

    Correlations that are left over, by Hosking's portmanteau statistic, feed other
    peaks. So do heavy tails, by Mardia's kurtosis, as a few rows then decide the fit.
    """
    k, complete = observed.shape[1], observed.all(1)
    clean = (complete & jnp.pad(complete[:-1], (1, 0)))[None]
    e, weights = jnp.where(clean, initial.shocks, 0), clean.astype(initial.cov.dtype)
    rows = jnp.maximum(weights.sum(), 1)
    z = solve_lower(cholesky(_shock_cov(e, rows)), e)
    products = correlate(z[:, None], z[:, None], _LAGS)
    pairs = correlate(weights[None], weights[None], _LAGS)
    portmanteau = jnp.sum(products**2 / jnp.maximum(pairs, 1))
    # The model has used up two lags' degrees of freedom.
    df, normal = k * k * (_LAGS - 2), k * (k + 2)
    kurtosis = jnp.sum(jnp.sum(z**2, 0) ** 2) / rows
    white = portmanteau < df + _CORRELATED * math.sqrt(2 * df)
    return white & (kurtosis < normal + _HEAVY_TAILED * jnp.sqrt(8 * normal / rows))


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


def _regress(x: Array, Z: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The coefficients of x on Z, the Gram matrix of Z, and its inverse."""
    # A ridge worth half a row of noise keeps short or collinear samples solvable.
    ridge = jnp.kron(jnp.eye(len(Z) // len(x), dtype=x.dtype), noise / 2)
    both = matmul(jnp.concatenate([Z, x]), Z.T)
    gram, cross = both[: len(Z)] + ridge, both[len(Z) :]
    inverse = invert_semidefinite(gram)[0]
    return matmul(cross, inverse), gram, inverse


def _filled(sample: Series) -> Float[Array, "k n"]:
    """The data, with each gap predicted from its variable's previous value.

    Before a variable's first value, the prediction is from its next.
    """
    x, seen = sample.x, sample.observed
    inner = lax.iota(jnp.int32, len(x))[:, None] < span(seen)

    def fill() -> Array:
        pairs = seen[1:] & seen[:-1]
        changes = jnp.sum(jnp.where(pairs, jnp.diff(x, axis=0), 0) ** 2, 0)
        count = pairs.sum(0).astype(x.dtype)
        correlation = jnp.clip(1 - (changes + 2) / (2 * count + 2), -1, 1)

        def predict(last: tuple, row: tuple) -> tuple[tuple, tuple]:
            now = jnp.where(row[1], row[0], correlation * last[0]), last[1] | row[1]
            return now, now

        start = jnp.zeros_like(x[0]), jnp.zeros_like(seen[0])
        _, forward = lax.scan(predict, start, (x, seen))
        _, (filled, _) = lax.scan(predict, start, forward, reverse=True)
        return jnp.where(inner, filled, 0)

    return rarely(jnp.any(inner & ~seen), fill, x).T


def _normal_prior(
    prior: Minnesota, layout: Layout, factors: Factors, cov: Array
) -> tuple[Array, Array]:
    """The mean and precision of each entry under a Minnesota prior."""
    k, variances = layout.k, diagonal(cov)
    means, precisions = [], []
    for factor in factors:
        shape = factor.order, k, k
        mean, deviation = prior.moments(layout, shape, factor.name == "ar")
        precision = jnp.asarray(deviation**-2, cov.dtype)
        means.append(factor.entries(jnp.asarray(mean, cov.dtype)))
        precision *= outer(1 / variances, variances)[None]
        precisions.append(factor.sign * factor.entries(precision))
    return jnp.concatenate(means), jnp.concatenate(precisions)


def _shock_cov(e: Float[Array, "k n"], rows: Array) -> Float[Array, "k k"]:
    floor = float(jnp.finfo(e.dtype).eps) ** 0.5
    return matmul(e, e.T) / rows + floor * jnp.eye(len(e), dtype=e.dtype)


def _kronecker(by_regressor: Array, by_equation: Float[Array, "k k"]) -> Array:
    """Their Kronecker product, ordered like the entries: lag, row, column."""
    k, size = len(by_equation), len(by_regressor) * len(by_equation)
    left = by_regressor.reshape(-1, 1, k, len(by_regressor) // k, 1, k)
    return (left * by_equation.reshape(1, k, 1, 1, k, 1)).reshape(size, size)
