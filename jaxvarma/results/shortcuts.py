"""Forecasts, residuals and smoothing of ARMA fits, with no program for each model.

The state-space form of `to_state_space` is written down here in NumPy, where orders and
differences are only numbers. A forecast then needs no program at all. The filter and
the smoother get the form with states and starting levels that are always zero added,
and so come in three sizes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..filters.prediction import PredictionErrors, prediction_errors
from ..filters.smoother import Smoothed, smooth
from ..fitting.solution import Solution
from ..models.arma.layout import ArmaLayout
from ..process.conversion import as_state_space
from ..process.params import Params
from ..process.statespace import StateSpace
from ..runtime.compilation import run_program
from ..runtime.general import LENGTHS, with_rows
from . import postestimation

# The blocks of the state and the starting levels that there is room for: in a model
# with no season, in most seasonal ones, and in nearly all the rest.
_SIZES = (8, 2), (32, 14), (64, 26)
# Several variables take the first size, and only up to this many.
_VARIABLES = 4
# A larger batch is filtered sooner by a program of its own than one series at a time.
_FEW_SERIES = 32


class _Form(NamedTuple):
    """The process of a fit or of a batch, with matrices even for one variable."""

    ar: Float[np.ndarray, "*b p k k"]
    ma: Float[np.ndarray, "*b q k k"]
    cov: Float[np.ndarray, "*b k k"]
    mean: Float[np.ndarray, "*b k 1"]
    differences: tuple[int, ...]

    @classmethod
    def of(cls, fit: Solution) -> "_Form":
        params, k, batch = fit.params, fit.layout.k, np.shape(fit.status)
        ar, ma = (
            x.reshape(*batch, x.shape[len(batch)], k, k) for x in (params.ar, params.ma)
        )
        cov, mean = params.cov.reshape(*batch, k, k), params.mean.reshape(*batch, k, 1)
        return cls(ar, ma, cov, mean, params.differences)

    @property
    def blocks(self) -> int:
        return max(self.ar.shape[-3] + sum(self.differences), self.ma.shape[-3] + 1)

    def autoregression(self, blocks: int) -> Float[np.ndarray, "*b m k"]:
        """The first block column of T: the AR coefficients with the unit roots."""
        k = self.cov.shape[-1]
        polynomial = _polynomial(-self.ar, blocks + 1)
        for lag in self.differences:
            polynomial[..., lag * k :, :] -= polynomial[..., : -lag * k, :].copy()
        return -polynomial[..., k:, :]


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
    """With G = Z Tʲ, row j has mean G a and covariance G P G' from the last state.

    Each row between adds G c, by which the trend grows, and a shock's G R Q R' G'.
    """
    if np.any(np.abs(fit.state.diffuse) > 0):
        return None
    form, row, k = _Form.of(fit), fit.layout.row, fit.layout.k
    column, R = form.autoregression(form.blocks), _polynomial(form.ma, form.blocks)
    c = (column + _polynomial(-form.ar, form.blocks + 1)[..., k:, :]) @ form.mean
    a, P = fit.state.mean[..., None], fit.state.cov
    G = _polynomial(form.ma[..., :0, :, :], form.blocks).mT
    trend, noise, means, covs = form.mean, np.zeros_like(form.cov), [], []
    for _ in range(exog.shape[-2]):
        means.append(G @ a + trend)
        covs.append(G @ P @ G.mT + noise)
        response = G @ R
        trend, noise = trend + G @ c, noise + response @ form.cov @ response.mT
        G = np.concatenate([G @ column, G[..., :-k]], -1)
    mean, cov, shape = np.stack(means, -3), np.stack(covs, -3), exog.shape[:-1]
    mean = mean.reshape(*shape, *row) + _regression(fit, exog)
    return mean, ((cov + cov.mT) / 2).reshape(*shape, *row, *row)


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
    n, blocks, d = exog.shape[-2], _Form.of(fit).blocks, sum(layout.differences)
    sizes = _SIZES if layout.k == 1 else _SIZES[: layout.k <= _VARIABLES]
    size = next((x for x in sizes if blocks <= x[0] and d <= x[1]), None)
    length = next((x for x in LENGTHS if n <= x), None)
    flawed = np.isinf(y).any() or not np.isfinite(exog).all()
    if flawed or not (size and length and 0 < fit.status.size <= _FEW_SERIES):
        return None

    def one(fit: Solution, y: np.ndarray, exog: np.ndarray) -> Any:
        form = _Form.of(fit)
        level = _regression(fit, exog) + _trend(form, n).reshape(y.shape)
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


def _enlarged(form: _Form, blocks: int, levels: int) -> tuple[Params, Any, Any]:
    """The differences' process, and the levels' T and A0, at this size."""
    k, dtype = len(form.cov), form.cov.dtype
    ar, ma = with_rows(form.ar, blocks, 0), with_rows(form.ma, blocks - 1, 0)
    T = np.eye(blocks * k, k=k, dtype=dtype)
    T[:, :k] = form.autoregression(blocks)
    # A starting level enters the state through a shifted copy of ar(L).
    A0 = np.zeros((blocks * k, levels * k), dtype)
    for j in range(sum(form.differences)):
        A0[j * k :, j * k : (j + 1) * k] = _polynomial(-form.ar, blocks - j)
    return Params(ar, ma, cov=form.cov, mean=np.zeros(k, dtype)), T, A0


def _trend(form: _Form, n: int) -> Float[np.ndarray, "n k"]:
    """The path from levels of zero whose differences are the mean."""
    path = np.tile(form.mean.T, (n, 1))
    path[: sum(form.differences)] = 0
    for lag in form.differences:
        for season in range(lag):
            path[season::lag] = np.cumsum(path[season::lag], 0)
    return path


def _regression(fit: Solution, exog: np.ndarray) -> np.ndarray:
    layout = fit.layout
    shape = *np.shape(fit.status), layout.regressors, layout.k
    effect = exog @ fit.coef[..., layout.parts["exog"]].reshape(shape)
    return effect.reshape(*exog.shape[:-1], *layout.row)


def _polynomial(lags: Float[np.ndarray, "*b p k k"], blocks: int) -> np.ndarray:
    """(I; lags; 0) as one column of this many blocks."""
    *batch, p, k, _ = lags.shape
    column = np.zeros((*batch, blocks, k, k), lags.dtype)
    column[..., 0, :, :] = np.eye(k)
    column[..., 1 : p + 1, :, :] = lags[..., : blocks - 1, :, :]
    return column.reshape(*batch, blocks * k, k)


_SHORTCUTS: dict[Callable, Callable] = {
    postestimation.forecast: _forecast,
    postestimation.one_step: _one_step,
    postestimation.smooth: _smooth,
}
