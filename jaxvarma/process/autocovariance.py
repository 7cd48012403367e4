"""Autocovariances from the vector Yule-Walker equations.

Let u[t] = e[t] + Σ ma[j] e[t-j] and G[j] = Cov(u[t], x[t-j]). The autocovariances
S[j] = Cov(x[t], x[t-j]) obey

    S[j] - Σ_i ar[i] S[j-i] = G[j]    for j ≥ 0,    S[-j] = S[j]'.

The first p + 1 equations are a linear system, and the rest a recursion (Jonasson
and Ferrando on the exact VARMA likelihood, section 2.2).

Their section 4.1 differentiates these equations forwards, for one parameter at a time.
Here the same derivatives are run backwards, so that one more solve with the same
factorisation gives them for all parameters. A bar marks the derivative of an objective.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import diagonal, matmul, matvec, outer, pad_to, symmetrize
from .blocks import lagged_products, pull_back_products, take, with_identity
from .params import Arma
from .stationary import is_definite, is_stationary


def autocovariances(arma: Arma, lags: int) -> Float[Array, "{lags}+1 k k"]:
    """S[0], …, S[lags]; NaN unless the process is stationary with a definite cov."""
    G, _ = cross_covariances(arma)
    S, _ = solve_yule_walker(arma, G)
    later = _recur(arma.ar, S[:0:-1], pad_to(G, len(G) + lags)[len(S) : lags + 1])
    S = jnp.concatenate([S[: lags + 1], later])
    return jnp.where(is_stationary(arma.ar) & is_definite(arma.cov), S, jnp.nan)


def impulse_responses(arma: Arma, count: int) -> Float[Array, "count k k"]:
    """ψ[j] for j < count, where x[t] = Σ ψ[j] e[t-j]."""
    forcing = pad_to(with_identity(arma.ma)[:count], count)
    return _recur(arma.ar, jnp.zeros_like(arma.ar), forcing)


def cross_covariances(
    arma: Arma,
) -> tuple[Float[Array, "j k k"], Callable[[Array], Arma]]:
    """G[j] for j ≤ q, as later ones vanish, and the map from Ḡ to the process's bar.

    G[j] = Σ_i B[i+j] cov ψ[i]', where B = (I, ma). As ψ[j] = B[j] + Σ ar[i] ψ[j-i],
    the recursion μ[j] = ψ̄[j] + Σ ar[i]' μ[j+i] gives the derivatives through ψ: μ[j]
    in B[j], and Σ_j μ[j] ψ[j-i]' in ar[i].
    """
    ar, ma, cov = arma
    B, psi = with_identity(ma), impulse_responses(arma, len(ma) + 1)
    C = matmul(psi, cov)

    def pull_back(d_G: Array) -> Arma:
        d_B, d_C = pull_back_products(B, C, d_G)
        mu = _recur(ar.mT, jnp.zeros_like(ar), matmul(d_C, cov), reverse=True)
        d_ar = lagged_products(mu, psi, len(ar) + 1)[1:]
        return Arma(d_ar, (d_B + mu)[1:], symmetrize(matmul(psi.mT, d_C).sum(0)))

    return lagged_products(B, C, len(B)), pull_back


def solve_yule_walker(
    arma: Arma, G: Float[Array, "j k k"]
) -> tuple[Float[Array, "i k k"], Callable[[Array], tuple[Array, Array]]]:
    """S[0], …, S[p], and the map from S̄ to the derivatives in ar and in G.

    Write the equations as M S = G. Differentiated, they are M dS = dG + Σ dar[i] S[j-i]
    in row j. So if M'Λ = S̄, the derivatives are Λ[j] in G[j], and Σ_j Λ[j] S[j-i]' in
    ar[i]. Costs O(p³ k⁶), and is meaningful only for a stationary process.
    """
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
    solve = _solver(matrix.reshape((p + 1) * k * k, -1))
    S = _symmetric_first(solve(pad_to(G[: p + 1], p + 1) / scale, False) * scale)

    def pull_back(d_S: Array) -> tuple[Array, Array]:
        Lambda = solve(_symmetric_first(d_S) * scale, True) / scale
        # Entry m of `two_sided(S)` is S[m-p], so lag p - i pairs Λ[j] with S[j-i].
        d_ar = lagged_products(two_sided(S), Lambda, p)[::-1].mT
        return d_ar, pad_to(Lambda[: len(G)], len(G))

    return S, pull_back


def two_sided(S: Float[Array, "i k k"]) -> Float[Array, "2*i-1 k k"]:
    """S[-p], …, S[p] from S[0], …, S[p]."""
    return jnp.concatenate([S[:0:-1].mT, S])


def _symmetric_first(S: Array) -> Array:
    return jnp.concatenate([symmetrize(S[:1]), S[1:]])


def _solver(matrix: Float[Array, "m m"]) -> Callable[[Array, bool], Array]:
    """Solves with a matrix or, if told to, its transpose, from one factorisation."""
    factors = jsl.lu_factor(lax.stop_gradient(matrix))

    def solve(right: Array, transposed: bool) -> Array:
        # Higher derivatives are then solves too, and never those of the factors.
        return lax.custom_linear_solve(
            lambda x: matvec(matrix.T if transposed else matrix, x),
            right.ravel(),
            solve=lambda _, b: jsl.lu_solve(factors, b, int(transposed)),
            transpose_solve=lambda _, b: jsl.lu_solve(factors, b, int(not transposed)),
        ).reshape(right.shape)

    return solve


def _recur(ar: Array, recent: Array, forcing: Array, reverse: bool = False) -> Array:
    """X[j] = Σ ar[i] X[j-i] + forcing[j], after `recent` (the latest first)."""

    def step(recent: Array, force: Array) -> tuple[Array, Array]:
        new = force + matmul(ar, recent).sum(0)
        return jnp.concatenate([new[None], recent])[:-1], new

    return lax.scan(step, recent, forcing, reverse=reverse)[1]
