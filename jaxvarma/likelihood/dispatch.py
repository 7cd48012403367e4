"""The value and score that a search asks for, by the kernels of its route."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.lanes import hardware, wide
from ..filters.series import Series, span
from .cross_products import CrossProducts
from .registry import Method, search_kernel
from .routes import Structure, routes_for

# The log-likelihood, the scale of the covariance, and the score.
Evaluation = tuple[Array, Array, tuple[PyTree, Array]]


def search_likelihood(
    structure: Structure, method: Method, profiled: bool, data: Series | CrossProducts
) -> Callable[[tuple[PyTree, Float[Array, "n k"]]], Evaluation]:
    """The function that evaluates a process, on `data` with other errors.

    If `profiled`, the covariance is multiplied by the best scale, and the value is
    short of a constant. Cannot be differentiated in reverse mode.
    """
    device, rows = hardware.value, None
    # A CPU skips the padding. An accelerator's loops must have a fixed length.
    if device != "accelerator" and isinstance(data, Series):
        rows = span(data.observed)

    def run(name: str, inputs: tuple[PyTree, Array]) -> Evaluation:
        arma, series = inputs[0], dataclasses.replace(data, x=inputs[1])
        with wide(device == "accelerator"):
            terms, backward = search_kernel(method, name, rows)(arma, series)
            if not profiled:
                return terms.loglik, jnp.ones_like(terms.count), backward(1.0)
            scale = terms.quadratic / terms.count
            value = -(terms.logdet + terms.count * jnp.log(scale)) / 2
            return value, scale, backward(1 / scale)

    names = dict.fromkeys(x.search for x in routes_for(structure, device, method))
    complete, *others = (functools.partial(run, name) for name in names)
    if not others:
        return complete
    cells = span(data.observed) * structure.k
    gaps = jnp.sum(data.observed, dtype=jnp.int32) < cells
    return functools.partial(lax.cond, gaps, others[0], complete)
