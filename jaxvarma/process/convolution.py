"""Lag operators applied to whole series, from zeros before the first time.

Time is the last axis here, so that everything but the one true recursion
vectorises along it. A series has shape (k, c, n): c columns of k variables.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.entries import Operand
from .._core.lanes import wide
from .._core.linalg import elementwise, matmul, pad_to
from .._core.loops import scan

# Up to this many lags a recursion keeps its past as separate values, which stay in
# registers. Longer ones keep an array, since unrolling slows compilation.
_FEW_LAGS = 13
# Up to this many variables a product along time is written out term by term: on a CPU,
# and in an accelerator's lanes, where that also spares a kernel.
_FEW_VARIABLES, _FEW_WIDE_VARIABLES = 3, 4
# The fewest values in a block of `_unwind_by_doubling`. Each costs a product for every
# value of the data, and spares steps on the states.
_BLOCK = 16


def transform(
    a: Float[Array, "j k"], x: Float[Array, "k c n"]
) -> Float[Array, "j c n"]:
    """a x[t] at every time."""
    k, c, n = x.shape
    if k > (_FEW_WIDE_VARIABLES if wide.value else _FEW_VARIABLES):
        return matmul(a, x.reshape(k, c * n)).reshape(len(a), c, n)
    first, *rest = (a[:, i : i + 1, None] * x[i : i + 1] for i in range(k))
    return sum(rest, first)


def convolve(
    blocks: Float[Array, "r j k"],
    x: Float[Array, "k c n"],
    start: int = 1,
    ahead: bool = False,
) -> Float[Array, "j c n"]:
    """Σ_i blocks[i] x[t - start - i], or with x[t + start + i] if `ahead`."""
    total = jnp.zeros((blocks.shape[1], *x.shape[1:]), x.dtype)
    shifted = _shifts(x, start, len(blocks), ahead)
    if wide.value:
        return sum((transform(a, shifted(i)) for i, a in enumerate(blocks)), total)

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        i, block = term
        return total + transform(block, shifted(i)), None

    return lax.scan(add, total, (lax.iota(jnp.int32, len(blocks)), blocks))[0]


def correlate(
    u: Float[Array, "j c n"], x: Float[Array, "k c n"], count: int, start: int = 1
) -> Float[Array, "count j k"]:
    """Σ_t u[t] x[t - start - i]' for each i below `count`."""
    shifted = _shifts(x, start, count, ahead=False)
    if wide.value and count:
        lagged = jnp.stack([shifted(i) for i in range(count)])
        return jnp.sum(u[None, :, None] * lagged[:, None], axis=(3, 4))
    return lax.map(lambda i: inner(u, shifted(i)), lax.iota(jnp.int32, count))


def inner(u: Float[Array, "j c n"], x: Float[Array, "k c n"]) -> Float[Array, "j k"]:
    """Σ_t u[t] x[t]'."""
    u, x = u.reshape(len(u), -1), x.reshape(len(x), -1)
    if len(x) > 2:
        return matmul(u, x.T)
    return jnp.sum(u[:, None] * x[None], axis=-1)


def unwind(
    ma: Float[Array, "q k k"], x: Float[Array, "k c n"], ahead: bool = False
) -> Float[Array, "k c n"]:
    """Solve e[t] + Σ_j ma[j] e[t-j] = x[t], or with e[t+j] if `ahead`."""
    q, k, _ = ma.shape
    if q == 0:
        return x
    if wide.value:
        return _unwind_by_doubling(ma, x, ahead)
    zeros = jnp.zeros(x.shape[:2], x.dtype)

    def short_step(ma: Operand, past: tuple, e: Operand) -> tuple[tuple, Operand]:
        # Oldest first, so that only the last product waits for the previous step.
        for j in reversed(range(q)):
            e = e - matmul(ma[j], past[j])
        return (e, *past[:-1]), e

    def long_step(row: Array, past: Array, x: Array) -> tuple[Array, Array]:
        e = x - matmul(row, past)
        return jnp.concatenate([e, past[:-k]]), e

    x, small = jnp.moveaxis(x, -1, 0), q * k * zeros.size <= 32
    if q <= _FEW_LAGS:
        _, e = scan(short_step, list(ma), (zeros,) * q, x, scalars=small, reverse=ahead)
    else:
        row, past = ma.transpose(1, 0, 2).reshape(k, q * k), jnp.tile(zeros, (q, 1))
        _, e = scan(long_step, row, past, x, scalars=False, reverse=ahead)
    return jnp.moveaxis(e, 0, -1)


