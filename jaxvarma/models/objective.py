"""The objective of a fit, put together from a family's hooks, a route and a prior."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..likelihood.api import process_loglik
from ..likelihood.dispatch import Evaluation, search_likelihood
from ..likelihood.registry import Method
from ..likelihood.routes import routes_for
from ..optimize.objective import Objective
from . import density
from .sample import Sample


def make_objective(
    sample: Sample,
    starts: int | None = None,
    redundant: bool = False,
    padded: bool = False,
) -> Objective:
    """What a search minimises for this sample.

    Args:
        sample: The series, and the model.
        starts: The number of starting points, or None for the model's default.
        redundant: Whether the optimiser can do with more coordinates than coefficients.
        padded: Whether the model is a large one whose program others share.
    """
    layout, method = sample.layout, sample.method
    coordinates, table = layout.model.search_space(sample, starts, redundant)
    structure = density.structure(layout, method.gap_limit == 0, padded)
    if coordinates.data is None:
        # The last route is the one for gaps, which serves complete series too.
        kernel = routes_for(structure, "cpu", method)[-1].search
        likelihood = functools.partial(_of_any_process, method.by(kernel))
    else:
        likelihood = search_likelihood(
            structure, method, coordinates.profiled, coordinates.data
        )
    prior = layout.log_prior if layout.prior else None
    return Objective(coordinates, table, likelihood, prior, sample.regression.rows)


def _of_any_process(method: Method, inputs: tuple[PyTree, Array]) -> Evaluation:
    value, score = jax.value_and_grad(process_loglik, (0, 1))(*inputs, method)
    return value, jnp.ones_like(value), score
