"""Forecasts from the final state of a filter."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import matvec
from ..process.conversion import as_state_space
from ..process.params import FilterState, Params, dimension, mean_rows, to_arma
from ..process.statespace import Process, StateSpace
from ..process.stationary import stack_blocks
from ..process.system import initial_state
from ..process.timing import time_window
from . import advance, autoregression


def run_filter(
    process: Process, y: Array, rows: Array, gaps: bool
) -> tuple[Float[Array, ""], Float[Array, ""], FilterState]:
    """The exact log-likelihood, its count of values, and the state after `rows`."""
    process = time_window(process, 0, len(y))
    if isinstance(process, StateSpace):
        return advance.advance_filter(process, y, initial_state(process), rows)
    y = y.reshape(len(y), dimension(process))
    terms, state = autoregression.final_state(process, y, rows, gaps)
    return terms.loglik, terms.count, state


def continuation(process: Process, time: Array, h: int) -> StateSpace:
    """The model of h rows from `time`, for a state that `run_filter` left.

    That state includes a differenced process's trend, which therefore grows by the
    term c of the state equation: Φ(L) Δ(L) y = Φ(L) mean + Θ(L) e.
    """
    process = time_window(process, time, h)
    model = as_state_space(process, h)
    if not (isinstance(process, Params) and process.differences):
        return model
    k, mean = dimension(process), mean_rows(process, h)
    unit_roots = model.T[:, :k] - stack_blocks(to_arma(process).ar, len(model.T) // k)
    return dataclasses.replace(model, d=mean, c=matvec(unit_roots, mean))


def predict(
    process: Process, state: FilterState, time: Array, effect: Float[Array, " h *k"]
) -> tuple[Float[Array, " h *k"], Array]:
    """The mean and covariance of as many rows as the regressors' `effect` has."""
    h, *row = effect.shape
    mean, cov = advance.predict(continuation(process, time, h), state, h)
    mean, cov = jnp.reshape(mean, effect.shape), jnp.reshape(cov, (h, *row, *row))
    return mean + effect, cov
