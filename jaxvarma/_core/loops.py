"""Loops over time whose small arrays are taken apart into scalars.

XLA runs each array operation of a loop's body as a little loop through memory. For
a state of a few entries that overhead is most of the time, while scalars stay in
registers. `scan` therefore traces a step that is written with arrays, and replays
it entry by entry. Shifts and transposes then cost nothing, and neither do products
with constant zeros and ones.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .lanes import wide
from .linalg import at, elementwise
from .types import AnyArray

# A traced scalar or a NumPy constant, and an array of objects that holds them.
Entry = Array | np.number | np.bool
Entries = np.ndarray
# What a scan and its step return: the carry and the outputs.
Scanned = tuple[PyTree, PyTree]

# `with keep_arrays(True)` leaves every step whole, which compiles sooner.
keep_arrays = jax.make_user_context(False)

# Wide code writes out this many rows of a loop over time, which then share its counter
# and one store, and up to this many steps of a loop within a row.
_WIDE_ROWS, _WIDE_STEPS = 8, 4


def scan(
    step: Callable[[PyTree, PyTree], Scanned],
    init: PyTree,
    xs: PyTree,
    *,
    scalars: bool,
    rows: Array | None = None,
    reverse: bool = False,
) -> Scanned:
    """`lax.scan`, optionally on scalars and over only the first `rows` rows.

    Outputs beyond `rows` are zero. A loop with `rows` cannot be differentiated in
    reverse mode. With `scalars`, compile time grows with the arithmetic of a step.
    """
    if wide.value and rows is None:
        return _packed(step, init, xs, reverse)
    if not scalars or keep_arrays.value:
        return _loop(step, init, xs, rows, reverse)
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(init, row)
    carried = len(jax.tree.leaves(init))
    constants = _bundle(traced.consts)
    arguments, outputs = jax.tree.leaves((init, row)), jax.tree.leaves(shapes)

    def scalar_step(carry: list, row: list) -> tuple[list, list]:
        inputs = zip(carry + row, arguments, strict=True)
        inputs = [_objects(entries, like.shape) for entries, like in inputs]
        results = [list(x.flat) for x in _replay(traced.jaxpr, constants(), inputs)]
        return results[:carried], results[carried:]

    carry = [list(_split(x).flat) for x in jax.tree.leaves(init)]
    n = len(jax.tree.leaves(xs)[0])
    columns = [_columns(x.reshape(n, -1), 1) for x in jax.tree.leaves(xs)]
    carry, ys = _loop(scalar_step, carry, columns, rows, reverse)
    results = [_join(x, out) for x, out in zip(carry, outputs, strict=False)]
    results += [_join(x, out, n) for x, out in zip(ys, outputs[carried:], strict=True)]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def repeat(step: Callable, init: PyTree, count: int, reverse: bool = False) -> tuple:
    """`lax.scan` over 0, …, count - 1, for use within the step of a `scan`.

    One or two steps are written out with plain integers, so that they can be scalars.
    """
    if count > 2 and not (wide.value and count <= _WIDE_STEPS):
        return lax.scan(step, init, lax.iota(jnp.int32, count), reverse=reverse)
    ys: list = [None] * count
    for i in reversed(range(count)) if reverse else range(count):
        init, ys[i] = step(init, i)
    return init, jax.tree.map(lambda *y: jnp.stack(y), *ys)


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


def _bundle(arrays: list) -> Callable[[], list[Entries]]:
    """A function that gives a step these arrays' entries, from one vector per dtype.

    JAX 0.10 pays on every step for each separate array that a loop reads.
    """
    groups: dict[Any, list[Any]] = {}
    for x in filter(_is_traced, arrays):
        groups.setdefault(x.dtype, []).append(x.ravel())
    vectors = {dtype: jnp.concatenate(group) for dtype, group in groups.items()}

    def unpack() -> list[Entries]:
        entries = {dtype: iter(_columns(x, 0)) for dtype, x in vectors.items()}
        return [
            _objects(list(itertools.islice(entries[x.dtype], x.size)), x.shape)
            if _is_traced(x)
            else _split(x)
            for x in arrays
        ]

    return unpack


def _loop(
    step: Callable, init: PyTree, xs: PyTree, rows: Array | None, reverse: bool
) -> Scanned:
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


def _replay(
    jaxpr: core.Jaxpr, constants: list[Entries], inputs: list[Entries]
) -> list[Entries]:
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True)
    )

    def read(var: core.Var | core.Literal) -> Entries:
        if isinstance(var, core.Literal):
            like = cast(jax.core.ShapedArray, var.aval)
            return _split(np.asarray(var.val, like.dtype))
        return values[var]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: core.JaxprEqn, operands: list[Entries]) -> list[Entries]:
    name, params = equation.primitive.name, equation.params
    result = cast(jax.core.ShapedArray, equation.outvars[0].aval)
    if name == "jit":
        inner = params["jaxpr"]
        return _replay(inner.jaxpr, list(map(_split, inner.consts)), operands)
    if name == "convert_element_type" and all(
        isinstance(x, np.generic) for x in operands[0].flat
    ):
        return [_split(operands[0].astype(result.dtype))]
    if name in _MOVES:
        moved = _MOVES[name](result.shape, *operands, **params)
        return [np.asarray(moved, object)]
    if name == "reduce_sum":
        axes = params["axes"]
        terms = np.moveaxis(operands[0], axes, range(len(axes))).reshape(
            -1, result.size
        )
        sums = [functools.reduce(_add, x, result.dtype.type(0)) for x in terms.T]
        return [_objects(sums, result.shape)]
    if name in _ARITHMETIC:
        scalar = _ARITHMETIC[name] or functools.partial(
            equation.primitive.bind, **params
        )
        flat = (np.broadcast_to(x, result.shape).flat for x in operands)
        return [_objects(list(map(scalar, *flat)), result.shape)]
    arrays = (
        _join(list(x.flat), v.aval)
        for x, v in zip(operands, equation.invars, strict=True)
    )
    results = equation.primitive.bind(*arrays, **params)
    return list(
        map(_split, results if equation.primitive.multiple_results else [results])
    )


def _is(x: Entry, constant: int) -> bool:
    return isinstance(x, np.generic) and bool(x == constant)


def _add(a: Entry, b: Entry) -> Entry:
    return b if _is(a, 0) else a if _is(b, 0) else lax.add(a, b)


def _subtract(a: Entry, b: Entry) -> Entry:
    return a if _is(b, 0) else lax.neg(b) if _is(a, 0) else lax.sub(a, b)


def _multiply(a: Entry, b: Entry) -> Entry:
    if _is(a, 0) or _is(b, 1):
        return a
    return b if _is(b, 0) or _is(a, 1) else lax.mul(a, b)


def _select(which: Entry, *cases: Entry) -> Entry:
    return (
        cases[int(which)]
        if isinstance(which, np.generic)
        else lax.select_n(which, *cases)
    )


def _pad(shape: tuple, x: Entries, fill: Entries, *, padding_config: tuple) -> Entries:
    padded = np.broadcast_to(fill, shape).copy()
    ranges = zip(padding_config, shape, strict=True)
    padded[tuple(slice(lo, n - hi, gap + 1) for (lo, hi, gap), n in ranges)] = x
    return padded


def _broadcast(
    shape: tuple, x: Entries, /, *, broadcast_dimensions: tuple, **_: object
) -> Entries:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, tuple(new)), shape)


def _slice(
    _: tuple, x: Entries, *, start_indices: tuple, limit_indices: tuple, strides: Any
) -> Entries:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# Primitives that act entry by entry; None stands for the primitive itself.
_ARITHMETIC = {"add": _add, "sub": _subtract, "mul": _multiply, "select_n": _select}
_ARITHMETIC |= dict.fromkeys(["div", "neg", "lt"])
# Primitives that only rearrange entries. Any other is run on whole arrays.
_MOVES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, *xs, dimension: np.concatenate(xs, dimension),
    "pad": _pad,
    "reshape": lambda shape, x, **_: x.reshape(shape),
    "slice": _slice,
    "squeeze": lambda shape, x, **_: x.reshape(shape),
    "stack": lambda _, *xs, axis: np.stack(xs, axis),
    "transpose": lambda _, x, permutation: x.transpose(permutation),
}


def _objects(entries: list, shape: tuple[int, ...]) -> Entries:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _is_traced(x: object) -> bool:
    return isinstance(x, jax.core.Tracer)


def _split(x: AnyArray) -> Entries:
    if not _is_traced(x):
        return _objects(list(np.asarray(x).flat), np.shape(x))
    return _objects(_columns(lax.reshape(x, (x.size,)), 0), x.shape)


def _columns(x: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]


def _join(entries: list, like: Any, *rows: int) -> Array:
    if not entries:
        return jnp.zeros((*rows, *like.shape), like.dtype)
    return jnp.stack(entries, -1).reshape(*rows, *like.shape)
