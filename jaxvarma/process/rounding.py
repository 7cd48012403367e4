"""Valid processes that stay valid once their coefficients are rounded.

Four partial autocorrelations of 0.986 leave φ(1) = 3e-8, which float32 cannot tell
from a unit root. No arithmetic can mend that, so such parameters are shrunk instead.
All others are left exactly as they are.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.lanes import rarely
from .._core.linalg import cholesky, diagonal, matmul, solve_lower
from .balance import autoregressive_root
from .polynomials import to_partials

# Each attempt shrinks by this much. By the last, anything finite is next to nothing.
_SHRINK, _ATTEMPTS = 0.8, 400
# A variance must survive rounding to within this factor.
_SURVIVES = 2
# A covariance keeps a direction whose share of its variance is this many roundings.
_ROUNDINGS = 256


def definite_root(
    below: Float[Array, "k k"], scales: Float[Array, " k"]
) -> Float[Array, "k k"]:
    """The Cholesky factor with this diagonal, of a covariance that is not singular."""
    identity, eps = (
        jnp.eye(len(scales), dtype=scales.dtype),
        jnp.finfo(scales.dtype).eps,
    )

    def build(factor: Array, below: Array, scales: Array) -> Array:
        return factor * below + jnp.diag(scales)

    def holds(_: Array, root: Array) -> Bool[Array, ""]:
        inverse = solve_lower(root, identity) ** 2 * jnp.sum(root**2, 1)[None]
        return inverse.sum() * _ROUNDINGS * float(eps) < 1

    return (
        jnp.diag(scales) if len(scales) == 1 else _shrunk(build, holds, below, scales)
    )


def stationary_polynomial(
    polynomial: Callable[[Array, Array], Array],
    A: Float[Array, "p k k"],
    root: Float[Array, "k k"],
) -> Float[Array, "p k k"]:
    """`polynomial(A, root)`, the autoregression that `Transform` makes of A."""
    (p, k, _), fixed = A.shape, lax.stop_gradient((A, root))

    def build(factor: Array, A: Array, root: Array) -> Array:
        return polynomial(factor * A, root)

    def holds(factor: Array, ar: Array) -> Bool[Array, ""]:
        A, root = factor * fixed[0], fixed[1]
        if k == 1:
            r = to_partials(ar.ravel())
            shares = (1 - r) * (1 + r) * (1 + A.ravel() ** 2)
        else:
            found, stable = autoregressive_root(ar, root)
            wanted = functools.reduce(matmul, [root, *map(_growth, A[::-1])])
            shares = jnp.sum(found[:k] ** 2, 1) / jnp.sum(wanted**2, 1)
            shares = jnp.where(stable, shares, 0)
        return jnp.all((shares < _SURVIVES) & (shares > 1 / _SURVIVES))

    if not p:
        return A
    plain, eps = polynomial(A, root), float(jnp.finfo(A.dtype).eps)
    # Rounding is magnified by no more than the product of these.
    risk = jnp.prod(4 * (1 + jnp.sum(fixed[0] ** 2, (1, 2))))
    risk *= jnp.max(jnp.sum(fixed[1] ** 2, 1) / diagonal(fixed[1]) ** 2)
    doubtful = risk * _ROUNDINGS * eps > 1
    return rarely(doubtful, lambda: _shrunk(build, holds, A, root), plain)


def _growth(A: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """What one lag multiplies the root of the process's variance by."""
    return cholesky(jnp.eye(len(A), dtype=A.dtype) + matmul(A, A.T))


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
