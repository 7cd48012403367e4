"""Forecasts of which a part is given."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import holds_tables, is_traced
from .._core.linalg import matmul
from .._core.precision import as_array
from .._core.types import AnyArray, BatchData, namespace
from ..filters.smoother import run_smoother
from ..fitting.solution import Solution
from ..process.semidefinite import semidefinite_root
from .postestimation import following


def read_path(fit: Solution, given: BatchData, h: int) -> AnyArray:
    """The given values for each series, of shape (*batch, h, *row) with NaN if free."""
    if holds_tables(given):
        from ..tables.continuation import future_values

        given = future_values(fit.labels, given, h)
    path, shape = as_array(given, "given"), (h, *fit.layout.row)
    if path.shape not in (shape, fit._batch + shape):
        each = f", or {fit._batch + shape} for each series its own" * bool(fit._batch)
        raise ValueError(
            f"given must have shape {shape}{each}, with NaN where the future is free; "
            f"got {path.shape}."
        )
    if not is_traced(path) and np.isinf(np.asarray(path)).any():
        raise ValueError("given holds an infinite value; use NaN where it is free.")
    path = namespace(path).broadcast_to(path, fit._batch + shape)
    if fit.boxcox is not None and not is_traced(path, fit.boxcox):
        bent = np.expand_dims(np.asarray(fit.boxcox) != 1, len(fit._batch))
        if np.any((np.asarray(path) <= 0) & bent):
            raise ValueError("given must be positive under a Box-Cox transformation.")
    return path


def conditional(fit: Solution, exog: Array, given: Array) -> tuple[Array, Array]:
    """The mean and covariance of each next row, given all known cells of the path.

    That is the smoother over those rows, begun from the fit's last state. A later
    value therefore moves the earlier rows too.
    """
    root = semidefinite_root(fit.state.cov)
    model = dataclasses.replace(
        following(fit, exog),
        a0=fit.state.mean,
        # Rounding can leave the last covariance just short of semidefinite.
        P0=matmul(root, root.T),
        A0=semidefinite_root(fit.state.diffuse),
        diffuse=False,
    )
    effect = fit.layout.regression(jnp.asarray(fit.coef), exog)
    smoothed, _ = run_smoother(model, given - effect, False)
    keep = ~jnp.isnan(given) & ~jnp.isnan(smoothed.values)
    return jnp.where(keep, given, smoothed.values + effect), jnp.asarray(smoothed.cov)
