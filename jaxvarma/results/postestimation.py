"""What a single fit says about data. `Fit` checks the inputs and maps these.

`forecast`, `one_step`, `smooth` and `deletions` also take a fit of a `Params` in NumPy
arrays. They then leave to JAX only the filter, which they call through `run`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.care import SEARCH, Care, largest_ratio
from .._core.lanes import rarely
from .._core.precision import Tree
from .._core.status import Status
from .._core.types import AnyArray, SameArray, namespace
from ..filters.calls import analyze
from ..filters.forecast import advance_filter, advance_on_host, continuation, predict
from ..filters.prediction import PredictionErrors, run_errors
from ..filters.smoother import Smoothed, check_smoother, run_deletions, run_smoother
from ..fitting.solution import Solution
from ..likelihood.report import run_filter
from ..models.layout import shift
from ..process.params import FilterState, Params
from ..process.simulate import simulate_from
from ..process.statespace import StateSpace


def forecast(fit: Solution, exog: Array) -> tuple[Array, Array]:
    """The mean and covariance of the next rows, as many as `exog` has."""
    # A failed fit's state makes its forecast NaN; keep that out of exog's derivative.
    effect = fit.layout.regression(_known(fit.coef), exog)
    if fit.layout.model.varying_inputs:
        return predict(
            fit.layout.along(fit.params, fit.rows, exog), fit.state, 0, effect
        )
    return predict(fit.params, fit.state, fit.rows, effect)


def simulate(fit: Solution, exog: Array, keys: Array) -> Float[Array, "paths h *k"]:
    """A path of the next rows for each key."""
    effect, h = fit.layout.regression(fit.coef, exog), len(exog)
    model = following(fit, exog)

    def path(key: Array) -> Array:
        return effect + simulate_from(key, model, fit.state, h).reshape(effect.shape)

    return jax.vmap(path)(keys)


def update(fit: Solution, y: Array, exog: Array, rows: Array) -> Solution:
    """The fit after the first `rows` rows of y. The others must be missing."""
    errors, status = _errors(fit, y, exog)
    model = following(fit, _known(exog))
    loglik, count, state, _ = advance_filter(model, errors, fit.state, rows)
    moved = fit.layout.with_inputs(state, fit.coef, _known(exog), rows)
    state = jax.tree.map(functools.partial(jnp.where, rows > 0), moved, fit.state)
    nobs = fit.nobs + count.astype(jnp.int32)
    return _moved(fit, status, fit.loglik + loglik, nobs, state, fit.rows + rows)


def update_on_host(fit: Solution, y: Any, exog: Any, rows: Any) -> Solution:
    """The same in NumPy, for a batch that `advance_on_host` takes."""
    assert isinstance(fit.params, Params)
    errors, status = _errors(fit, y, exog)
    errors = errors.reshape(*exog.shape[:2], fit.layout.k)
    loglik, state = advance_on_host(fit.params, fit.state, np.asarray(errors), rows)
    nobs = fit.nobs + np.sum(~np.isnan(y).reshape(len(y), -1), 1, np.int32)
    return _moved(fit, status, fit.loglik + loglik, nobs, state, fit.rows + rows)


def apply(
    fit: Solution, y: Array, exog: Array, rows: Array, gaps: bool, care: Care
) -> Solution:
    """The fit as it would be had its coefficients come from the first rows of y."""
    y, exog, first = fit.layout.aligned(y, exog)
    errors, status = _errors(fit, y, exog)
    process = fit.layout.along(fit.params, 0, _known(exog))
    run = functools.partial(run_filter, process, errors, rows - first, gaps)
    filtered = run(care == "always")
    lost = filtered.ratio > largest_ratio(y.dtype, SEARCH)
    # With one root, the start's variance is a quotient and costs no digits.
    lost &= not isinstance(process, Params) or process.ar.size > 1
    if care == "branch":
        filtered = rarely(lost, lambda: run(True), filtered)
    loglik, count, state, _ = filtered
    loglik = jnp.where(lost & (care == "check"), jnp.nan, loglik)
    state = fit.layout.with_inputs(state, fit.coef, _known(exog), rows - first)
    return _moved(fit, status, loglik, count.astype(jnp.int32), state, rows)


def smooth(
    fit: Solution,
    y: Array,
    exog: Array,
    states: bool,
    care: Care = "never",
    run: Callable[..., Smoothed] = analyze,
) -> Smoothed:
    """The smoother's results, with the regressors' effect back in the values."""
    later, exog, first = fit.layout.aligned(y, exog)
    errors, status = _errors(fit, later, exog)
    process, xp = fit.layout.along(fit.params, 0, _known(exog)), namespace(y)
    check_smoother(process, errors, len(y), states)
    arma = isinstance(process, Params)
    result = run(run_smoother, process, errors, states, arma, care=care)
    filled = result.values + fit.layout.regression(fit.coef, exog)
    result, filled = _shifted(first, (result, filled))
    result = result._replace(values=xp.where(xp.isnan(y), filled, y))
    return _if_usable(status, result)


def one_step(
    fit: Solution,
    y: Array,
    exog: Array,
    care: Care = "never",
    run: Callable[..., PredictionErrors] = analyze,
) -> PredictionErrors:
    """The one-step errors, with the regressors' effect back in the predictions."""
    y, exog, first = fit.layout.aligned(y, exog)
    errors, status = _errors(fit, y, exog)
    result = run(
        run_errors, fit.layout.along(fit.params, 0, _known(exog)), errors, care=care
    )
    predictions = result.predictions + fit.layout.regression(fit.coef, exog)
    return _if_usable(status, _shifted(first, result._replace(predictions=predictions)))


