"""Getting inside the valid coefficients, and staying there, where no map ensures it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import matmul
from ..process.statespace import Process, StateSpace, field
from ..process.stationary import companion, is_stationary, lyapunov, stack_blocks

# The 256th power of a companion matrix gives its spectral radius to about a percent.
_SQUARINGS = 8
# The shrinking steps of `steer_inside` have by then covered a distance of 4.6.
_MAX_STEPS = 500


def is_within(
    polynomial: Float[Array, "p k k"], radius: Array | float
) -> Bool[Array, ""]:
    """Whether every inverse root is smaller than a radius, which may be traced."""
    if isinstance(radius, float):
        return is_stationary(polynomial, radius)
    lags = lax.iota(polynomial.dtype, len(polynomial))[:, None, None] + 1
    return is_stationary(polynomial / radius**lags)


def pull_inside(
    polynomial: Float[Array, "p k k"],
    free: Bool[Array | np.ndarray, "p k k"],
    margin: Array | float,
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


def steer_inside(
    polynomial: Float[Array, "p k k"], free: Bool[Array, "p k k"], margin: Array | float
) -> Float[Array, "p k k"]:
    """Move the free entries until every inverse root is below 1 - margin.

    With ar1 fixed at 1.3, only an ar2 below -0.3 is stationary, so shrinking it cannot
    help. This descends on the spectral radius with ever shorter steps, and returns
    the best point that it met if the margin is out of reach.
    """

    def unfinished(state: tuple) -> Array:
        count, _, best, _ = state
        return free.any() & (count < _MAX_STEPS) & ~is_within(best, 1 - margin)

    def step(state: tuple) -> tuple:
        count, point, best, least = state
        value, slope = jax.value_and_grad(_log_radius)(point)
        best, least = jnp.where(value < least, point, best), jnp.fmin(value, least)
        slope = jnp.where(free, slope, 0)
        length = jnp.sqrt(jnp.sum(slope**2)) * (5 + count)
        return count + 1, point - slope / jnp.where(length > 0, length, 1), best, least

    zero = jnp.zeros((), polynomial.dtype)
    state = zero, polynomial, polynomial, zero + jnp.inf
    return lax.while_loop(unfinished, step, state)[2]


def root_barrier(
    polynomial: Float[Array, "p k k"], radius: float = 1.0
) -> Float[Array, ""]:
    """The log variance of the autoregression, with its roots scaled by `radius`.

    Infinite when an inverse root reaches that radius, and NaN beyond.
    """
    if not len(polynomial):
        return jnp.zeros((), polynomial.dtype)
    T = companion(stack_blocks(polynomial, len(polynomial))) / radius
    return jnp.log(jnp.trace(lyapunov(T, jnp.eye(len(T), dtype=T.dtype))))


def variance_barrier(model: Process, reference: Process) -> Float[Array, ""]:
    """-Σ log variance, over the variances that are positive in the reference.

    The likelihood is finite at a variance of zero, so a search that only rejects
    invalid steps would stall against that bound before the other coefficients settle.
    Zero for `Params`, whose likelihood is its own barrier.
    """
    total = jnp.zeros((), jax.tree.leaves(model)[0].dtype)
    if not (isinstance(model, StateSpace) and isinstance(reference, StateSpace)):
        return total
    for name in "S", "Q":
        now, then = (field(x, name).diagonal(0, -2, -1) for x in (model, reference))
        logs = jnp.log(jnp.where(then > 0, now, 1))
        total -= logs.reshape(-1, logs.shape[-1]).mean(0).sum()
    return total


def _log_radius(polynomial: Float[Array, "p k k"]) -> Float[Array, ""]:
    """log ‖Tⁿ‖ / n for a large n: a smooth bound on the log spectral radius."""

    def square(T: Array, weight: Array) -> tuple[Array, Array]:
        norm = jnp.sqrt(jnp.sum(T * T))
        return matmul(T / norm, T / norm), weight * jnp.log(norm)

    T = companion(stack_blocks(polynomial, len(polynomial)))
    return lax.scan(square, T, 0.5 ** lax.iota(T.dtype, _SQUARINGS))[1].sum()
