"""`vmap` for a CPU's vector registers, with the lanes on the last axis of every array.

LLVM vectorises the innermost loop of an operation, which is over its last axis.
`jax.vmap` moves the mapped axis to the front, so a small array stays scalar. Here a
function of one series is traced, and each operation is repeated with one more axis at
the end. This module has the control flow, and `simd_rules` the other operations.

Lanes never meet, except in `lax.pmax` over `AXIS`. So what one lane computes does not
depend on its place or on the others.
"""

import collections
import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .simd_rules import ELEMENTWISE, VIEWS, Equation, Value, bind, operate, spread

AXIS = "lanes"

# Whether each of some values differs between lanes.
Flags = tuple[bool, ...]
# A jaxpr, with or without its constants.
Code = Any

# Primitives that call other code, with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def simd_map(function: Callable) -> Callable:
    """`jax.vmap(function, -1, -1, axis_name=AXIS)`, without custom derivatives."""

    def mapped(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        width = leaves[0].shape[-1]
        one = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments
        )
        trace = jax.make_jaxpr(function, axis_env=[(AXIS, width)], return_shape=True)
        code, shapes = trace(*one)
        try:
            results = _Interpreter(width).run(code, [Value(x, True) for x in leaves])
        except (AttributeError, KeyError, TypeError) as error:
            logging.getLogger("jaxvarma.cache").info("No vector lanes: %r", error)
            return jax.vmap(function, -1, -1, axis_name=AXIS)(*arguments)
        return jax.tree.structure(shapes).unflatten(spread(x, width) for x in results)

    return mapped