def impulse_response(ma: Float[Array, "q k k"], n: int) -> Float[Array, "k k n"]:
    """`unwind` of the identity at the first time, in log₂ n steps.

    What the response so far spills beyond its end is the input of as much again.
    """
    q, k, _ = ma.shape
    response = jnp.eye(k, dtype=ma.dtype)[..., None]
    while (known := response.shape[-1]) < n:
        inputs = _spill(ma, response[..., max(known - q, 0) :])[..., :known]
        later = convolve(inputs.T, response.swapaxes(0, 1), start=0).swapaxes(0, 1)
        response = jnp.concatenate([response, later], -1)
    return response[..., :n]


def _unwind_by_doubling(
    ma: Float[Array, "q k k"], x: Float[Array, "k c n"], ahead: bool
) -> Float[Array, "k c n"]:
    """`unwind` with no loop over time.

    Cut time into blocks, and let H convolve one with the impulse response. The last q
    values u of a block spill an input C u into the next, so within block b

        e = H (x + C u[b]),    u[b+1] = A u[b] + (the last q values of H x),

    where A is the last q values of H C. Each squaring of A doubles the blocks that u
    has summed (Kogge and Stone, "A parallel algorithm for the efficient solution of a
    general class of recurrence equations"). So n rows take log₂ n small steps, and the
    data are read twice.
    """
    (k, c, n), q = x.shape, len(ma)
    rows = 1 << (max(_BLOCK // k, 2 * q) - 1).bit_length()
    count, response = -(-n // rows), impulse_response(ma, rows).transpose(2, 0, 1)
    # Every axis of time is read in this order.
    order = slice(None, None, -1 if ahead else 1)

    def last_values(inputs: Array) -> Array:
        return convolve(response, inputs, start=0)[..., -q:].swapaxes(0, 1)

    def later(u: Array, blocks: int) -> Array:
        return jnp.pad(u[:, order][:, :-blocks], ((0, 0), (blocks, 0), (0, 0)))[
            :, order
        ]

    units = jnp.eye(k * q, dtype=x.dtype).reshape(k * q, k, q).swapaxes(0, 1)
    A = last_values(pad_to(_spill(ma, units), k, k * q, rows)).reshape(k * q, k * q)
    blocks = pad_to(x, k, c, count * rows).reshape(k, c * count, rows)
    ends = convolve(response, blocks, 0, ahead)[..., order][..., -q:].swapaxes(0, 1)
    u, reach = later(ends.reshape(c, count, k * q), 1), 1
    with elementwise(True):
        while reach < count - 1:
            u, A, reach = u + matmul(later(u, reach), A), matmul(A, A), 2 * reach
    inputs = _spill(ma, u.reshape(c * count, k, q).swapaxes(0, 1))
    e = convolve(response, blocks + pad_to(inputs, *blocks.shape)[..., order], 0, ahead)
    return e.reshape(k, c, count * rows)[..., :n]


def _spill(
    ma: Float[Array, "q k k"], last: Float[Array, "k c past"]
) -> Float[Array, "k c q"]:
    """The input that the last values of e give the q times after them."""
    *columns, past = last.shape
    return -convolve(ma, pad_to(last, *columns, past + len(ma)))[..., past:]


def _shifts(
    x: Array, start: int, count: int, ahead: bool
) -> Callable[[Array | int], Array]:
    """The map from any i below `count` to x shifted by start + i."""
    reach = max(start + count - 1, 0)
    padded = jnp.pad(x, ((0, 0), (0, 0), (0, reach) if ahead else (reach, 0)))
    return lambda i: lax.dynamic_slice_in_dim(
        padded,
        start + i if ahead else reach - start - i,
        x.shape[-1],
        axis=-1,
        allow_negative_indices=False,
    )
