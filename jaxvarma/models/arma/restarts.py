"""The later starts of a vector model, each made from the data when its turn comes.

Other peaks are of two kinds.

- An MA root near the unit circle, nearly cancelled by an AR root. Suppose that some
  combination w'x has the MA polynomial 1 - λL. Dividing the data by that polynomial
  makes its equation an ordinary regression, and the least residual variance picks w.
  These are the scalar components of Tiao and Tsay, "Model specification in multivariate
  time series". A complex λ gives a pair of combinations.
- Another mean. Data in levels say little about theirs, and a trend can be read as an
  approach to the mean or as a departure from it.
"""

import cmath
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.linalg import (
    at,
    diagonal,
    invert_definite,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
    pad_to,
    sandwich,
    solve_lower,
)
from ...likelihood.cross_products import as_blocks, lag_gram
from ...optimize.barriers import pull_inside
from ...process.blocks import join
from ...process.convolution import unwind
from .hannan_rissanen import MARGIN

# The 256th power of a matrix parts eigenvalues that differ by a percent.
_SQUARINGS = 8
# Data in levels have roots about 1 / n from the circle, and a start keeps most of that.
_LEVELS_MARGIN = 0.4


class Recipe(NamedTuple):
    """How to make one start.

    Attributes:
        root: The real and imaginary parts of λ.
        shared: Whether every variable has that root, which is then real.
        weights: Unless all are zero, the start is instead the best peak with another
            mean: these weights on its own, the first row and the last row.
    """

    root: PyTree = (0.0, 0.0)
    shared: PyTree = False
    weights: PyTree = (0.0, 0.0, 0.0)


class Ingredients(NamedTuple):
    """What the starts are made from, in standardised units about the sample mean."""

    x: Float[Array, "k n"]
    rows: Int[Array, ""]
    factor: Float[Array, "k k"]  # Cholesky's, of the shocks' covariance
    free: tuple[Bool[Array, "p k k"], Bool[Array, "q k k"]]


class Guess(NamedTuple):
    """A process, with both polynomials in the AR sign."""

    ar: Float[Array, "p k k"]
    ma: Float[Array, "q k k"]
    mean: Float[Array, " k"]


def recipes(moving_average: bool, count: int) -> Recipe:
    """The first `count` recipes, stacked."""
    chosen = itertools.islice(_mixed() if moving_average else _means(), count)
    return Recipe(*map(np.array, zip(*chosen, strict=True)))


def make_start(data: Ingredients, recipe: Recipe, best: Guess) -> Guess:
    """A stationary and invertible start."""
    if len(best.ma):
        moves = recipe.weights.any()
        start = lax.cond(moves, _displaced, _cancelling, data, recipe, best)
    else:
        start = _displaced(data, recipe, best)
    ar, ma = (jnp.where(*pair, 0) for pair in zip(data.free, start[:2], strict=True))
    ar = pull_inside(ar, data.free[0], ar_margin(data.rows.astype(ar.dtype)))
    return Guess(ar, pull_inside(ma, data.free[1], MARGIN), start.mean)


def ar_margin(rows: Float[Array, ""]) -> Float[Array, ""]:
    """How far inside the unit circle the AR roots of a start are kept."""
    return jnp.clip(_LEVELS_MARGIN / rows, jnp.finfo(rows.dtype).eps ** 0.5, MARGIN)


_REFLECTED = Recipe(weights=(-1.0, 0.0, 0.0))


def _mixed() -> Iterator[Recipe]:
    """In the order in which they raised the fits of macroeconomic series."""

    def pair(radius: float, degrees: float) -> Recipe:
        root = cmath.rect(radius, math.radians(degrees))
        return Recipe((root.real, root.imag))

    yield from (Recipe(shared=True), _REFLECTED)
    yield from (Recipe((root, 0.0), shared=True) for root in (0.9, -0.9))
    yield from (pair(0.8, 20), pair(0.95, 45), Recipe((0.95, 0.0)), Recipe((-0.9, 0.0)))
    yield from (pair(0.9, 160), pair(0.95, 10), pair(0.8, 90), _REFLECTED)
    rng = np.random.default_rng(0)
    for mean in itertools.islice(_means(), 1, None):
        yield from (pair(*rng.uniform((0.7, 0), (0.97, 180))) for _ in range(3))
        yield mean


def _means() -> Iterator[Recipe]:
    yield _REFLECTED
    yield from (Recipe(weights=(0.0, *ends)) for ends in ((1.0, 0.0), (0.0, 1.0)))
    rng = np.random.default_rng(0)
    while True:
        yield Recipe(weights=tuple(rng.normal(size=3) * (1, 2, 2)))


