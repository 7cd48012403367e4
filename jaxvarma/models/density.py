"""The log-likelihood of a model's coefficients, and the routes that compute it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..likelihood.api import process_loglik
from ..likelihood.registry import Method
from ..likelihood.routes import Structure
from ..process.params import mean_rows
from ..process.polynomials import difference
from ..process.statespace import Process, StateSpace, field
from . import effects
from .layout import Layout


def loglik(
    layout: Layout, coef: Float[Array, " h"], y: Array, exog: Array, method: Method
) -> Float[Array, ""]:
    """The log-likelihood, differentiated by the method's handwritten score."""
    process, errors, rest = reduced(layout, coef, y, exog, method.gap_limit == 0)
    return rest + process_loglik(process, errors, method)


def reduced(
    layout: Layout, coef: Array, y: Array, exog: Array, complete: bool
) -> tuple[Process, Array, Float[Array, ""]]:
    """The cheapest process and data for the likelihood, and a term to add to theirs."""
    effect = effects.direct(layout, coef, exog)
    cheaper = layout.model.equivalent(layout.split(coef), y, effect, complete)
    if cheaper is not None:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, coef.dtype), cheaper)
    process = layout.along(layout.process(coef), 0, exog)
    return process, y - layout.regression(coef, exog), jnp.zeros((), coef.dtype)


@functools.lru_cache(maxsize=4096)
def structure(layout: Layout, complete: bool, padded: bool = False) -> Structure:
    """That of the process in `reduced`, from which a route is chosen."""
    if not layout.model.defines("equivalent"):
        return layout.size.structure._replace(padded=padded)
    n = layout.size.time_rows or layout.model.presample + 1
    shapes = (len(layout.names),), (n, *layout.row), (n, layout.regressors)
    process, *_ = jax.eval_shape(
        functools.partial(reduced, layout, complete=complete), *map(np.zeros, shapes)
    )
    return Structure.of(process)._replace(padded=padded)


def with_regression(layout: Layout, coef: Float[Array, " h"], exog: Array) -> Process:
    """The process of the data themselves, with the regression in its mean."""
    n = len(exog)
    process = layout.along(layout.process(coef), 0, exog)
    if not layout.regressors:
        return process
    effect = layout.regression(coef, exog).reshape(n, layout.k)
    if isinstance(process, StateSpace):
        d = jnp.broadcast_to(field(process, "d"), effect.shape)
        return dataclasses.replace(process, d=d + effect)
    effect = difference(effect, process.differences)
    mean = mean_rows(process, n) + jnp.pad(effect, ((n - len(effect), 0), (0, 0)))
    return dataclasses.replace(process, mean=mean.reshape(n, *layout.row))
