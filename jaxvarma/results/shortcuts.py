"""Forecasts, residuals and smoothing of ARMA fits, with no program for each model.

A forecast is NumPy. The filter and the smoother get the model's state-space form with
states and starting levels that are always zero added, and so come in three sizes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..filters.prediction import PredictionErrors, prediction_errors
from ..filters.smoother import Smoothed, smooth
from ..fitting.solution import Solution
from ..models.arma.layout import ArmaLayout
from ..process.companion_form import CompanionForm
from ..process.conversion import as_state_space
from ..process.params import Params
from ..process.statespace import StateSpace
from ..runtime.compilation import run_program
from ..runtime.general import LENGTHS, with_rows
from . import postestimation

# The blocks of the state and the starting levels that there is room for: in a model
# with no long season, in most monthly ones, and in nearly all the rest.
_SIZES = (8, 5), (32, 14), (64, 26)
# The same for several variables, and the most of those.
_VECTOR_SIZES, _VARIABLES = ((6, 2),), 4
# A larger batch is filtered sooner by a program of its own than one series at a time.
_FEW_SERIES = 32


def attempt(function: Callable, fit: Solution, arrays: tuple, options: dict) -> Any:
    """The function's result in NumPy arrays, or None if no shortcut leads to it."""
    if type(fit.layout) is not ArmaLayout or function not in _SHORTCUTS:
        return None
    fit, arrays = jax.tree.map(np.asarray, (fit, arrays))
    if fit.coef.dtype != arrays[0].dtype:
        return None
    # A failed fit holds NaN, and so will its results.
    with np.errstate(all="ignore"):
        return _SHORTCUTS[function](fit, *arrays, **options)


def _forecast(fit: Solution, exog: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    if np.any(np.abs(fit.state.diffuse) > 0):
        return None
    form, row = CompanionForm.of(fit.params, np.shape(fit.status)), fit.layout.row
    (mean, cov), shape = form.predict(fit.state, exog.shape[-2]), exog.shape[:-1]
    return mean.reshape(shape + row) + _regression(fit, exog), cov.reshape(
        shape + row * 2
    )


def _one_step(fit: Solution, y: np.ndarray, exog: np.ndarray) -> Any:
    def finish(result: PredictionErrors, level: np.ndarray, *_: Any) -> Any:
        return result._replace(predictions=result.predictions + level)

    return _filtered(None, finish, fit, y, exog)


def _smooth(fit: Solution, y: np.ndarray, exog: np.ndarray, states: bool) -> Any:
    def finish(result: Smoothed, level: np.ndarray, y: np.ndarray, m: int) -> Any:
        return Smoothed(
            np.where(np.isnan(y), result.values + level, y),
            result.variances,
            result.cov,
            result.shocks.reshape(y.shape),
            result.shock_cov.reshape(result.cov.shape),
            result.states[:, :m].copy() if states else None,
            result.state_cov[:, :m, :m].copy() if states else None,
        )

    return _filtered(states, finish, fit, y, exog)


def _filtered(
    states: bool | None, finish: Callable, fit: Solution, y: Any, exog: Any
) -> Any:
    """`_run` on each series less its level, which `finish` puts back."""
    layout, batch = fit.layout, np.shape(fit.status)
    n, d = exog.shape[-2], sum(layout.differences)
    blocks = CompanionForm.of(fit.params, batch).blocks
    sizes = _SIZES if layout.k == 1 else _VECTOR_SIZES * (layout.k <= _VARIABLES)
    size = next((x for x in sizes if blocks <= x[0] and d <= x[1]), None)
    length = next((x for x in LENGTHS if n <= x), None)
    flawed = np.isinf(y).any() or not np.isfinite(exog).all()
    if flawed or not (size and length and 0 < fit.status.size <= _FEW_SERIES):
        return None

    def one(fit: Solution, y: np.ndarray, exog: np.ndarray) -> Any:
        form = CompanionForm.of(fit.params)
        level = _regression(fit, exog) + form.trend(n).reshape(y.shape)
        data = with_rows(y - level, length)
        result = run_program(_run, states, *_enlarged(form, *size), data)
        result = jax.tree.map(lambda x: np.asarray(x)[:n].copy(), result)
        result = finish(result, level, y, blocks * layout.k)
        usable = np.isfinite(fit.coef).all()
        return result if usable else jax.tree.map(lambda x: x * np.nan, result)

    results = [
        one(*jax.tree.map(lambda x, i=i: x[(*i, ...)], (fit, y, exog)))
        for i in np.ndindex(batch)
    ]
    return jax.tree.map(lambda *x: np.reshape(x, batch + x[0].shape), *results)


def _run(states: bool | None, params: Params, T: Array, A0: Array, y: Array) -> Any:
    """The one-step errors if `states` is None, or else the smoother's results."""
    stationary = as_state_space(params, None)
    Z, R, Q, P0 = stationary.Z, stationary.R, stationary.Q, stationary.P0
    model = StateSpace(Z=Z, T=T, R=R, Q=Q, P0=P0, A0=A0)
    if states is None:
        return prediction_errors(model, y)
    # A `StateSpace` gives the shock that follows each row, so begin a row earlier.
    y = jnp.concatenate([jnp.full_like(y[:1], jnp.nan), y])
    result = smooth(model, y, states=states)._replace(noise=None, noise_cov=None)
    shocks, shock_cov = result.shocks[:-1], result.shock_cov[:-1]
    result = jax.tree.map(lambda x: x[1:], result)
    return result._replace(shocks=shocks, shock_cov=shock_cov)


def _enlarged(form: CompanionForm, blocks: int, levels: int) -> tuple[Params, Any, Any]:
    """The differences' process, and the levels' T and A0, at this size."""
    ar, ma = with_rows(form.ar, blocks, 0), with_rows(form.ma, blocks - 1, 0)
    params = Params(ar, ma, cov=form.cov, mean=np.zeros_like(form.cov[0]))
    return params, form.transition(blocks), form.starting_levels(blocks, levels)


def _regression(fit: Solution, exog: np.ndarray) -> np.ndarray:
    layout = fit.layout
    shape = *np.shape(fit.status), layout.regressors, layout.k
    effect = exog @ fit.coef[..., layout.parts["exog"]].reshape(shape)
    return effect.reshape(*exog.shape[:-1], *layout.row)


_SHORTCUTS: dict[Callable, Callable] = {
    postestimation.forecast: _forecast,
    postestimation.one_step: _one_step,
    postestimation.smooth: _smooth,
}
