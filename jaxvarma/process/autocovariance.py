"""Autocovariances from the vector Yule-Walker equations.

Let u[t] = e[t] + Σ ma[j] e[t-j] and G[j] = Cov(u[t], x[t-j]). The autocovariances
S[j] = Cov(x[t], x[t-j]) obey

    S[j] - Σ_i ar[i] S[j-i] = G[j]    for j ≥ 0,    S[-j] = S[j]'.

The first p + 1 equations are a linear system, and the rest a recursion (Jonasson
and Ferrando on the exact VARMA likelihood, section 2.2).
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import diagonal, matmul, outer, pad_to, symmetrize
from .blocks import lagged_products, take, with_identity
from .params import Arma
from .stationary import is_definite, is_stationary


def autocovariances(arma: Arma, lags: int) -> Float[Array, "lags+1 k k"]:
    """S[0], …, S[lags]; NaN unless the process is stationary with a definite cov."""
    G = cross_covariances(arma)
    S = solve_yule_walker(arma, G)
    later = _recur(arma.ar, S[:0:-1], pad_to(G, len(G) + lags)[len(S) : lags + 1])
    S = jnp.concatenate([S[: lags + 1], later])
    return jnp.where(is_stationary(arma.ar) & is_definite(arma.cov), S, jnp.nan)


def impulse_responses(arma: Arma, count: int) -> Float[Array, "count k k"]:
    """ψ[j] for j < count, where x[t] = Σ ψ[j] e[t-j]."""
    forcing = pad_to(with_identity(arma.ma)[:count], count)
    return _recur(arma.ar, jnp.zeros_like(arma.ar), forcing)


def cross_covariances(arma: Arma) -> Float[Array, "q+1 k k"]:
    """G[j] = Σ_i B[i+j] cov ψ[i]' for j ≤ q, where B = (I, ma); later ones vanish."""
    B = with_identity(arma.ma)
    return lagged_products(B, matmul(impulse_responses(arma, len(B)), arma.cov), len(B))


def solve_yule_walker(
    arma: Arma, G: Float[Array, "q+1 k k"]
) -> Float[Array, "p+1 k k"]:
    """S[0], …, S[p], in O(p³ k⁶); meaningful only for a stationary process."""
    p, k, _ = arma.ar.shape
    # Pivoting compares rows, so they must be free of units.
    unit = lax.stop_gradient(jnp.sqrt(diagonal(arma.cov)))
    phi = with_identity(-arma.ar * outer(1 / unit, unit)[None])
    scale = outer(unit, unit)[None]
    # The coefficient of S[l][c, d] in entry [a, b] of equation j.
    j, lag = np.indices((p + 1, p + 1))
    past, future = take(phi, j - lag), take(phi, np.where(lag > 0, j + lag, -1))
    identity = jnp.eye(k, dtype=phi.dtype)
    matrix = jnp.einsum("jlac,bd->jablcd", past, identity, precision="highest")
    matrix += jnp.einsum("jlad,bc->jablcd", future, identity, precision="highest")
    right = pad_to(G[: p + 1], p + 1) / scale
    S = jnp.linalg.solve(matrix.reshape(right.size, right.size), right.ravel())
    S = S.reshape(right.shape) * scale
    return jnp.concatenate([symmetrize(S[:1]), S[1:]])


def _recur(ar: Array, recent: Array, forcing: Array) -> Array:
    """X[j] = Σ ar[i] X[j-i] + forcing[j], after `recent` (the latest first)."""

    def step(recent: Array, force: Array) -> tuple[Array, Array]:
        new = force + matmul(ar, recent).sum(0)
        return jnp.concatenate([new[None], recent])[:-1], new

    return lax.scan(step, recent, forcing)[1]
