"""Loops over time, with a step that is written once for arrays and for `entries`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .entries import as_entries, as_scalars
from .lanes import hardware, wide
from .linalg import at, elementwise
from .types import namespace

# What a scan and its step return: the carry and the outputs.
Scanned = tuple[PyTree, PyTree]

# `with keep_arrays(True)` leaves every step whole, which compiles sooner.
keep_arrays = jax.make_user_context(False)

# Wide code writes out this many rows of a loop over time, which then share its counter
# and one store, and up to this many steps of a loop within a row.
_WIDE_ROWS, _WIDE_STEPS = 8, 4


def scan(
    step: Callable[[PyTree, PyTree, PyTree], Scanned],
    constants: PyTree,
    init: PyTree,
    xs: PyTree,
    *,
    scalars: bool,
    rows: Array | None = None,
    reverse: bool = False,
    short: bool = False,
) -> Scanned:
    """`lax.scan` of `step(constants, carry, row)`, for floating arrays of one dtype.

    With `scalars` the step is given entries, so it must not close over a traced array,
    and compile time grows with its arithmetic. `scan_rows` describes `rows`. A `short`
    step must be indifferent to one more row of zeros, so that two can share a turn.
    """
    whole = functools.partial(step, constants)
    if wide.value and rows is None:
        return _packed(whole, init, xs, reverse)
    if not scalars or keep_arrays.value:
        return scan_rows(whole, init, xs, rows, reverse)
    n, dtype = len(jax.tree.leaves(xs)[0]), jax.tree.leaves(xs)[0].dtype
    row, outputs = jax.tree.map(lambda x: x[0], xs), []
    # One vector, since JAX 0.10 pays on every step for each array that a loop reads.
    bundle, _ = ravel_pytree(constants)

    def scalar_step(carry: list[Array], cells: list[Array]) -> tuple[list, list]:
        given = _apart(constants, list(bundle)), _apart(init, carry), _apart(row, cells)
        carry, y = step(*given)
        outputs.append(y)
        return _flat(carry, dtype), _flat(y, dtype)

    columns = [column for x in jax.tree.leaves(xs) for column in _columns(x)]
    start = [entry for x in jax.tree.leaves(init) for entry in jnp.ravel(x)]
    if short and rows is not None and hardware.value == "cpu lanes":
        carry, ys = _in_pairs(scalar_step, start, columns, rows, reverse)
    else:
        carry, ys = scan_rows(scalar_step, start, columns, rows, reverse)
    return _joined(init, carry, (), dtype), _joined(outputs[0], ys, (n,), dtype)


def scan_rows(
    step: Callable, init: PyTree, xs: PyTree, rows: Array | None, reverse: bool = False
) -> Scanned:
    """`lax.scan` over only the first `rows` rows, or over all.

    Later outputs are zero. A loop with `rows` cannot be differentiated in reverse mode.
    """
    if rows is None:
        return lax.scan(step, init, xs, reverse=reverse)
    step, n = jax.jit(step), len(jax.tree.leaves(xs)[0])

    def visit(carry: PyTree, t: Array) -> Scanned:
        return step(carry, jax.tree.map(lambda x: at(x, t), xs))

    def body(i: Array, state: Scanned) -> Scanned:
        t = rows - 1 - i if reverse else i
        carry, y = visit(state[0], t)
        store = functools.partial(
            lax.dynamic_update_index_in_dim,
            index=t,
            axis=0,
            allow_negative_indices=False,
        )
        return carry, jax.tree.map(store, state[1], y)

    _, y = jax.eval_shape(visit, init, rows)
    ys = jax.tree.map(lambda y: jnp.zeros((n, *y.shape), y.dtype), y)
    return lax.fori_loop(jnp.zeros_like(rows), rows, body, (init, ys))


def repeat(step: Callable, init: PyTree, count: int, reverse: bool = False) -> tuple:
    """`lax.scan` over 0, …, count - 1, for use within the step of a `scan`.

    One or two steps are written out with plain integers, so that they can be entries.
    """
    if count > 2 and not (wide.value and count <= _WIDE_STEPS):
        return lax.scan(step, init, lax.iota(jnp.int32, count), reverse=reverse)
    ys: list = [None] * count
    for i in reversed(range(count)) if reverse else range(count):
        init, ys[i] = step(init, i)
    return init, jax.tree.map(lambda *y: namespace(*y).stack(y), *ys)


def _packed(step: Callable, init: PyTree, xs: PyTree, reverse: bool) -> Scanned:
    """`lax.scan` with one vector for the state and one for the outputs of a step.

    An accelerator launches a kernel for each array that a step writes.
    """
    start, unpack_state = ravel_pytree(init)
    unpack: list[Callable] = []

    def packed_step(state: Array, row: PyTree) -> tuple[Array, Array]:
        with elementwise(True):
            carry, y = step(unpack_state(state), row)
        y, unpack_output = ravel_pytree(y)
        unpack.append(unpack_output)
        return lax.optimization_barrier(ravel_pytree(carry)[0]), y

    state, ys = lax.scan(packed_step, start, xs, reverse=reverse, unroll=_WIDE_ROWS)
    return unpack_state(state), jax.vmap(unpack[0])(ys)


def _in_pairs(
    step: Callable, init: list, xs: list[Array], rows: Array, reverse: bool
) -> Scanned:
    """`scan_rows`, two rows at a time.

    In lanes the carry passes through memory, which costs a short step most of its time.
    """
    n, step = len(xs[0]), jax.jit(step)

    def both(carry: list, pair: list[Array]) -> tuple[list, list]:
        ys: list = [None, None]
        for i in (1, 0) if reverse else (0, 1):
            carry, ys[i] = step(carry, [x[i] for x in pair])
        return carry, list(map(jnp.stack, zip(*ys, strict=True)))

    pairs = [jnp.pad(x, (0, n % 2)).reshape(-1, 2) for x in xs]
    carry, ys = scan_rows(both, init, pairs, (rows + 1) // 2, reverse)
    return carry, [y.ravel()[:n] for y in ys]


def _columns(x: Array) -> list[Array]:
    """The series of each entry of a row."""
    table = x.reshape(len(x), math.prod(x.shape[1:]))
    return [table[:, i] for i in range(table.shape[1])]


def _flat(tree: PyTree, dtype: np.dtype) -> list[Array]:
    return [x for leaf in jax.tree.leaves(tree) for x in as_scalars(leaf, dtype)]


def _apart(like: PyTree, scalars: list[Array]) -> PyTree:
    """A tree of these shapes, with the scalars as its entries."""
    rest = iter(scalars)
    return jax.tree.map(
        lambda x: as_entries([next(rest) for _ in range(x.size)], x.shape), like
    )


def _joined(
    like: PyTree, parts: list[Array], rows: tuple[int, ...], dtype: np.dtype
) -> PyTree:
    """A tree of these shapes after any `rows`, from an array for each entry."""
    rest = iter(parts)

    def join(x: PyTree) -> Array:
        own, shape = [next(rest) for _ in range(np.size(x))], (*rows, *np.shape(x))
        return jnp.stack(own, -1).reshape(shape) if own else jnp.zeros(shape, dtype)

    return jax.tree.map(join, like)
