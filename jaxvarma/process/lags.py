"""Sums over lags, in code whose size does not grow with the number of lags.

A `Columns` array holds c series of k variables side by side.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linalg import matmul, pad_to

Columns = Float[Array, "n c k"]

# Up to this many lags XLA fuses the unrolled terms into one pass over the data.
_FEW_LAGS = 4


def with_identity(blocks: Float[Array, "q k k"]) -> Float[Array, "q+1 k k"]:
    """The blocks after an identity at lag 0."""
    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)
    return jnp.concatenate([identity[None], blocks])


def take(blocks: Array, lags: np.ndarray) -> Array:
    """blocks[lags] for static lags, and zero where they are out of range."""
    count = len(blocks)
    lags = np.where((lags >= 0) & (lags < count), lags, count).astype(np.int32)
    return (
        pad_to(blocks, count + 1)
        .at[lags]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def join(blocks: Float[Array, "r c a b"]) -> Float[Array, "r*a c*b"]:
    """A table of blocks as one matrix."""
    r, c, a, b = blocks.shape
    return blocks.transpose(0, 2, 1, 3).reshape(r * a, c * b)


def correlate(
    left: Float[Array, "r a c"], right: Float[Array, "s b c"], count: int
) -> Float[Array, "count a b"]:
    """Σ_i left[i+j] right[i]' for j < count."""
    s, b, c = right.shape
    hankel = join(take(left, np.add.outer(np.arange(count), np.arange(s))))
    return matmul(hankel, right.mT.reshape(s * c, b)).reshape(count, left.shape[1], b)


def convolve(coefficients: Float[Array, "r k k"], x: Columns) -> Columns:
    """Σ_j coefficients[j] x[t-j] for every t, with zeros before the first row."""
    count, k = len(coefficients), x.shape[-1]

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        lag, block = term
        return total + matmul(delayed(lag).reshape(-1, k), block.T), None

    delayed = _delays(x, count)
    terms = np.arange(count, dtype=np.int32), coefficients
    zeros = jnp.zeros_like(x).reshape(-1, k)
    return lax.scan(add, zeros, terms, unroll=count <= _FEW_LAGS)[0].reshape(x.shape)


def convolve_adjoint(coefficients: Float[Array, "r k k"], x: Columns) -> Columns:
    """Σ_j coefficients[j]' x[t+j] for every t, with zeros after the last row."""
    return convolve(coefficients.mT, x[::-1])[::-1]


def lagged_products(a: Columns, b: Columns, lags: range) -> Float[Array, "r k k"]:
    """Σ a[t] b[t-j]' over times and columns, for each j in `lags`."""
    k = a.shape[-1]

    def product(_: None, lag: Array) -> tuple[None, Array]:
        return None, matmul(a.reshape(-1, k).T, delayed(lag).reshape(-1, k))

    delayed = _delays(b, lags.stop)
    steps = np.array(lags, np.int32)
    return lax.scan(product, None, steps, unroll=0 < len(lags) <= _FEW_LAGS)[1]


def _delays(x: Array, most: int) -> Callable[[Array], Array]:
    padded = jnp.pad(x, ((most, 0), (0, 0), (0, 0)))
    return lambda lag: lax.dynamic_slice_in_dim(
        padded, most - lag, len(x), allow_negative_indices=False
    )
