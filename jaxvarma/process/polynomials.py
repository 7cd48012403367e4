"""Lag polynomials: products, differencing and partial autocorrelations.

Coefficients start at lag 1 and follow the AR sign, I - Σ a[i] Lⁱ. Negate an MA
part on the way in and out.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import FEW, at, matmul, pad_to
from .._core.types import SameArray, namespace
from .blocks import place

# A function of NumPy vectors runs in NumPy, and so compiles nothing.
Vector = TypeVar("Vector", Array, np.ndarray)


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


def difference(y: SameArray, differences: tuple[int, ...]) -> SameArray:
    """Apply Π(1 - Lˢ) along the first axis, which loses sum(differences) rows."""
    for lag in differences:
        y = y[lag:] - y[: max(len(y) - lag, 0)]
    return y


def integrate(w: Array, differences: tuple[int, ...]) -> Array:
    """Apply Π(1 - Lˢ)⁻¹ along the first axis, from zeros before the first row."""
    n = len(w)
    for lag in differences:
        cycles = -(-n // lag)
        table = place(w, cycles * lag).reshape(cycles, lag, *w.shape[1:])
        w = _cumulative_sum(table).reshape(cycles * lag, *w.shape[1:])[:n]
    return w


def from_partials(partials: Vector) -> Vector:
    """AR coefficients from partial autocorrelations (Durbin-Levinson).

    The polynomial is stationary exactly if all of them lie inside (-1, 1).
    """
    xp, coefficients = namespace(partials), partials[:1]
    for j in range(1, len(partials)):
        stepped = coefficients - partials[j] * coefficients[::-1]
        coefficients = xp.concatenate([stepped, partials[j : j + 1]])
    return xp.asarray(coefficients)


def to_partials(ar: Vector) -> Vector:
    """The inverse of `from_partials`; meaningless below one of size 1 or more."""
    xp, p = namespace(ar), len(ar)

    def scanned(a: Array, j: Array) -> tuple[Array, Array]:
        mirrored = lax.dynamic_slice_in_dim(pad_to(a[::-1], 2 * p), p - j, p)
        return _step_down(a, mirrored, at(a, j)), at(a, j)

    if p <= 1:
        return ar
    if isinstance(ar, Array) and p > FEW:
        return lax.scan(scanned, ar, lax.iota(jnp.int32, p), reverse=True)[1]
    partials = [ar[-1:]]
    while len(ar) > 1:
        ar = _step_down(ar[:-1], ar[:-1][::-1], ar[-1])
        partials.append(ar[-1:])
    return xp.concatenate(partials[::-1])


def _cumulative_sum(x: Array) -> Array:
    if isinstance(x, np.ndarray):
        return x.cumsum(0)
    zeros = jnp.zeros(x.shape[1:], x.dtype)
    return lax.scan(lambda total, row: (total + row, total + row), zeros, x)[1]


def _step_down(lower: Vector, mirrored: Vector, partial: Vector) -> Vector:
    """The coefficients of one order less, from the last and those below it."""
    xp = namespace(lower)
    shrink = xp.where(abs(partial) < 1, (1 - partial) * (1 + partial), 1)
    return (lower + partial * mirrored) / shrink
