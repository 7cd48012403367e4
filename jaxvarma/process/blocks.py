"""Short sequences of matrices, one to a lag: indexed and summed with no loop.

`place` and `with_identity` take leading batch axes, and keep NumPy arrays in NumPy.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import matmul, pad_to
from .._core.types import namespace


def place(x: Array, size: int, axis: int = 0, start: int = 0) -> Array:
    """As much of x as fits, from `start` on, among `size` zeros along an axis."""
    axis %= x.ndim
    x = x[(slice(None),) * axis + (slice(size - start),)]
    end = start + x.shape[axis]
    if isinstance(x, np.ndarray):
        placed = np.zeros((*x.shape[:axis], size, *x.shape[axis + 1 :]), x.dtype)
        placed[(slice(None),) * axis + (slice(start, end),)] = x
        return placed  # pyright: ignore[reportReturnType]
    widths = [(start, size - end, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def with_identity(
    blocks: Float[Array, "*batch q k k"],
) -> Float[Array, "*batch q+1 k k"]:
    """The blocks after an identity at lag 0."""
    xp, (*batch, _, k, _) = namespace(blocks), blocks.shape
    identity = xp.broadcast_to(xp.eye(k, dtype=blocks.dtype), (*batch, 1, k, k))
    return xp.concatenate([identity, blocks], axis=-3)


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


def split(matrix: Float[Array, "ra ca"], size: int) -> Float[Array, "r c size size"]:
    """A matrix as a table of square blocks: the inverse of `join`."""
    r, c = (length // size for length in matrix.shape)
    return matrix.reshape(r, size, c, size).transpose(0, 2, 1, 3)


def sum_by_lag(
    table: Float[Array, "r c a b"], lags: np.ndarray, count: int
) -> Float[Array, "count a b"]:
    """The sum of the blocks at each lag below `count`: the adjoint of `take`."""
    r, c, a, b = table.shape
    at_lag = np.equal.outer(np.arange(count), lags.ravel()).astype(table.dtype)
    return matmul(jnp.asarray(at_lag), table.reshape(r * c, a * b)).reshape(count, a, b)


def pull_back_products(
    left: Float[Array, "r a c"], right: Float[Array, "s b c"], d: Float[Array, "j a b"]
) -> tuple[Float[Array, "r a c"], Float[Array, "s b c"]]:
    """The derivatives in the factors of `lagged_products`, from d in its result.

    They are Σ_i d[m-i] right[i] in left[m], and Σ_j d[j]' left[i+j] in right[i].
    """
    s, b, c = right.shape
    toeplitz = join(take(d, np.subtract.outer(np.arange(len(left)), np.arange(s))))
    d_left = matmul(toeplitz, right.reshape(s * b, c)).reshape(left.shape)
    return d_left, lagged_products(left.mT, d.mT, s).mT


def block_diagonal(*blocks: Array) -> Array:
    """Square matrices along a diagonal, in NumPy if they all are."""
    ends = np.cumsum([0, *map(len, blocks)]).tolist()
    rows = [place(x, ends[-1], 1, at) for x, at in zip(blocks, ends, strict=False)]
    return namespace(*blocks).concatenate(rows)
