"""Between a moving average's coefficients and its covariances.

For u[t] = e[t] + Σ ma[j] e[t-j], `covariances[j]` is Cov(u[t], u[t-j]). Many moving
averages share these, and exactly one of them has no root inside the unit circle.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import (
    cholesky,
    diagonal,
    invert,
    matmul,
    matvec,
    outer,
    pad_to,
    symmetrize,
)
from .blocks import lagged_products, pull_back_products, with_identity

# A residual below eps to this power counts as none. Rounding can push a unit root's
# covariances just outside the possible ones, so that no factor matches them exactly.
_NEGLIGIBLE = 2 / 3


def ma_covariances(
    ma: Float[Array, "q k k"], cov: Float[Array, "k k"]
) -> Float[Array, "q+1 k k"]:
    """W[j] = Σ_i B[i+j] cov B[i]' for j = 0, …, q, where B = (I, ma)."""
    B = with_identity(ma)
    return lagged_products(B, matmul(B, symmetrize(cov)), len(B))


def pull_back_covariances(
    ma: Float[Array, "q k k"], cov: Float[Array, "k k"], d_W: Float[Array, "q+1 k k"]
) -> tuple[Float[Array, "q k k"], Float[Array, "k k"]]:
    """The derivatives in ma and a symmetric cov, from that in `ma_covariances`."""
    B = with_identity(ma)
    d_B, d_C = pull_back_products(B, matmul(B, cov), d_W)
    return (d_B + matmul(d_C, cov))[1:], symmetrize(matmul(B.mT, d_C).sum(0))


@jax.jit
def factorize(
    covariances: Float[Array, "lags k k"],
) -> tuple[Float[Array, "lags-1 k k"], Float[Array, "k k"]]:
    """The invertible (ma, cov) with these covariances, or NaN if there is none.

    Solves Σ_i θ[i+j] θ[i]' = W[j], with θ[0] lower triangular, by Newton's method,
    whose iterates stay invertible (Wilson's spectral factorisation). A step costs
    O(q³ k⁶). About seven are needed, and thirty if a root is on the unit circle. The
    covariances are then still matched to rounding, but determine a simple root only
    to √eps, and the derivative, which is implicit, is unbounded.
    """
    if len(covariances) == 1:
        cov = symmetrize(covariances[0])
        return covariances[1:], jnp.where(
            jnp.isfinite(cholesky(cov)).all(), cov, jnp.nan
        )
    deviations = lax.stop_gradient(jnp.sqrt(diagonal(covariances[0])))
    W = covariances / outer(deviations, deviations)[None]
    W = jnp.concatenate([symmetrize(W[:1]), W[1:]])

    def residual(theta: Array) -> Array:
        misfit = lagged_products(theta, theta, len(W)) - W
        # Lag 0 is symmetric, which frees its upper triangle to fix θ[0]'s.
        first = jnp.tril(misfit[:1]) + jnp.triu(theta[:1], 1)
        return jnp.concatenate([first, misfit[1:]])

    start = jnp.concatenate([cholesky(W[0])[None], jnp.zeros_like(W[1:])])
    theta = lax.custom_root(residual, lax.stop_gradient(start), _newton, _solve)
    theta *= deviations[None, :, None]
    return matmul(theta[1:], invert(theta[0])[0]), matmul(theta[0], theta[0].T)


def _newton(residual: Callable[[Array], Array], start: Array) -> Array:
    """The iterate with the smallest residual, or NaN if that is not negligible."""
    info = jnp.finfo(start.dtype)
    negligible = float(info.eps) ** _NEGLIGIBLE

    white = pad_to(jnp.eye(start.shape[-1], dtype=start.dtype)[None], len(start))

    def step(state: tuple, lift: Array) -> tuple:
        count, theta, best, least, _ = state
        misfit, linear = jax.linearize(residual, theta)
        size = jnp.max(jnp.abs(misfit))
        better = size < least
        done = (size <= info.eps) | (~better & (least < negligible)) | jnp.isnan(size)
        best, least = jnp.where(better, theta, best), jnp.where(better, size, least)
        return (
            count + 1,
            theta - _solve(linear, misfit - lift * white),
            best,
            least,
            done,
        )

    def unfinished(state: tuple) -> Array:
        # At its slowest a step gains two bits of the residual.
        return (state[0] < info.nmant) & ~state[-1]

    def attempt(found: tuple, lift: Array) -> tuple[tuple, None]:
        state = 0, start, start, jnp.array(info.max, start.dtype), found[1] < negligible
        tried = lax.while_loop(unfinished, lambda s: step(s, lift), state)[2:4]
        return lax.cond(tried[1] < found[1], lambda: tried, lambda: found), None

    # At a repeated unit root the Jacobian can turn singular first. A second attempt
    # then aims at a variance that is higher by half of what is negligible.
    lifts = jnp.array([0, negligible / 2], start.dtype)
    (best, least), _ = lax.scan(
        attempt, (start, jnp.array(info.max, start.dtype)), lifts
    )
    return jnp.where(least < negligible, best, jnp.nan)


def _solve(linear: Callable[[Array], Array], b: Array) -> Array:
    basis = jnp.eye(b.size, dtype=b.dtype).reshape(b.size, *b.shape)
    matrix = jax.vmap(linear)(basis).reshape(b.size, b.size).T
    return matvec(invert(matrix)[0], b.ravel()).reshape(b.shape)
