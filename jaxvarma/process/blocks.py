"""Short sequences of matrices, one to a lag: indexed and summed with no loop."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.linalg import matmul, pad_to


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


def lagged_products(
    left: Float[Array, "r a c"], right: Float[Array, "s b c"], count: int
) -> Float[Array, "count a b"]:
    """Σ_i left[i+j] right[i]' for j < count."""
    s, b, c = right.shape
    hankel = join(take(left, np.add.outer(np.arange(count), np.arange(s))))
    return matmul(hankel, right.mT.reshape(s * c, b)).reshape(count, left.shape[1], b)