def deletions(
    fit: Solution,
    y: Array,
    exog: Array,
    care: Care = "never",
    run: Callable[..., Array] = analyze,
) -> Array:
    """Each value less its mean given all the others, in standard deviations."""
    y, exog, first = fit.layout.aligned(y, exog)
    errors, status = _errors(fit, y, exog)
    process = fit.layout.along(fit.params, 0, _known(exog))
    z = run(run_deletions, process, errors, care=care)
    return _if_usable(status, _shifted(first, z))


def following(fit: Solution, exog: AnyArray) -> StateSpace:
    """The model of the rows after the data, as many as `exog` has."""
    return continuation(fit.layout.along(fit.params, fit.rows, exog), 0, len(exog))


def _errors(fit: Solution, y: Array, exog: Array) -> tuple[Array, Array]:
    """y less its regression, and the data status if it is bad, or else the fit's."""
    xp = namespace(y)
    cells = y.reshape(*exog.shape[:-1], fit.layout.k)
    unknown = ~xp.isnan(cells).all(-1) & ~xp.isfinite(exog).all(-1)
    errors = y - fit.layout.regression(fit.coef, _known(exog))
    status = xp.where(unknown.any(-1), xp.int32(Status.BAD_REGRESSOR), fit.status)
    infinite = xp.isinf(cells).any((-2, -1))
    return errors, xp.where(infinite, xp.int32(Status.NON_FINITE), status)


def _shifted(first: Array | int, tree: Tree) -> Tree:
    """Results on aligned data, back in the rows of the data."""
    return jax.tree.map(lambda x: shift(x, first, jnp.nan), tree)


def _known(x: SameArray) -> SameArray:
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0)


def _if_usable(status: Array, tree: Tree) -> Tree:
    xp, usable = namespace(status), status <= Status.DEGENERATE

    def masked(x: Array) -> Array:
        own = usable.reshape(usable.shape + (1,) * (x.ndim - usable.ndim))
        return xp.where(own, x, xp.nan)

    return jax.tree.map(masked, tree)


def _moved(
    fit: Solution,
    status: Array,
    loglik: AnyArray,
    nobs: AnyArray,
    state: FilterState,
    rows: AnyArray,
) -> Solution:
    loglik, state = _if_usable(status, (loglik, state))
    return dataclasses.replace(
        fit, loglik=loglik, nobs=nobs, status=status, state=state, rows=rows
    )
