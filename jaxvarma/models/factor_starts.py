"""Where the search of a factor model begins.

Its peaks are different factors, such as real activity against prices, and the one that
explains most of the variance need not be the most likely. So EM climbs a little from
each of several sets of principal components, and the search goes on from the best. A
factor may also be one variable itself, which then has no noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import (
    cholesky,
    diagonal,
    invert,
    invert_definite,
    matmul,
    matvec,
    outer,
    pad_to,
    sandwich,
    solve_lower,
    symmetrize,
)
from .effects import lagged
from .estimates import regress_on

# The later components, and the variables, that may take the place of a leading one.
_SPARE, _ALONE = 4, 3
# Climbs whose log-likelihoods are this close are on one peak.
_SAME = 0.05
# The steps of the iteration for the components, and of EM from each set of them.
_POWERS, _CLIMB = 40, 40
# The least share of a variable's variance that EM leaves to the noise: a start must be
# clear of that edge.
_LEAST_NOISE = 0.005


class Climbed(NamedTuple):
    """Factor models with one lag and white noise, the highest peaks first."""

    loadings: Float[Array, "sets k r"]
    var: Float[Array, "sets k"]
    scores: Float[Array, "sets n r"]


def climb(y: Float[Array, "n k"], r: int, dynamic: bool) -> Climbed:
    """EM from each of `_first_scores`, for standardised data with NaN in gaps."""
    seen, y = (~jnp.isnan(y)).astype(y.dtype), jnp.nan_to_num(y)

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        loadings, var, T, Q = _maximization(y, seen, *state[0], dynamic=dynamic)
        loglik, moments = _expectation(y, seen, loadings, var, T, Q)
        return (moments, loglik, loadings, var), None

    def from_scores(f: Array) -> tuple:
        # A little doubt about the scores keeps the first regressions regular.
        cov = jnp.broadcast_to(_LEAST_NOISE * jnp.eye(r, dtype=f.dtype), (len(f), r, r))
        start = (f, cov, 0 * cov), y[0, 0], jnp.zeros((y.shape[1], r), y.dtype), y[0]
        (moments, loglik, loadings, var), _ = lax.scan(step, start, length=_CLIMB)
        return jnp.nan_to_num(loglik, nan=-jnp.inf), Climbed(loadings, var, moments[0])

    logliks, climbed = lax.map(from_scores, _first_scores(y, r))
    order = jnp.argsort(-logliks)
    # A second climb of one peak goes after all the others.
    repeats = jnp.pad(-jnp.diff(logliks[order]) < _SAME, (1, 0))
    order = order[jnp.argsort(repeats)]
    return jax.tree.map(lambda x: x[order], climbed)


def yule_walker(
    x: Float[Array, "n r"], p: int, n: Array
) -> tuple[Float[Array, "p r r"], Float[Array, "r r"], Array]:
    """A stationary autoregression, with roots of its shocks' and lags' covariances.

    The second root is inverted. Zeros beyond both ends of x make the estimate that of
    Yule and Walker.
    """
    r, x = x.shape[1], pad_to(x, len(x) + p)
    past = lagged(x, range(1, p + 1))
    slopes = regress_on(past, x)
    e = x - matmul(past, slopes)
    lags = cholesky(matmul(past.T, past) / n)
    inverse = solve_lower(lags, jnp.eye(p * r, dtype=x.dtype))
    return slopes.reshape(p, r, r).mT, cholesky(matmul(e.T, e) / n), inverse


def _first_scores(y: Float[Array, "n k"], r: int) -> Float[Array, "sets n r"]:
    """The leading r components, and those with one replaced.

    One of the last two gives way to a later one, or the first to a variable that has
    much in common with it.
    """
    k, leading = y.shape[1], np.arange(r)
    count, alone = min(r + _SPARE, k), min(_ALONE, k)
    axes = _principal_axes(y, count)
    variables = y[:, jnp.argsort(-jnp.abs(axes[:, 0]))[:alone]]
    scores = jnp.hstack([matmul(y, axes), variables])
    scores *= lax.rsqrt(jnp.mean(scores**2, 0) + jnp.finfo(y.dtype).eps)[None]
    swaps = [(i, j) for j in range(r, count) for i in leading[::-1][:2]]
    swaps += [(0, count + j) for j in range(alone)]
    sets = np.stack([leading, *(np.where(leading == i, j, leading) for i, j in swaps)])
    return scores[:, sets].swapaxes(0, 1)


def _principal_axes(y: Float[Array, "n k"], count: int) -> Float[Array, "k count"]:
    """The leading eigenvectors of y'y, in order, by orthogonal iteration."""
    moments = matmul(y.T, y) / len(y)
    # The shift keeps the matrix definite, and so the axes independent.
    shift = diagonal(moments).mean() / 8 + 1e-6
    moments += shift * jnp.eye(len(moments), dtype=y.dtype)

    def step(axes: Array, _: None) -> tuple[Array, None]:
        images = matmul(moments, axes)
        return solve_lower(cholesky(matmul(images.T, images)), images.T).T, None

    draws = np.random.default_rng(0).normal(size=(len(moments), count))
    first = jnp.asarray(np.linalg.qr(draws)[0], y.dtype)
    return lax.scan(step, first, length=_POWERS)[0]