class _Interpreter(NamedTuple):
    """Runs traced code in this many lanes."""

    width: int

    def run(self, code: Code, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(code, "jaxpr", code)
        given = [*(Value(x, False) for x in getattr(code, "consts", ())), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(x: Any) -> Value:
            return Value(x.val, False) if _is_literal(x) else values[x]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            for var, x in zip(equation.outvars, results, strict=True):
                keep = x.varies and var in _reread(jaxpr)
                values[var] = (
                    Value(lax.optimization_barrier(x.array), True) if keep else x
                )
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name, arrays = equation.primitive.name, [x.array for x in inputs]
        if call := _call(equation, inputs):
            return self.run(*call)
        flags = _outputs(equation, _flags(inputs))
        if name in ("cond", "scan", "while"):
            arrays = getattr(self, f"_{name}")(equation, inputs, flags)
        elif name == "pmax":
            arrays = [spread(x, self.width).max(-1) for x in inputs]
        elif name == "optimization_barrier" or not any(_flags(inputs)):
            arrays = bind(equation, *arrays)
        elif flags:
            arrays = operate(equation, inputs, self.width)
        return _values(arrays, flags) if flags else []

    def _cond(
        self, equation: Equation, inputs: list[Value], flags: Flags
    ) -> list[Array]:
        """A branch runs if some lane takes it."""
        (index, *operands), branches = inputs, equation.params["branches"]

        def take(i: int) -> list[Array]:
            return self._arrays(self.run(branches[i], operands), flags)

        def take_where(i: int, old: list[Array]) -> list[Array]:
            return self._select(index.array == i, take(i), old)

        if not index.varies:
            takers = [functools.partial(take, i) for i in range(len(branches))]
            return lax.switch(index.array, takers)
        shapes: list[Any] = [x.aval for x in equation.outvars]
        results = [jnp.zeros((*x.shape, self.width), x.dtype) for x in shapes]
        for i in range(len(branches)):
            taker = functools.partial(take_where, i)
            results = lax.cond(jnp.any(index.array == i), taker, list, results)
        return results

    def _while(
        self, equation: Equation, inputs: list[Value], flags: Flags
    ) -> list[Array]:
        """A lane that has finished keeps its state, until all have."""
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        split, start = equation.params["cond_nconsts"], len(inputs) - len(flags)
        (uneven,) = _through(test, _flags(inputs[:split]) + flags)

        def goes_on(carry: list[Array]) -> Array:
            return self.run(test, inputs[:split] + _values(carry, flags))[0].array

        def step(carry: list[Array]) -> list[Array]:
            operands = inputs[split:start] + _values(carry, flags)
            new = self._arrays(self.run(body, operands), flags)
            return self._select(goes_on(carry), new, carry) if uneven else new

        carry = self._arrays(inputs[start:], flags)
        return lax.while_loop(lambda carry: jnp.any(goes_on(carry)), step, carry)

    def _scan(
        self, equation: Equation, inputs: list[Value], flags: Flags
    ) -> list[Array]:
        constants, init, xs = _scanned(equation, inputs)
        params, carried = equation.params, flags[: len(init)]

        def step(carry: list[Array], row: list[Array]) -> tuple[list, list]:
            operands = constants + _values(carry, carried) + _values(row, _flags(xs))
            results = self._arrays(self.run(params["jaxpr"], operands), flags)
            return results[: len(init)], results[len(init) :]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        rows = [x.array for x in xs]
        carry, ys = lax.scan(step, self._arrays(init, carried), rows, **options)
        return carry + ys

    def _arrays(self, values: Sequence[Value], flags: Flags) -> list[Array]:
        pairs = zip(values, flags, strict=True)
        return [spread(x, self.width) if flag else x.array for x, flag in pairs]

    def _select(self, mask: Array, new: list[Array], old: list[Array]) -> list[Array]:
        return [
            lax.select(spread(Value(mask, True), self.width, a.shape[:-1]), a, b)
            for a, b in zip(new, old, strict=True)
        ]


def _is_literal(x: object) -> bool:
    return hasattr(x, "val")


def _values(arrays: Sequence[Array], flags: Flags) -> list[Value]:
    return [Value(*x) for x in zip(arrays, flags, strict=True)]


def _flags(values: Sequence[Value]) -> Flags:
    return tuple(x.varies for x in values)


def _call(equation: Equation, inputs: Any) -> tuple[Code, Any] | None:
    """The code that an operation only calls, and the inputs that it passes on."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        sizes = params["const_lengths"]
        own = inputs[sizes.matvec + sizes.vecmat :][: sizes.solve]
        return params["jaxprs"].solve, own + inputs[sum(sizes) :]
    return (params[_CALLS[name]], inputs) if name in _CALLS else None


def _scanned(equation: Equation, inputs: Any) -> tuple[Any, Any, Any]:
    """The inputs of a scan as its constants, its carry and its rows."""
    params = equation.params
    if "num_consts" in params:
        start, count = params["num_consts"], params["num_carry"]
    else:
        start, count, _ = map(len, params["ft_in"].unpack())
    return inputs[:start], inputs[start : start + count], inputs[start + count :]


@functools.lru_cache(maxsize=1024)
def _reread(jaxpr: Code) -> set:
    """The results of arithmetic that are read more than once.

    XLA would fuse the arithmetic into every reader, and repeat it along a broadcast.
    """
    reads: collections.Counter = collections.Counter()
    equations: list[Any] = list(jaxpr.eqns)
    for equation in reversed(equations):
        name, results = equation.primitive.name, equation.outvars
        each = sum(reads[x] for x in results) if name in VIEWS else 1
        broadcasts = name in ELEMENTWISE or name in ("broadcast_in_dim", "jit")
        size = max((x.aval.size for x in results), default=0) if broadcasts else 0
        for x in equation.invars:
            if not _is_literal(x):
                reads[x] += each * (2 if size > getattr(x.aval, "size", size) else 1)
    computed = (x.outvars for x in equations if x.primitive.name not in VIEWS)
    return {x for results in computed for x in results if reads[x] > 1}


@functools.lru_cache(maxsize=1024)
def _through(code: Code, flags: Flags) -> Flags:
    """Which results of some code differ between lanes, given which inputs do."""
    jaxpr = getattr(code, "jaxpr", code)
    varying = {x for x, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(variables: Sequence) -> Flags:
        return tuple(not _is_literal(x) and x in varying for x in variables)

    for equation in jaxpr.eqns:
        results = _outputs(equation, read(equation.invars))
        varying |= {x for x, on in zip(equation.outvars, results, strict=True) if on}
    return read(jaxpr.outvars)


def _outputs(equation: Equation, flags: Flags) -> Flags:
    """The same for one operation."""
    name, params = equation.primitive.name, equation.params
    count = len(equation.outvars)
    if call := _call(equation, flags):
        return _through(*call)
    if name == "optimization_barrier":
        return flags
    if name == "cond" and not flags[0]:
        each = (_through(branch, flags[1:]) for branch in params["branches"])
        return tuple(map(any, zip(*each, strict=True)))
    if name == "scan":
        return _settled(params["jaxpr"], *_scanned(equation, flags))
    if name == "while":
        split = params["cond_nconsts"]
        carry = _settled(params["body_jaxpr"], flags[split:-count], flags[-count:], ())
        (uneven,) = _through(params["cond_jaxpr"], flags[:split] + carry)
        return (True,) * count if uneven else carry
    return (any(flags) and name != "pmax",) * count


def _settled(body: Code, constants: Flags, carry: Flags, rows: Flags) -> Flags:
    """The same for a loop, whose carry varies if it ever comes to."""
    results = _through(body, constants + carry + rows)
    wider = tuple(a or b for a, b in zip(carry, results, strict=False))
    if wider != carry:
        return _settled(body, constants, wider, rows)
    return carry + results[len(carry) :]
