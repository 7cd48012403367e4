"""The route that a caller's own `vmap` of a log-likelihood takes.

A CPU takes the series one after another, each in registers. An accelerator takes them
together, and under `method="auto"` with no loop over time: it runs the filter only if
some series has gaps, or a process that the corrected sum of squares refuses.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.lanes import lanewise, rarely
from ..process.params import Params
from .kernel import with_score
from .registry import Method


def mapped_loglik(
    core: Callable[[Any, Array, Any], Array], process: Any, y: Array, method: Any
) -> Float[Array, ""]:
    """`core(process, y, method)`, with rules for `vmap` of its value and its score."""

    arma = isinstance(process, Params)
    if arma and method.algorithm.suits_lanes:
        return core(process, y, method)

    def value(method: Any, inputs: tuple) -> Array:
        process, y = inputs
        return core(process, y, method)

    def routed(function: Callable) -> Callable:
        def without_loop(inputs: tuple) -> Any:
            result = function(Method("css"), inputs)
            refused = jnp.isnan(jax.tree.leaves(result)[0])
            return rarely(refused, lambda: function(method, inputs), result)

        free = arma and method.name == "auto"
        plain = functools.partial(function, method)
        mappable = lanewise(plain, accelerator=without_loop if free else None)
        return lambda inputs, _: mappable(inputs)

    attached = with_score(routed(value), routed(jax.value_and_grad(value, 1)))
    return attached((process, y), None)
