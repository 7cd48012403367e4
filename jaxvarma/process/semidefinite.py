"""Covariances that may be singular."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import at, cholesky, diagonal, matmul, outer


def is_semidefinite(cov: Float[Array, "*n m m"]) -> Bool[Array, ""]:
    """Whether symmetric matrices are all positive semidefinite, up to rounding."""
    eps, m = float(jnp.finfo(cov.dtype).eps), cov.shape[-1]

    def check(cov: Array) -> Array:
        # Room for the rounding in a computed covariance. Only this test sees it.
        largest = jnp.max(jnp.abs(cov), initial=0)
        room = eps ** (2 / 3) * jnp.abs(diagonal(cov)) + 16 * m * eps * largest
        room = jnp.where(largest == 0, 1, room)
        return jnp.isfinite(cholesky(cov + jnp.diag(room))).all()

    return jnp.vectorize(check, signature="(m,m)->()")(lax.stop_gradient(cov)).all()


def semidefinite_root(cov: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A matrix L with L L' = cov, whose columns beyond the rank are zero.

    Cholesky's elimination, taking the largest remaining variance first.
    """
    # What rounding leaves of a variance that earlier columns explain in full.
    floor = 16 * len(cov) * float(jnp.finfo(cov.dtype).eps) * jnp.abs(diagonal(cov))

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        left = jnp.where(diagonal(rest) > floor, diagonal(rest), 0)
        j = lax.argmax(left, 0, jnp.int32)
        pivot = at(left, j)
        scale = lax.rsqrt(jnp.where(pivot > 0, pivot, 1))
        column = jnp.where(left > 0, at(rest, j) * scale, 0)
        return rest - outer(column, column), column

    return lax.scan(eliminate, cov, length=len(cov))[1].T


def reaches(Z: Array, A: Array, ZA: Array, power: float = 2 / 3) -> Bool[Array, "k j"]:
    """Which entries of Z A are above eps^power of the lengths of row and column.

    Rounding leaves about eps where a direction is truly out of sight, as with the
    sine of a seasonal cycle of period 2.
    """
    lengths = outer(jnp.sum(Z * Z, 1), jnp.sum(A * A, 0))
    return float(jnp.finfo(A.dtype).eps) ** (2 * power) * lengths < ZA**2


def is_diffuse(Z: Float[Array, "k m"], A: Float[Array, "m j"]) -> Bool[Array, " k"]:
    """Which variables are moved by the directions A that a filter left unknown."""
    # These directions came out of a linear solve, so allow for more rounding.
    return reaches(Z, A, matmul(Z, A), power=1 / 2).any(1)
