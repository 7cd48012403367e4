"""Lag polynomials: products, differencing and partial autocorrelations.

Coefficients start at lag 1 and follow the AR sign, I - Σ a[i] Lⁱ. Negate an MA
part on the way in and out.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import FEW, at, matmul, pad_to


def multiply(
    left: Float[Array, "p k k"], right: Float[Array, "P k k"], period: int = 1
) -> Float[Array, "r k k"]:
    """The coefficients of left(L) right(Lˢ), where s is the period."""
    order = len(left) + period * len(right)
    product = pad_to(left, order)
    for j in range(len(right)):
        term = jnp.concatenate([right[j : j + 1], -matmul(left, right[j])])
        before = period * (j + 1) - 1
        product += jnp.pad(term, ((before, order - before - len(term)), (0, 0), (0, 0)))
    return product


def with_unit_roots(
    ar: Float[Array, "p k k"], differences: tuple[int, ...]
) -> Float[Array, "r k k"]:
    """The coefficients of ar(L) Π(1 - Lˢ)."""
    identity = jnp.eye(ar.shape[-1], dtype=ar.dtype)[None]
    return functools.reduce(lambda a, s: multiply(a, identity, s), differences, ar)


def difference(y: Array, differences: tuple[int, ...]) -> Array:
    """Apply Π(1 - Lˢ) along the first axis, which loses sum(differences) rows."""
    for lag in differences:
        y = y[lag:] - y[: max(len(y) - lag, 0)]
    return y


def integrate(w: Array, differences: tuple[int, ...]) -> Array:
    """Apply Π(1 - Lˢ)⁻¹ along the first axis, from zeros before the first row."""
    n = len(w)
    for lag in differences:
        cycles = -(-n // lag)
        table = pad_to(w, cycles * lag).reshape(cycles, lag, *w.shape[1:])
        zeros = jnp.zeros(table.shape[1:], w.dtype)
        _, sums = lax.scan(lambda total, x: (total + x, total + x), zeros, table)
        w = sums.reshape(cycles * lag, *w.shape[1:])[:n]
    return w


def from_partials(partials: Any) -> Any:
    """AR coefficients from partial autocorrelations (Durbin-Levinson).

    Takes and returns a NumPy or a JAX vector.
    The polynomial is stationary exactly if all of them lie inside (-1, 1).
    """
    xp, coefficients = partials.__array_namespace__(), partials[:1]
    for j in range(1, len(partials)):
        stepped = coefficients - partials[j] * coefficients[::-1]
        coefficients = xp.concatenate([stepped, partials[j : j + 1]])
    return coefficients


def to_partials(ar: Float[Array, " p"]) -> Float[Array, " p"]:
    """The inverse of `from_partials`; meaningless below one of size 1 or more."""
    p = len(ar)

    def step_down(a: Array, mirrored: Array, partial: Array) -> Array:
        shrink = jnp.where(jnp.abs(partial) < 1, (1 - partial) * (1 + partial), 1)
        return (a + partial * mirrored) / shrink

    def turn(a: Array, j: Array) -> tuple[Array, Array]:
        mirrored = lax.dynamic_slice_in_dim(pad_to(a[::-1], 2 * p), p - j, p)
        return step_down(a, mirrored, at(a, j)), at(a, j)

    if p <= 1:
        return ar
    if p <= FEW:
        lower = step_down(ar[:-1], ar[:-1][::-1], ar[-1])
        return jnp.concatenate([to_partials(lower), ar[-1:]])
    return lax.scan(turn, ar, lax.iota(jnp.int32, p), reverse=True)[1]
