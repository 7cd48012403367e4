"""The likelihood of an ARMA process by the square-root filter.

It ignores the structure of the state, and is the last resort: a long gap near a unit
root makes the state as uncertain as it was at the start, and again costs its digits.
"""

import jax
import jax.numpy as jnp

from ..filters.series import Series
from ..filters.square_root import rebase
from ..filters.terms import Terms
from ..process.conversion import as_state_space, first_parts
from ..process.params import Arma, Params
from ..process.system import to_start, to_system
from . import statespace
from .kernel import Backward, Weight


def evaluate(arma: Arma, series: Series) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep."""

    def build(arma: Arma, x: jax.Array) -> statespace.Inputs:
        mean, differences = jnp.zeros_like(arma.cov[0]), series.differences
        params = Params(*arma[:2], cov=arma.cov, mean=mean, differences=differences)
        model = as_state_space(params, None)
        equations = to_system(model), to_start(model), first_parts(params)
        return rebase(*equations, x, series.observed)[:3]

    inputs, pull_back = jax.vjp(build, arma, series.x)
    terms, backward = statespace.evaluate(*inputs, series.observed)

    def arma_backward(weight: Weight) -> tuple[Arma, jax.Array]:
        return pull_back(backward(weight))

    return terms, arma_backward
