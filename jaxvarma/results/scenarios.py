"""Forecasts of which a part is given."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import is_traced
from .._core.linalg import matmul
from ..filters.forecast import continuation
from ..filters.smoother import run_smoother
from ..fitting.solution import Solution
from ..process.semidefinite import semidefinite_root
from . import inputs
from .mapping import map_fit


def forecast(fit: Any, h: int, exog: Any, given: Any) -> tuple[Any, Any]:
    """The mean and covariance of the next h rows, on the model's scale."""
    return map_fit(_conditional, fit, exog, fit._modelled(_read_path(fit, given, h)))


def _read_path(fit: Solution, given: Any, h: int) -> Any:
    """The given values for each series, of shape (*batch, h, *row) with NaN if free."""
    path, shape = inputs.future_path(fit.labels, given, h), (h, *fit.layout.row)
    if path.shape not in (shape, fit._batch + shape):
        each = f", or {fit._batch + shape} for each series its own" * bool(fit._batch)
        raise ValueError(
            f"given must have shape {shape}{each}, with NaN where the future is free; "
            f"got {path.shape}."
        )
    if not is_traced(path) and np.isinf(path).any():
        raise ValueError("given holds an infinite value; use NaN where it is free.")
    if fit.boxcox is not None and not is_traced(path) and np.any(path <= 0):
        raise ValueError("given must be positive under a Box-Cox transformation.")
    return path.__array_namespace__().broadcast_to(path, fit._batch + shape)


def _conditional(fit: Solution, exog: Array, given: Array) -> tuple[Array, Array]:
    """The mean and covariance of each next row, given all known cells of the path.

    That is the smoother over those rows, begun from the fit's last state. A later
    value therefore moves the earlier rows too.
    """
    root = semidefinite_root(fit.state.cov)
    model = dataclasses.replace(
        continuation(fit.params, fit.rows, len(exog)),
        a0=fit.state.mean,
        # Rounding can leave the last covariance just short of semidefinite.
        P0=matmul(root, root.T),
        A0=semidefinite_root(fit.state.diffuse),
        diffuse=False,
    )
    effect = fit.layout.regression(fit.coef, exog)
    smoothed, _ = run_smoother(model, given - effect, False)
    keep = ~jnp.isnan(given) & ~jnp.isnan(smoothed.values)
    return jnp.where(keep, given, smoothed.values + effect), smoothed.cov
