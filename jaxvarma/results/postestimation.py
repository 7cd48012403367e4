"""What a single fit says about data. `Fit` checks the inputs and maps these."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.status import Status
from ..filters import smoother
from ..filters.advance import advance_filter
from ..filters.forecast import continuation, predict, run_filter
from ..filters.prediction import PredictionErrors, prediction_errors
from ..fitting.solution import Solution
from ..models.layout import shift
from ..process.simulate import simulate_from
from ..process.timing import time_window


def forecast(fit: Solution, exog: Array) -> tuple[Array, Array]:
    """The mean and covariance of the next rows, as many as `exog` has."""
    # A failed fit's state makes its forecast NaN; keep that out of exog's derivative.
    effect = fit.layout.regression(jnp.where(jnp.isnan(fit.coef), 0, fit.coef), exog)
    return predict(fit.params, fit.state, fit.rows, effect)


def simulate(fit: Solution, exog: Array, keys: Array) -> Float[Array, "paths h *k"]:
    """A path of the next rows for each key."""
    effect, h = fit.layout.regression(fit.coef, exog), len(exog)
    model = continuation(fit.params, fit.rows, h)

    def path(key: Array) -> Array:
        return effect + simulate_from(key, model, fit.state, h).reshape(effect.shape)

    return jax.vmap(path)(keys)


def update(fit: Solution, y: Array, exog: Array) -> Solution:
    """The fit after the rows of y."""
    errors, status = _errors(fit, y, exog)
    model = continuation(fit.params, fit.rows, len(y))
    loglik, count, state = advance_filter(model, errors, fit.state)
    state = fit.layout.with_inputs(state, fit.coef, _known(exog), len(y))
    nobs = fit.nobs + count.astype(jnp.int32)
    return _moved(fit, status, fit.loglik + loglik, nobs, state, fit.rows + len(y))


def apply(fit: Solution, y: Array, exog: Array, rows: Array, gaps: bool) -> Solution:
    """The fit as it would be had its coefficients come from the first rows of y."""
    y, exog, first = fit.layout.aligned(y, exog)
    errors, status = _errors(fit, y, exog)
    loglik, count, state = run_filter(fit.params, errors, rows - first, gaps)
    state = fit.layout.with_inputs(state, fit.coef, _known(exog), rows - first)
    return _moved(fit, status, loglik, count.astype(jnp.int32), state, rows)


def smooth(fit: Solution, y: Array, exog: Array, states: bool) -> smoother.Smoothed:
    """The smoother's results, with the regressors' effect back in the values."""
    later, exog, first = fit.layout.aligned(y, exog)
    errors, status = _errors(fit, later, exog)
    result = smoother.smooth(time_window(fit.params, 0, len(y)), errors, states=states)
    filled = result.values + fit.layout.regression(fit.coef, exog)
    result, filled = _shifted(first, (result, filled))
    result = result._replace(values=jnp.where(jnp.isnan(y), filled, y))
    return _if_usable(status, result)


def one_step(fit: Solution, y: Array, exog: Array) -> PredictionErrors:
    """The one-step errors, with the regressors' effect back in the predictions."""
    y, exog, first = fit.layout.aligned(y, exog)
    errors, status = _errors(fit, y, exog)
    result = prediction_errors(time_window(fit.params, 0, len(y)), errors)
    predictions = result.predictions + fit.layout.regression(fit.coef, exog)
    return _if_usable(status, _shifted(first, result._replace(predictions=predictions)))


def _errors(fit: Solution, y: Array, exog: Array) -> tuple[Array, Array]:
    """y less its regression, and the fit's status unless the data are flawed."""
    seen = ~jnp.isnan(y).reshape(len(y), -1).all(1)
    known = jnp.isfinite(exog).all(1)
    errors = y - fit.layout.regression(fit.coef, _known(exog))
    lacking = jnp.any(seen & ~known)
    status = jnp.where(lacking, jnp.int32(Status.BAD_REGRESSOR), fit.status)
    return errors, jnp.where(jnp.isinf(y).any(), jnp.int32(Status.NON_FINITE), status)


def _shifted(first: Array | int, tree: Any) -> Any:
    """Results on aligned data, back in the rows of the data."""
    return jax.tree.map(lambda x: shift(x, first, jnp.nan), tree)


def _known(exog: Array) -> Array:
    return jnp.where(jnp.isfinite(exog), exog, 0)


def _if_usable(status: Array, tree: Any) -> Any:
    return jax.tree.map(
        lambda x: jnp.where(status <= Status.DEGENERATE, x, jnp.nan), tree
    )


def _moved(
    fit: Solution, status: Array, loglik: Array, nobs: Array, state: Any, rows: Array
) -> Solution:
    loglik, state = _if_usable(status, (loglik, state))
    return dataclasses.replace(
        fit, loglik=loglik, nobs=nobs, status=status, state=state, rows=rows
    )
