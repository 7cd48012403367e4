"""The kernels that a traced log-likelihood tries, and their rules for `vmap`.

A kernel that would lose its digits refuses, and a careful one then takes over.

A CPU takes the series one after another, each in registers. An accelerator takes them
together, and under `method="auto"` with no loop over time: it runs the filter only if
some series has gaps, or a process that the corrected sum of squares refuses.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.lanes import lanewise, rarely
from ..process.params import Params
from ..process.statespace import StateSpace
from .kernel import with_score
from .memory import likelihood_needs
from .registry import Method
from .routes import Structure

Core = Callable[[Any, Array, Any], Array]

# The values that the lanes of a careful kernel may hold together.
_BLOCK_ENTRIES = 1 << 25


def mapped_loglik(core: Core, process: Any, y: Array, method: Any) -> Float[Array, ""]:
    """`core(process, y, method)`, with rules for `vmap` of its value and its score."""
    arma = isinstance(process, Params)

    def value(method: Any, inputs: tuple) -> Array:
        return core(inputs[0], inputs[1], method)

    def value_and_score(method: Any, inputs: tuple) -> tuple[Array, tuple]:
        result, score = jax.value_and_grad(value, 1)(method, inputs)
        refused = jnp.isnan(result)
        return result, jax.tree.map(lambda x: jnp.where(refused, jnp.nan, x), score)

    def in_blocks(function: Callable, method: Method, inputs: tuple) -> PyTree:
        """The square-root filter's memory is set aside even if it never runs."""
        if method.care != "always":
            return function(method, inputs)
        needs = likelihood_needs(Structure.of(process), len(y), method, True)
        block = max(_BLOCK_ENTRIES // sum(need.entries for need in needs), 1)
        return lanewise(functools.partial(function, method), block=block)(inputs)

    def routed(function: Callable) -> Callable:
        run = functools.partial(_first_of, function, _in_turn(method))
        if isinstance(process, StateSpace):
            sparing = functools.partial(in_blocks, function)
            together = functools.partial(_first_of, sparing, _in_turn(method))
            run = lanewise(run, accelerator=together)
        elif arma and method.name == "auto":
            # In lanes the careful filter takes no more launches than the plain one.
            methods = [*_in_turn(Method("css", care=method.care)), _in_turn(method)[-1]]
            without_loop = functools.partial(_first_of, function, methods)
            run = lanewise(run, accelerator=without_loop)
        elif not (arma and method.algorithm.suits_lanes):
            run = lanewise(run)
        return lambda inputs, _: run(inputs)

    return with_score(routed(value), routed(value_and_score))((process, y), None)


def by_autodiff(core: Core, process: Any, y: Array, method: Any) -> Float[Array, ""]:
    """The same value, for JAX to differentiate as it stands."""
    methods = _in_turn(method)

    def run(method: Any, inputs: tuple) -> Array:
        def function(process: Any, y: Array) -> Array:
            return core(process, y, method)

        # Without a checkpoint, a branch that is not taken still fills its whole tape.
        return (function if method is methods[0] else jax.checkpoint(function))(*inputs)

    value = _first_of(run, methods, (process, y))
    # A product, so that the derivative of a refusal is NaN as well.
    return value * jnp.where(jnp.isnan(value), jnp.nan, 1).astype(value.dtype)


def _in_turn(method: Any) -> list:
    if isinstance(method, Method) and method.care == "branch":
        return [method.with_care("check"), method.with_care("always")]
    return [method]


def _first_of(function: Callable, methods: list, inputs: PyTree) -> PyTree:
    """The result of the first method that does not refuse."""
    result = function(methods[0], inputs)
    for method in methods[1:]:
        refused = jnp.isnan(jax.tree.leaves(result)[0])
        result = rarely(refused, functools.partial(function, method, inputs), result)
    return result
