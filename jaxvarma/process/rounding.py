"""Valid processes that stay valid once their coefficients are rounded.

Four partial autocorrelations of 0.986 leave φ(1) = 3e-8, which float32 cannot tell
from a unit root. No arithmetic can mend that, so such parameters are shrunk instead.
All others are left exactly as they are.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.lanes import rarely
from .._core.linalg import matmul, outer, solve_lower
from .balance import autoregressive_root
from .partials import partial_autocorrelation
from .polynomials import to_partials

# Each attempt shrinks by this much. By the last, anything finite is next to nothing.
_SHRINK, _ATTEMPTS = 0.8, 400
# A variance must survive rounding to within this factor, and for several variables a
# jolt of this many roundings.
_SURVIVES, _JOLT = 2, 4
# The weak directions of a covariance, or of a spectrum, keep this many roundings.
_ROUNDINGS = 256


def definite_root(
    below: Float[Array, "k k"], scales: Float[Array, " k"]
) -> Float[Array, "k k"]:
    """The Cholesky factor with this diagonal, of a covariance that is not singular."""

    def build(factor: Array, below: Array, scales: Array) -> Array:
        return factor * below + jnp.diag(scales)

    def holds(_: Array, root: Array) -> Bool[Array, ""]:
        return _conditioning(root) * _ROUNDINGS * float(jnp.finfo(root.dtype).eps) < 1

    return (
        jnp.diag(scales) if len(scales) == 1 else _shrunk(build, holds, below, scales)
    )


def stationary_polynomial(
    polynomial: Callable[[Array, Array], Array],
    A: Float[Array, "p k k"],
    root: Float[Array, "k k"],
    moving_average: bool = False,
) -> Float[Array, "p k k"]:
    """`polynomial(A, root)`, the autoregression that `Transform` makes of A.

    A filter squares a `moving_average`, and so loses it sooner than rounding would.
    """
    if not len(A):
        return A
    fixed, noise = lax.stop_gradient((A, root))
    eps = float(jnp.finfo(A.dtype).eps)

    def build(factor: Array, A: Array, root: Array) -> Array:
        return polynomial(factor * A, root)

    def holds(factor: Array, ar: Array) -> Bool[Array, ""]:
        measure = _scalar_variances if len(root) == 1 else _vector_variances
        ratio, shares = measure(factor * fixed, noise, ar)
        survives = jnp.all((shares < _SURVIVES) & (shares > 1 / _SURVIVES))
        if not moving_average:
            return survives
        variances = jnp.sum(noise**2, 1)
        size = 1 + jnp.sum(ar**2 * outer(1 / variances, variances)[None]) / len(noise)
        return survives & (ratio * size * _ROUNDINGS * eps < 1)

    # Rounding is magnified by no more than the product of these.
    risk = jnp.prod(4 * (1 + jnp.sum(fixed**2, (1, 2)))) * _conditioning(noise)
    shrink = functools.partial(_shrunk, build, holds, A, root)
    return rarely(risk * _ROUNDINGS * eps > 1, shrink, polynomial(A, root))


def _scalar_variances(A: Array, _: Array, ar: Array) -> tuple[Array, Array]:
    """The variance over the noise's, and what rounding leaves of each lag's factor."""
    r, factors = to_partials(ar.ravel()), 1 + A.ravel() ** 2
    return factors.prod(), (1 - r) * (1 + r) * factors


def _vector_variances(A: Array, root: Array, ar: Array) -> tuple[Array, Array]:
    """The same, with what is left of each variable's variance if ar is jolted.

    Each use of ar will round in its own way, so one lucky rounding is not enough.
    """
    growth = functools.reduce(matmul, jax.vmap(partial_autocorrelation)(A[::-1])[0])
    wanted = jnp.sum(matmul(root, growth) ** 2, 1)
    signs = np.random.default_rng(0).choice([-1, 1], (2, *ar.shape))
    jolts = _JOLT * np.finfo(ar.dtype).eps * np.concatenate([signs, -signs])

    def share(jolt: Array) -> Array:
        found, stable = autoregressive_root(ar + ar * jolt, root)
        return jnp.where(stable, jnp.sum(found[: len(root)] ** 2, 1) / wanted, 0)

    ratio = jnp.sum(growth**2) * _conditioning(root) / len(root) ** 2
    return ratio, jax.vmap(share)(jolts.astype(ar.dtype))


def _conditioning(root: Float[Array, "k k"]) -> Float[Array, ""]:
    """The trace of the inverse of the correlations that have this root."""
    inverse = solve_lower(root, jnp.eye(len(root), dtype=root.dtype))
    return jnp.sum(inverse**2 * jnp.sum(root**2, 1)[None])


def _shrunk(build: Callable[..., Array], holds: Callable, *inputs: Array) -> Array:
    """`build(factor, *inputs)` at the first factor from 1 down at which it `holds`."""
    fixed = lax.stop_gradient(inputs)
    finite = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in fixed]))

    def fails(state: tuple) -> Array:
        count, factor, result = state
        return finite & (count < _ATTEMPTS) & ~holds(factor, result)

    def shrink(state: tuple) -> tuple:
        count, factor, _ = state
        return count + 1, _SHRINK * factor, build(_SHRINK * factor, *fixed)

    one = jnp.ones((), fixed[0].dtype)
    _, factor, tested = lax.while_loop(fails, shrink, (0, one, build(one, *fixed)))
    # Built again, it could round another way. That one lends only its derivative.
    again = build(factor, *inputs)
    return tested + (again - lax.stop_gradient(again))
