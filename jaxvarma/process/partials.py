"""Forward and backward prediction errors, order by order (Whittle's recursion).

Let f and b be the errors in predicting x[t] and x[t-j] from the j - 1 values between
them, with covariances V and W, and let Δ = Cov(f, b). One more lag leaves

    f - Δ W⁻¹ b    and    b - Δ'V⁻¹ f.

Schur's form of the recursion applies this to the errors' covariances with earlier
values, which start as the autocovariances, so it needs no coefficients.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import at, invert_definite, matmul, matvec, outer


class Lattice(NamedTuple):
    """The moments at lags 1 to p."""

    cross: Float[Array, "p k k"]  # Δ
    forward: Float[Array, "p k k"]  # V
    backward: Float[Array, "p k k"]  # W
    remaining: Float[Array, "p k k"]  # V - Δ W⁻¹ Δ', the next lag's V


def lattice(S: Float[Array, "lags k k"]) -> Lattice:
    """The moments, from S[j] = Cov(x[t], x[t-j]), in O(p² k³).

    NaN from the lag at which S stops being a positive definite sequence.
    """

    def step(carry: tuple, _: None) -> tuple[tuple, Lattice]:
        V, ahead, behind = carry
        cross, W = ahead[0], behind[0]
        (V_inverse, V_size), (W_inverse, W_size) = map(invert_definite, (V, W))
        cross = jnp.where(jnp.isfinite(V_size + W_size), cross, jnp.nan)
        A, B = matmul(cross, W_inverse), matmul(cross.T, V_inverse)
        remaining = V - matmul(A, cross.T)
        ahead, behind = ahead - matmul(A, behind), behind - matmul(B, ahead)
        carry = remaining, jnp.roll(ahead, -1, 0), behind
        return carry, Lattice(cross, V, W, remaining)

    if len(S) == 1:
        return Lattice(*[S[:0]] * 4)
    return lax.scan(step, (S[0], S[1:], S[:-1]), length=len(S) - 1)[1]


def partial_autocorrelation(A: Float[Array, "k k"]) -> tuple[Array, Array]:
    """The Cholesky factor B of I + AA', and B⁻¹A, whose singular values are below 1.

    The rows of (I, A) are made orthonormal, since a large AA' would swamp I. Twice, as
    once leaves them as far from it as A is large.
    """
    k = len(A)

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        row = at(rest, j) * lax.rsqrt(jnp.sum(at(rest, j) ** 2))
        column = jnp.where(lax.iota(jnp.int32, k) >= j, matvec(rest, row), 0)
        return rest - outer(column, row), (column, row)

    rows = jnp.hstack([jnp.eye(k, dtype=A.dtype), A])
    first, rows = lax.scan(eliminate, rows, lax.iota(jnp.int32, k))[1]
    second, rows = lax.scan(eliminate, rows, lax.iota(jnp.int32, k))[1]
    return matmul(second, first).T, rows[:, k:]
