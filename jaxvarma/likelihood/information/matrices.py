"""The information that goes with each likelihood, between directions in a process.

It is Fisher's, unless the likelihood's row of the registry names another.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.linalg import diagonal, outer
from ...filters.series import Series, prepare
from ...process.params import Arma, Params, dimension, mean_rows, to_arma
from ...process.statespace import Process, StateSpace, field, time_axes
from ..kernel import Tangents
from ..registry import Method
from .fisher import expected_information


def information(
    process: Process, directions: Process, y: Array, method: Method
) -> Float[Array, "h h"]:
    """The information between h directions, stacked on each field's first axis.

    Takes checked JAX arrays of one dtype. The result is positive semidefinite.
    """
    own = method.information
    if own is None:
        return expected_information(process, directions, y, method.gap_limit != 0)
    assert isinstance(process, Params) and isinstance(directions, Params)
    return own(*linearize_series(process, directions, y))


def natural_units(params: Process) -> Process:
    """A change in each entry that means the same whatever the units of the data.

    In a `StateSpace` only covariances have one, which is zero where there is no noise.
    """
    if isinstance(params, StateSpace):
        return _system_units(params)
    deviations = jnp.sqrt(diagonal(to_arma(params).cov))
    cov = outer(deviations, deviations).reshape(jnp.shape(params.cov))
    ratios = outer(deviations, 1 / deviations).reshape(1, *cov.shape)
    level = deviations if cov.ndim and jnp.ndim(params.mean) else deviations.min()
    return Params(
        jnp.broadcast_to(ratios, jnp.shape(params.ar)),
        jnp.broadcast_to(ratios, jnp.shape(params.ma)),
        cov=cov,
        mean=jnp.broadcast_to(level, jnp.shape(params.mean)),
        differences=params.differences,
    )


def _system_units(model: StateSpace) -> StateSpace:
    units = {}
    for name in "S", "Q", "P0":
        if getattr(model, name) is not None and name not in time_axes(model):
            sizes = jnp.sqrt(lax.stop_gradient(diagonal(field(model, name))))
            units[name] = outer(sizes, sizes).reshape(getattr(model, name).shape)
    return dataclasses.replace(jax.tree.map(jnp.ones_like, model), **units)


def linearize_series(
    params: Params, directions: Params, y: Array
) -> tuple[Arma, Series, Tangents]:
    """A kernel's inputs for data without gaps, and their change in each direction."""
    y = y.reshape(len(y), dimension(params))

    def inputs(params: Params) -> tuple[tuple[Arma, Array], Series]:
        series = prepare(y, mean_rows(params, len(y)), params.differences, gaps=False)
        return (to_arma(params), series.x), series

    (arma, _), push, series = jax.linearize(inputs, params, has_aux=True)
    return arma, series, jax.vmap(push)(directions)
