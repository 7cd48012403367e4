"""The residual recursion with no loop over time.

With u the last q values of e, newest first, e[t] + Σ_j ma[j] e[t-j] = x[t] moves u by a
companion matrix T. Cut time into blocks of L rows. Within block b,

    e = H x + V u[b],    u[b+1] = Tᴸ u[b] + (the last q rows of H x),

where the rows of V are the first block rows of T, T², …, Tᴸ, and H is the triangular
Toeplitz matrix of the impulse response, which is in V's first columns. Each squaring of
T doubles the rows of V, and after Tᴸ it doubles the blocks that u has summed (Kogge and
Stone, "A parallel algorithm for the efficient solution of a general class of recurrence
equations"). So n rows take log₂ n small steps, and the data are read a fixed number of
times.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.linalg import matmul, pad_to
from .blocks import join, take, with_identity

# The fewest rows in a block. Each costs a product for every value of the data, and
# spares steps on the states.
_BLOCK = 16


def unwind(
    ma: Float[Array, "q k k"], x: Float[Array, "k c n"]
) -> Float[Array, "k c n"]:
    """Solve e[t] + Σ_j ma[j] e[t-j] = x[t], from zeros before the first time."""
    (k, c, n), q = x.shape, len(ma)
    m, doublings = q * k, (max(_BLOCK // k, 2 * q) - 1).bit_length()
    rows = 1 << doublings
    count = -(-n // rows)

    V = -join(ma[None])
    power = jnp.concatenate([V, jnp.eye(m - k, m, dtype=x.dtype)])
    for _ in range(doublings):
        # Once V has q rows, its last ones are those of the power.
        if len(V) < m:
            V, power = jnp.concatenate([V, matmul(V, power)]), matmul(power, power)
        else:
            V = jnp.concatenate([V, matmul(V, power)])
            power = _newest(V, q, k)
    response = with_identity(V[:, :k].reshape(rows, k, k))
    H = join(take(response, np.subtract.outer(np.arange(rows), np.arange(rows))))

    blocks = pad_to(x, k, c, count * rows).reshape(k, c, count, rows)
    e = matmul(H, blocks.transpose(3, 0, 2, 1).reshape(rows * k, count * c))
    u, reach = _later(_newest(e, q, k), c), 1
    while reach < count - 1:
        u, power = u + matmul(power, _later(u, reach * c)), matmul(power, power)
        reach *= 2
    e = (e + matmul(V, u)).reshape(rows, k, count, c)
    return e.transpose(1, 3, 2, 0).reshape(k, c, count * rows)[..., :n]


def _newest(
    block: Float[Array, "cells c"], q: int, k: int
) -> Float[Array, "{q}*{k} c"]:
    """The last q rows of a block, newest first."""
    return block[-q * k :].reshape(q, k, -1)[::-1].reshape(q * k, -1)


def _later(u: Float[Array, "m c"], columns: int) -> Float[Array, "m c"]:
    """u moved this many columns to the right."""
    return jnp.pad(u[:, : u.shape[1] - columns], ((0, 0), (columns, 0)))