def _maximization(
    y: Array, seen: Array, f: Array, cov: Array, lag_cov: Array, dynamic: bool
) -> tuple[Array, Array, Array, Array]:
    """Loadings, variances, T and Q from the factors' smoothed moments.

    T and Q are in Yule and Walker's form, which is always stationary.
    """
    (n, r), counts = f.shape, jnp.maximum(seen.sum(0), 1)
    squares = outer(f, f) + cov
    own = matmul(seen.T, squares.reshape(n, r * r)).reshape(-1, r, r)
    own += _LEAST_NOISE * jnp.eye(r, dtype=y.dtype)[None]
    products = matmul(y.T, f)
    loadings = matvec(lax.map(lambda x: invert_definite(x)[0], own), products)
    var = (jnp.sum(y**2, 0) - jnp.sum(loadings * products, 1)) / counts
    live = seen.max(1)[:, None, None]
    level = jnp.sum(live * squares, 0)
    lagged_products = jnp.sum(live[1:] * (outer(f[1:], f[:-1]) + lag_cov[:-1]), 0)
    T = matmul(lagged_products, invert_definite(level)[0]) * int(dynamic)
    Q = symmetrize(level - sandwich(T, level)) / jnp.maximum(live.sum(), 1)
    return loadings, jnp.maximum(var, _LEAST_NOISE), T, Q


def _expectation(
    y: Array, seen: Array, loadings: Array, var: Array, T: Array, Q: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The log-likelihood less a constant, and the factors' smoothed moments.

    A row enters only through C = Λ' Σ⁻¹ Λ and b = Λ' Σ⁻¹ y over its observed cells, so
    the recursions are of the size of the factors. They begin from the shocks' Q.
    """
    (n, r), weighted = (len(y), len(T)), loadings / var[:, None]
    C = matmul(seen, outer(weighted, loadings).reshape(-1, r * r)).reshape(n, r, r)
    identity = jnp.eye(r, dtype=y.dtype)

    def forward(belief: tuple, row: tuple) -> tuple[tuple, tuple]:
        (a, P), (C, b) = belief, row
        inverse, logdet = invert(identity + matmul(P, C))
        V, u = symmetrize(matmul(inverse, P)), b - matvec(C, a)
        f = a + matvec(V, u)
        term = jnp.sum(a * b + f * u) - logdet
        return (matvec(T, f), sandwich(T, V) + Q), (f, V, term)

    def backward(later: tuple, row: tuple) -> tuple[tuple, tuple]:
        (f, V), P = row, sandwich(T, row[1]) + Q
        J = matmul(matmul(V, T.T), invert_definite(P)[0])
        now = f + matvec(J, later[0] - matvec(T, f)), V + sandwich(J, later[1] - P)
        return now, (*now, matmul(later[1], J.T))

    last, (f, V, terms) = lax.scan(forward, (0 * T[0], Q), (C, matmul(y, weighted)))
    noise = jnp.sum(seen * jnp.log(var)[None] + y**2 / var[None])
    return (terms.sum() - noise) / 2, lax.scan(backward, last, (f, V), reverse=True)[1]
