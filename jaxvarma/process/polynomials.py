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
    if p <= 1:
        return ar
    if isinstance(ar, Array) and p > FEW:
        return predictors(ar)[1]
    partials = [ar[-1:]]
    while len(ar) > 1:
        ar = _step_down(ar[:-1], ar[:-1][::-1], ar[-1])
        partials.append(ar[-1:])
    return xp.concatenate(partials[::-1])


def predictors(ar: Float[Array, " p"]) -> tuple[Float[Array, "p p"], Array]:
    """The errors of predicting each of p values from those before, and the partials.

    The errors are a unit lower triangle times the values.
    """
    p = len(ar)

    def mirror(a: Array, j: Array) -> Array:
        return lax.dynamic_slice_in_dim(pad_to(a[::-1], 2 * p), p - j, p)

    def step(a: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        lower = _step_down(a, mirror(a, j), at(a, j))
        lower = jnp.where(lax.iota(jnp.int32, p) < j, lower, 0)
        return lower, (mirror(lower, j), at(a, j))

    weights, partials = lax.scan(step, ar, lax.iota(jnp.int32, p), reverse=True)[1]
    return jnp.eye(p, dtype=ar.dtype) - weights, partials


def _cumulative_sum(x: Array) -> Array:
    if isinstance(x, np.ndarray):
        return x.cumsum(0)
    zeros = jnp.zeros(x.shape[1:], x.dtype)
    return lax.scan(lambda total, row: (total + row, total + row), zeros, x)[1]


def _step_down(lower: Vector, mirrored: Vector, partial: Vector) -> Vector:
    """The coefficients of one order less, from the last and those below it.

    Near ±1, the sum or the difference cancels, and does so without rounding.
    """
    partial = namespace(lower).where(abs(partial) < 1, partial, 0)
    return ((lower + mirrored) / (1 - partial) + (lower - mirrored) / (1 + partial)) / 2
