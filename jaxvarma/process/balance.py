"""Covariances that keep their digits, in a basis where they are nearly diagonal.

Near a unit root, a state has a huge variance in some directions and an ordinary one in
others. Its covariance matrix then holds the small variances only as differences of
large entries. Write the state as x = U z instead, with U a permuted unit triangle that
makes z uncorrelated. Each variance is now an entry of its own, and floating point keeps
its digits whatever its size.

U is found from a square root of the covariance, which has lost only half as many. It
need not be exact, since a change of basis changes no likelihood. So it is a constant to
JAX, and derivatives of every order pass through plain covariances, singular or not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import (
    at,
    cholesky,
    diagonal,
    matmul,
    matvec,
    outer,
    pad_to,
    sandwich,
    solve_lower,
    symmetrize,
)
from .blocks import place, take
from .params import Arma
from .polynomials import predictors
from .stationary import companion, lyapunov, squaring, stack_blocks, vanishes


class Basis(NamedTuple):
    """Coordinates z = V x, or x = U z, in which a random x is uncorrelated."""

    U: Float[Array, "m m"]
    V: Float[Array, "m m"]
    spread: Float[Array, " m"]  # the standard deviations of z

    @property
    def root(self) -> Float[Array, "m m"]:
        return self.U * self.spread[None]


class Factored(NamedTuple):
    """The covariance of `loadings` z, where z has the covariance `cov`."""

    loadings: Float[Array, "m r"]
    cov: Float[Array, "r r"]
    root: Float[Array, "m r"]  # of the product; a constant to JAX

    def placed(self, states: int, start: int = 0) -> "Factored":
        """As a part of a larger state, from this entry on."""
        loadings, root = (place(x, states, 0, start) for x in self[::2])
        return Factored(loadings, self.cov, root)


def decorrelate(
    root: Float[Array, "m c"], sizes: Float[Array, " m"] | None = None, first: int = 0
) -> Basis:
    """The basis for the covariance root root', by Gram and Schmidt on its rows.

    The `first` rows go in their order. Of the others, the one with the most variance
    left goes next, so that no entry of U exceeds 1. Variances are compared in units of
    `sizes`, which by default are those that the rows began with.
    """
    root, rows = lax.stop_gradient(root), lax.iota(jnp.int32, len(root))
    sizes = jnp.sum(root**2, 1) if sizes is None else lax.stop_gradient(sizes)
    tiny, identity = jnp.finfo(root.dtype).tiny, jnp.eye(len(root), dtype=root.dtype)

    def eliminate(state: tuple, turn: Array) -> tuple[tuple, None]:
        rest, U, V, waiting = state
        squares = jnp.sum(rest**2, 1)
        shares = jnp.where(waiting, squares / jnp.maximum(sizes, tiny), -1)
        j = jnp.where(turn < first, turn, lax.argmax(shares, 0, jnp.int32))
        row, pivot, waiting = at(rest, j), at(squares, j), waiting & (rows != j)
        slopes = jnp.where(waiting & (pivot > tiny), matvec(rest, row) / pivot, 0)
        U, V = U + outer(slopes, at(identity, j)), V - outer(slopes, at(V, j))
        return (rest - outer(slopes, row), U, V, waiting), None

    start = root, identity, identity, rows >= 0
    rest, U, V, _ = lax.scan(eliminate, start, rows)[0]
    return Basis(U, V, jnp.sqrt(jnp.sum(rest**2, 1)))


def stationary_root(
    T: Float[Array, "m m"], shocks: Float[Array, "m g"]
) -> tuple[Float[Array, "m m"], Bool[Array, ""]]:
    """A root of the solution of P = T P T' + shocks shocks', and whether T is stable.

    Each step doubles the terms of the sum, as in `lyapunov`, and then moves to the
    basis of the sum so far. The powers of T stay small there. In a fixed basis they
    first grow a great deal if roots cluster, and squaring them loses every digit.
    """

    def double(state: tuple[Array, Array], power: Array) -> tuple[tuple, Array]:
        U, spread = state
        new = decorrelate(jnp.hstack([jnp.diag(spread), power * spread[None]]))
        squared = matmul(matmul(new.V, power), matmul(power, new.U))
        return (matmul(U, new.U), new.spread), squared

    U, V, spread = decorrelate(shocks)
    first = matmul(V, matmul(lax.stop_gradient(T), U))
    (U, spread), power = squaring(double, (U, spread), first)
    return U * spread[None], vanishes(power)


def stationary_cov(
    T: Float[Array, "m m"],
    R: Float[Array, "m g"],
    Q: Float[Array, "g g"],
    basis: Basis,
) -> Factored:
    """The solution of P = T P T' + R Q R', in a basis that suits it."""
    U, V, _ = basis
    cov = lyapunov(matmul(V, matmul(T, U)), sandwich(matmul(V, R), Q))
    return Factored(U, symmetrize(cov), basis.root)


def balanced_presample(arma: Arma) -> tuple[Factored, Callable[[Array], Arma]]:
    """`presample_cov` in its own basis, and the map from a derivative in that cov."""

    def build(arma: Arma) -> tuple[Array, Factored]:
        factored = _presample(arma)
        return factored.cov, factored

    _, pull_back, factored = jax.vjp(build, arma, has_aux=True)
    return factored, lambda W: pull_back(W)[0]


def autoregressive_root(
    ar: Float[Array, "p k k"], root: Float[Array, "k k"]
) -> tuple[Float[Array, "m m"], Bool[Array, ""]]:
    """`stationary_root` for an autoregression, whose first k states are its values."""
    column = stack_blocks(ar, len(ar))
    return stationary_root(companion(column), pad_to(root, len(column)))


def _presample(arma: Arma) -> Factored:
    blocks = max(len(arma.ar), len(arma.ma))
    column, noise = stack_blocks(arma.ar, blocks), jnp.tile(diagonal(arma.cov), blocks)
    ma = stack_blocks(arma.ma, blocks)
    if len(arma.cov) == 1:
        root = _scalar_root(column[:, 0], ma[:, 0]) * jnp.sqrt(arma.cov)
        basis = decorrelate(root, noise)
        root = matmul(basis.V, root)
        return Factored(basis.U, matmul(root, root.T), basis.root)
    T, g = companion(column), column + ma
    root, _ = stationary_root(T, matmul(g, cholesky(arma.cov)))
    return stationary_cov(T, g, arma.cov, decorrelate(root, noise))


def _scalar_root(ar: Float[Array, " m"], ma: Float[Array, " m"]) -> Float[Array, "m m"]:
    """A root of the presample covariance for a noise variance of 1, in closed form.

    Write x = θ(L) z, so that z is the pure autoregression. The errors of predicting
    each of its last m values from those before are independent, and the state is those
    values times the Bézout matrix of φ and θ.
    """
    filters, partials = predictors(ar)
    kept = lax.cumprod((1 - partials) * (1 + partials), reverse=True)
    values = solve_lower(filters, jnp.diag(lax.rsqrt(kept)))
    phi, theta = (jnp.pad(c, (1, 0), constant_values=1) for c in (-ar, ma))
    i, j = np.indices((len(ar), len(ar)))
    left = jnp.hstack([take(phi, i - j), -take(theta, i - j)])
    right = jnp.vstack([take(theta, i + j + 1), take(phi, i + j + 1)])
    return matmul(matmul(left, right), values)
