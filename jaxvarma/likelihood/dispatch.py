"""The value and score that a search asks for, by the kernels of its route."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.lanes import in_lanes, lanewise
from ..filters.series import Series, span
from ..process.params import Arma
from .cross_products import CrossProducts
from .registry import Method, search_kernel
from .routes import Hardware, Structure, routes_for

# The log-likelihood, the scale of the covariance, and the score.
Evaluation = tuple[Array, Array, tuple[Arma, Array]]


def value_and_score(
    structure: Structure,
    method: Method,
    profiled: bool,
    data: Series | CrossProducts,
    inputs: tuple[Arma, Float[Array, "n k"]],
) -> Evaluation:
    """The evaluation of a process, on `data` with other errors.

    If `profiled`, the covariance is multiplied by the best scale, and the value is
    short of a constant. Cannot be differentiated in reverse mode.
    """
    arma, data = inputs[0], dataclasses.replace(data, x=inputs[1])

    def on(hardware: Hardware, arma: Arma, data: Series | CrossProducts) -> Evaluation:
        # One series at a time may skip its padding. Lanes share one trip count.
        trims = hardware == "cpu" and isinstance(data, Series)
        rows = span(data.observed) if trims else None

        def run(name: str) -> Evaluation:
            terms, backward = search_kernel(method, name, rows)(arma, data)
            if not profiled:
                return terms.loglik, jnp.ones_like(terms.count), backward(1.0)
            scale = terms.quadratic / terms.count
            value = -(terms.logdet + terms.count * jnp.log(scale)) / 2
            return value, scale, backward(1 / scale)

        first, *others = (x.search for x in routes_for(structure, hardware, method))
        if others in ([], [first]):
            return run(first)
        cells = span(data.observed) * structure.k
        gaps = jnp.sum(data.observed, dtype=jnp.int32) < cells
        return lax.cond(gaps, lambda: run(others[0]), lambda: run(first))

    alone, together = (functools.partial(on, x) for x in ("cpu", "accelerator"))
    if not in_lanes.value:
        return alone(arma, data)
    if isinstance(data, CrossProducts):
        return together(arma, data)
    return lanewise(together, cpu=alone)(arma, data)
