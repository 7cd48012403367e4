"""Starting points: a regression estimate, and cancelling pairs of roots.

An ARMA likelihood has several peaks, and most of the extra ones have an AR root
that nearly cancels an MA root close to the unit circle. A start that gives both
sides the same root is white noise, and rolls into the peak near that root.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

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
from ...filters.autoregression import span
from ...filters.series import Series
from ...optimize.barriers import is_within
from ...process.convolution import correlate
from ..priors import Minnesota
from .layout import ArmaLayout

# How far inside the unit circle a start's roots are kept, so that it can move freely.
MARGIN = 0.03
# A decisive estimate has standard errors below _SHARP, and a statistic below _WHITE
# over _LAGS lags. Other starts then find a higher peak for under 1 series in 100.
_SHARP, _WHITE, _LAGS = 0.17, 20, 12
# The shocks of a true vector model pass each test about 99 times in 100, at this many
# nominal standard deviations above its statistic's mean. The portmanteau test needs
# more, as the error of a rough estimate leaves some correlation behind.
_CORRELATED, _HEAVY_TAILED = 6, 3
# The starts of a vector model with an MA part, for up to so many variables. A descent
# costs about k⁵, so larger models keep only the most fruitful.
_VECTOR_STARTS = {4: 10, 8: 6, math.inf: 3}
# Those of a vector autoregression, whose peaks differ only in the mean.
_VAR_STARTS = 4


class InitialEstimate(NamedTuple):
    """An initial estimate of the factors' entries, in standardised units."""

    entries: Float[Array, " h"]
    entries_cov: Float[Array, "h h"]  # its covariance; zero for fixed entries
    cov: Float[Array, "k k"]  # of the shocks
    shocks: Float[Array, "k n"]  # as if no entry were fixed
    x: Float[Array, "k n"]  # the data, with a guess in each gap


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
        return InitialEstimate(pinned, outer(pinned, pinned), _shock_cov(x, rows), x, x)
    (long, lags), farthest = layout.initial_lags, layout.farthest_lag
    time = lax.iota(jnp.int32, x.shape[1])[None]

    def early(lags: Any, terms: Any) -> Array:
        """The first rows lack their lags, and are left out if enough others remain."""
        xp = lags.__array_namespace__()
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
    if any(f.sign < 0 for f in factors):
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
    shrinks = isinstance(layout.prior, Minnesota)
    if layout.free[: len(entries)].all() and not shrinks:
        entries_cov = jnp.where(both, _kronecker(inverse, cov), 0)
        return InitialEstimate(entries, entries_cov, cov, e, x)

    # Generalised least squares under the restrictions, and under a normal prior.
    if shrinks:
        # Such a prior is for regressions that would leave few degrees of freedom.
        cov = (rows * cov + k * noise) / (jnp.maximum(rows - len(Z), 0) + k)
    information = _kronecker(gram, invert_definite(cov)[0])
    slope = matvec(information, entries - pinned)
    if shrinks:
        mean, precision = _normal_prior(layout, cov)
        information += jnp.diag(precision)
        slope += precision * (mean - pinned)
    identity = jnp.eye(len(free), dtype=x.dtype)
    entries_cov = jnp.where(
        both, invert_definite(jnp.where(both, information, identity))[0], 0
    )
    entries = pinned + matvec(entries_cov, slope)
    if shrinks:
        e = shocks(entries.reshape(-1, k, k).swapaxes(0, 1).reshape(k, -1))
        cov = _shock_cov(e, rows)
    return InitialEstimate(entries, entries_cov, cov, e, x)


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


def is_gaussian_noise(
    initial: InitialEstimate, observed: Bool[Array, "n k"]
) -> Bool[Array, ""]:
    """Whether the shocks of a small vector model pass for independent normal ones.

    Correlations that are left over, by Hosking's portmanteau statistic, feed rival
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


def pull_inside(
    polynomial: Float[Array, "p k k"],
    free: Bool[Array | np.ndarray, "p k k"],
    margin: Any,
) -> Float[Array, "p k k"]:
    """Shrink the free entries until every inverse root is below 1 - margin.

    Fixed entries can make that impossible; then the free ones end at zero.
    """
    lags = jnp.arange(1, len(polynomial) + 1, dtype=polynomial.dtype)[:, None, None]

    def shrunk(by: Array) -> Array:
        return jnp.where(free, polynomial * jnp.maximum(1 - by, 0) ** lags, polynomial)

    def outside(by: Array) -> Array:
        return (by < 1) & ~is_within(shrunk(by), 1 - margin)

    zero = jnp.zeros((), polynomial.dtype)
    return shrunk(lax.while_loop(outside, lambda by: 1.5 * by + margin, zero))


def has_rivals(layout: ArmaLayout) -> bool:
    """Whether the model's later starts are those of `rivals`, made from its data."""
    ar, _, sar, sma = layout.factors
    shrinks = not layout.pinned[: layout.linear.start].any()
    return layout.k > 1 and bool(ar.lags) and not (sar.lags or sma.lags) and shrinks


def default_count(layout: ArmaLayout) -> int:
    """How many starts a model gets unless the caller says.

    An autoregression in one variable has one peak. The more roots that can cancel, the
    more peaks.
    """
    ar, ma, sar, sma = (len(f.lags) for f in layout.factors)
    if has_rivals(layout):
        most = next(count for k, count in _VECTOR_STARTS.items() if layout.k <= k)
        return most if ma else _VAR_STARTS if layout.model.mean else 1
    if ma + sma == 0:
        return 1
    if layout.k > 1:
        return 2
    return (2, 3, 7, 12)[min(ar, ma, 3)] + 2 * bool(sar and sma)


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
            if angle == np.radians(60) and min(ar, ma) == 2:
                yield start([0.0], [0.0])  # Where other programs begin.
            roots = 0.9 * np.exp(1j * angle * np.array([1, -1]))
            roots = [*roots, real] if min(ar, ma) > 2 else roots
            yield start(_partials(-np.poly(roots).real[1:]))
    if not zero_first and min(ar, ma) != 2:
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


def _normal_prior(layout: ArmaLayout, cov: Array) -> tuple[Array, Array]:
    """The mean and precision of each entry under the layout's Minnesota prior."""
    k, variances = layout.k, diagonal(cov)
    means, precisions = [], []
    for factor in layout.factors:
        shape = factor.order, k, k
        mean, deviation = layout.prior.moments(layout, shape, factor.name == "ar")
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