def _displaced(data: Ingredients, recipe: Recipe, best: Guess) -> Guess:
    """The best peak about another mean, with its residuals kept as nearly as may be."""
    (p, k, _), x = best.ar.shape, data.x
    anchors = jnp.stack([best.mean, x[:, 0], at(x, jnp.maximum(data.rows - 1, 0), 1)])
    mean = matvec(anchors.T, recipe.weights)
    centring = jnp.concatenate(
        [jnp.eye(p * k, dtype=x.dtype), -jnp.tile(mean, p)[:, None]], 1
    )
    gram = lag_gram(x, data.rows, p)[k:, k:]
    # The move adds a constant to the residuals, which is regressed on the lags.
    move = best.mean - mean
    cross = outer(move - matvec(best.ar.sum(0), move), matvec(centring, gram[-1]))
    change = _solve_on_lags(cross, sandwich(centring, gram), data.free[0].any((1, 2)))
    return Guess(best.ar + change, best.ma, mean)


def _cancelling(data: Ingredients, recipe: Recipe, best: Guess) -> Guess:
    """The least-squares VAR, with the MA root λ in the combination that it suits best.

    A complex matrix A + iB is held as the real one [[A, -B], [B, A]].
    """
    (p, k, _), present = best.ar.shape, data.free[0].any((1, 2))
    gram = lag_gram(data.x, data.rows, p)[:-1, :-1]
    plain = join(_solve_on_lags(gram[:k, k:], gram[k:, k:], present)[None])
    root = _complex(*recipe.root[:, None, None])
    slopes, squares = _filtered_regression(data, root, present)

    identity = jnp.eye(k, dtype=root.dtype)
    whiten = _complex(solve_lower(data.factor, identity), jnp.zeros_like(identity))
    w = matvec(whiten.T, _least_eigenvector(sandwich(whiten, squares)))
    w = _complex(w[:k, None], w[k:, None]).T
    # The other combinations, whose shocks are uncorrelated with these, keep the VAR.
    rows, cov = w[:, :k], matmul(data.factor, data.factor.T)
    loadings = matmul(matmul(cov, rows.T), invert_semidefinite(sandwich(rows, cov))[0])
    ar = plain + matmul(loadings, matmul(w, slopes) - matmul(rows, plain))
    ma = matmul(loadings, matmul(root, rows))

    shared = slopes[:k], root[0, 0] * identity
    ar, ma = jax.tree.map(lambda *x: jnp.where(recipe.shared, *x), shared, (ar, ma))
    ma = pad_to(ma[None], len(best.ma))
    return Guess(as_blocks(ar), ma, jnp.zeros_like(best.mean))


def _filtered_regression(
    data: Ingredients, root: Float[Array, "2 2"], present: Bool[Array, " p"]
) -> tuple[Float[Array, "parts m"], Float[Array, "parts parts"]]:
    """The slopes and residual squares of a VAR of the data divided by 1 - λL."""
    (k, n), p, x = data.x.shape, len(present), data.x
    time, padded = lax.iota(jnp.int32, n)[None], jnp.pad(x, ((0, 0), (p, 0)))
    lags = [jnp.where(present[j], padded[:, p - 1 - j :][:, :n], 0) for j in range(p)]
    # An impulse stands for the shock before the first row.
    others = jnp.ones_like(x[:1]), (time == p).astype(x.dtype)
    used = (time >= p) & (time < data.rows)
    columns = jnp.where(used, jnp.concatenate([x, *lags, *others]), 0)
    parts = jnp.where(used[None], unwind(-root[None], pad_to(columns[None], 2)), 0)
    Y, X = _complex(*parts[:, :k]), _complex(*parts[:, k:])
    slopes = matmul(matmul(Y, X.T), invert_semidefinite(matmul(X, X.T))[0])
    residuals = Y - matmul(slopes, X)
    return slopes[:, : p * k], matmul(residuals, residuals.T)


def _solve_on_lags(
    cross: Float[Array, "k m"], gram: Float[Array, "m m"], present: Bool[Array, " p"]
) -> Float[Array, "p k k"]:
    """The AR matrices that solve these normal equations, at the `present` lags."""
    kept = jnp.repeat(present, len(cross))
    inverse = invert_semidefinite(jnp.where(outer(kept, kept), gram, 0))[0]
    return as_blocks(matmul(cross, inverse))


def _least_eigenvector(a: Float[Array, "m m"]) -> Float[Array, " m"]:
    """Of a definite matrix, by powers of its inverse, which need no library call."""

    def square(_: Array, power: Array) -> Array:
        power /= diagonal(power).sum()
        return matmul(power, power)

    power = lax.fori_loop(0, _SQUARINGS, square, invert_definite(a)[0])
    return at(power, lax.argmax(diagonal(power), 0, jnp.int32))


def _complex(real: Array, imaginary: Array) -> Array:
    return jnp.block([[real, -imaginary], [imaginary, real]])
