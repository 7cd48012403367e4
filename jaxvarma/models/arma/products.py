"""The cross-products of a series with its own lags, at a cost of O(n p k²)."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import invert_semidefinite, matmul, outer, pad_to
from ...process.blocks import join, take
from ...process.convolution import correlate


def lag_gram(
    x: Float[Array, "k n"], rows: Int[Array, ""], p: int
) -> Float[Array, "m m"]:
    """Σ v v' over p ≤ t < rows, for v = (x[t], x[t-1], …, x[t-p], 1).

    Summed over all times, with zeros outside the rows, the lags' part is block
    Toeplitz. The p windows that overhang each end are then taken out.
    """
    n, rows = x.shape[1], jnp.maximum(rows, p)
    sums = correlate(x[:, None], x[:, None], p + 1, start=0)
    i, j = np.indices((p + 1, p + 1))
    toeplitz = join(take(sums, j - i) + take(sums.mT, np.where(i > j, i - j, -1)))
    padded = pad_to(x.T, n + p)
    ends = padded[:p], lax.dynamic_slice_in_dim(padded, rows - p, p)
    places = (i - j)[:p], (i - j)[:p] + p
    windows = jnp.concatenate(list(map(take, ends, places))).reshape(2 * p, -1)
    totals = jnp.tile(x.sum(1), p + 1) - windows.sum(0)
    last = jnp.append(totals, (rows - p).astype(x.dtype))
    lags = toeplitz - matmul(windows.T, windows)
    return jnp.concatenate([jnp.concatenate([lags, totals[:, None]], 1), last[None]])


def solve_on_lags(
    cross: Float[Array, "k m"], gram: Float[Array, "m m"], present: Bool[Array, " p"]
) -> Float[Array, "p k k"]:
    """The AR matrices that solve these normal equations, at the `present` lags."""
    kept = jnp.repeat(present, len(cross))
    inverse = invert_semidefinite(jnp.where(outer(kept, kept), gram, 0))[0]
    return as_blocks(matmul(cross, inverse))


def as_blocks(row: Float[Array, "k m"]) -> Float[Array, "p k k"]:
    """The square blocks of one block row."""
    return row.reshape(len(row), -1, len(row)).swapaxes(0, 1)
