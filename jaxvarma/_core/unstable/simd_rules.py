"""One traced operation, repeated with a last axis of lanes.

An operation with no rule here is left to `jax.vmap`, which is right but scalar.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# One operation of a jaxpr.
Equation = Any

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "div", "integer_pow", "mul", "neg", "pow", "rem", "sub"}
    | {"asin", "cos", "exp", "log", "log1p", "rsqrt", "sin", "sqrt", "square", "tanh"}
    | {"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor"}
    | {"clamp", "max", "min", "round", "select_n", "sign"}
    | {"convert_element_type", "copy", "stop_gradient"}
)
# These only say where to read.
VIEWS = frozenset(
    {"broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose", "unstack"}
)
# These count their axes from the front, and so take another at the end as they are.
_FROM_THE_FRONT = frozenset(
    {"argmax", "concatenate", "cumsum", "rev", "split", "squeeze", "stack", "unstack"}
)
_REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
# The longest reduction that is written out, and slice that is gathered without asking.
_FEW_TERMS, _SHORT_SLICE = 16, 32


class Value(NamedTuple):
    """An array, which has the lanes as its last axis if it differs between them."""

    array: Any
    varies: bool


def spread(x: Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """The array with a value for each lane, and broadcast to any shape."""
    rank = jnp.ndim(x.array) - x.varies
    shape = jnp.shape(x.array)[:rank] if shape is None else shape
    axes = [*range(rank)] + [len(shape)] * x.varies
    return lax.broadcast_in_dim(x.array, (*shape, width), axes)


def bind(equation: Equation, *arrays: Array) -> list[Array]:
    """The operation on other arrays."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def operate(equation: Equation, inputs: list[Value], width: int) -> list[Array]:
    """The results of an operation on inputs of which some vary."""
    name, params = equation.primitive.name, equation.params
    shape: tuple[int, ...] = getattr(equation.outvars[0].aval, "shape", ())
    if name in ELEMENTWISE:
        return bind(equation, *(spread(x, width, shape) for x in inputs))
    if name in _FROM_THE_FRONT:
        return bind(equation, *(spread(x, width) for x in inputs))
    x = inputs[0].array
    match name:
        case "broadcast_in_dim":
            axes = *params["broadcast_dimensions"], len(shape)
            return [lax.broadcast_in_dim(x, (*shape, width), axes)]
        case "reshape" if params["dimensions"] is None:
            return [lax.reshape(x, (*shape, width))]
        case "transpose":
            return [lax.transpose(x, (*params["permutation"], len(shape)))]
        case "slice":
            starts, ends = params["start_indices"], params["limit_indices"]
            strides = params["strides"] and (*params["strides"], 1)
            return [lax.slice(x, (*starts, 0), (*ends, width), strides)]
        case "pad" if not inputs[1].varies:
            return [lax.pad(x, inputs[1].array, (*params["padding_config"], (0, 0, 0)))]
        case "dynamic_slice":
            return _dynamic_slice(equation, inputs, (*shape, width))
        case "dynamic_update_slice":
            return _dynamic_update_slice(equation, inputs, width)
    return _reduce(equation, x) if name in _REDUCTIONS else _by_vmap(equation, inputs)


def _by_vmap(equation: Equation, inputs: list[Value]) -> list[Array]:
    axes = [-1 if x.varies else None for x in inputs]
    mapped = jax.vmap(functools.partial(bind, equation), axes, -1)
    return mapped(*(x.array for x in inputs))


def _reduce(equation: Equation, x: Array) -> list[Array]:
    """A reduction that XLA fuses with its operand would take one lane after another."""
    axes = equation.params["axes"]
    count = math.prod(x.shape[axis] for axis in axes)
    if not 0 < count <= _FEW_TERMS:
        return bind(equation, lax.optimization_barrier(x))
    terms = jnp.moveaxis(x, axes, range(len(axes)))
    terms = terms.reshape(count, *terms.shape[len(axes) :])
    return [functools.reduce(_REDUCTIONS[equation.primitive.name], terms)]


def _dynamic_slice(
    equation: Equation, inputs: list[Value], shape: tuple[int, ...]
) -> list[Array]:
    """A gather is scalar, and lanes seldom differ in where a long slice begins."""
    (x, *starts), width = inputs, shape[-1]

    def alike() -> list[Array]:
        first = [y.array[0] if y.varies else y.array for y in starts]
        first.append(jnp.zeros_like(first[0]))
        return [
            lax.dynamic_slice(
                spread(x, width), first, shape, allow_negative_indices=False
            )
        ]

    uneven = [y.array for y in starts if y.varies]
    if not uneven:
        return alike()
    if math.prod(shape[:-1]) <= _SHORT_SLICE:
        return _by_vmap(equation, inputs)
    same = jnp.all(jnp.stack([y == y[0] for y in uneven]))
    return lax.cond(same, alike, functools.partial(_by_vmap, equation, inputs))


def _dynamic_update_slice(
    equation: Equation, inputs: list[Value], width: int
) -> list[Array]:
    """A scatter is a library call, which keeps a loop from being one kernel."""
    starts = inputs[2:]
    if any(x.varies for x in starts):
        lanes = [jnp.moveaxis(spread(x, width), -1, 0) for x in inputs]
        (updated,) = lax.map(lambda x: bind(equation, *x), lanes)
        return [jnp.moveaxis(updated, 0, -1)]
    first = [*(x.array for x in starts), jnp.zeros_like(starts[0].array)]
    whole, update = (spread(x, width) for x in inputs[:2])
    return [
        lax.dynamic_update_slice(whole, update, first, allow_negative_indices=False)
    ]
