"""Fits of host data that search in float32, and report in float64.

Rounding a level of 1e7 to float32 would leave nothing of unit noise. So the data are
centred and scaled first, as far as the model is indifferent to that. The estimates are
then carried back, and one pass of the filter over the data as they were gives the
likelihood and the final state.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.device import host_device
from .._core.linalg import matmul, put, sandwich
from .._core.precision import as_array, precision
from .._core.status import Status
from .._core.types import Ragged
from ..fitting.inputs import one_series, regressors_for
from ..fitting.plan import FitOptions, check_start, make_plan
from ..fitting.solution import Solution
from ..fitting.units import Units
from ..models.base import Model
from ..models.layout import Layout
from ..runtime import driver
from ..runtime.chunks import Batch
from ..runtime.compilation import run_program
from .average import Selection
from .fit import Fit
from .selection import Selections

# A fit has stalled if rounding the data has moved its log-likelihood by this much.
_MOVED = 1.0


def fit(model: Model, y: object, exog: object, options: FitOptions) -> Fit:
    """`driver.fit` with its search in float32."""
    y = np.asarray(one_series(y, instead="fit_batch"))
    exog = np.asarray(regressors_for(exog, len(y)))

    def run(ys: Ragged, exog: Ragged, options: FitOptions) -> Solution:
        start = None if options.start is None else np.asarray(options.start)[0]
        one = driver.fit(model, ys[0], exog[0], options._replace(start=start))
        batch = jax.tree.map(lambda x: np.asarray(x)[None], one)
        return dataclasses.replace(batch, routes=one.routes)

    return _narrowly(run, model, Batch(y[None], exog[None]), options)[0]


def fit_batch(
    model: Model, ys: object, exog: object, options: FitOptions, *placement: Any
) -> Fit:
    """`driver.fit_batch` with its searches in float32."""

    def run(ys: Ragged, exog: Ragged, options: FitOptions) -> Solution:
        return driver.fit_batch(model, ys, exog, options, *placement)

    return _narrowly(run, model, Batch.of(ys, exog), options)


def filtered(fit: Selection, y: Any, exog: Any) -> Selection:
    """A selection in the data's units, with its likelihoods and states in float64."""
    with jax.default_device(host_device()):
        return _with_table(fit.apply(y, exog), fit)


def filtered_each(fits: Selections, ys: Any, exog: Any) -> tuple[Selection, ...]:
    """The same for each of a batch."""
    with jax.default_device(host_device()):
        return tuple(map(_with_table, fits.apply(ys, exog).fits, fits.fits))


def _with_table(new: Selection, old: Selection) -> Selection:
    loglik = np.where(np.isnan(np.asarray(old.loglik)), np.nan, new.loglik)[()]
    kept = {x: getattr(old, x) for x in ("candidates", "routes", "status", "nobs")}
    return dataclasses.replace(new, loglik=loglik, **kept)


def _narrowly(
    run: Callable[[Ragged, Ragged, FitOptions], Solution],
    model: Model,
    batch: Batch,
    options: FitOptions,
) -> Fit:
    """`run` on a batch in standard units, as a fit in those of the data."""
    (ys, exog, *_), shape = batch, (batch.row, batch.regressors)
    with jax.default_device(host_device()), precision(()) as call:
        plan = make_plan(model, *shape, int(batch.lengths.max()), call.dtype, options)
    layout, start = plan.layout, options.start
    priced = layout.prior is not None and layout.prior.kind != "weak"
    centres = not priced and (_by_mean(layout) or _ignores_level(layout))
    scales = not priced and layout.rescales and not layout.fixed_values.any()
    own = Units.of(ys, centres or (layout.recentres and not priced), scales)
    linear = not layout.model.varying_inputs
    in_the_mean = linear and layout.model.input_lags is None
    others = Units.of(exog, centres and in_the_mean, scales and linear)
    if start is not None:
        start = check_start(plan, as_array(start, "start"), (len(ys),))
        start, *_ = _converted(
            layout, np.asarray(start), None, own.inverse, others.inverse
        )
    options = options._replace(start=start, narrow=True)
    narrow = run(own.standardized(ys), others.standardized(exog), options)
    wide = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, narrow)
    coef, cov, process = _converted(layout, wide.coef, wide.coef_cov, own, others)
    fit = Fit(**vars(wide) | {"coef": coef, "coef_cov": cov, "params": process})
    with jax.default_device(host_device()):
        fit = fit.apply(ys, exog if layout.regressors else None)

    counts = own.counts - (own.counts.sum(1) - fit.nobs)[:, None] / layout.k
    expected = wide.loglik - np.sum(counts * np.log(own.scale), 1)
    moved = fit.converged & ~(np.abs(fit.loglik - expected) < _MOVED)
    return dataclasses.replace(
        fit,
        loglik=np.where(np.isnan(wide.loglik), np.nan, fit.loglik),
        status=np.where(moved, np.int32(Status.STALLED), wide.status),
        nobs=wide.nobs,
        routes=narrow.routes,
    )


def _by_mean(layout: Layout) -> bool:
    """Whether a free mean takes up the level of the data."""
    has_mean = bool(layout.blocks.get("mean")) and layout.is_free("mean")
    return has_mean and not (layout.unit_roots or layout.model.defines("shifted"))


def _ignores_level(layout: Layout) -> bool:
    """Whether differencing or a diffuse level removes it."""
    diffuse = bool(layout.unit_roots) and not layout.model.presample
    return bool(layout.differences) or diffuse


def _converted(
    layout: Layout, coef: np.ndarray, cov: np.ndarray | None, own: Units, others: Units
) -> tuple:
    """A batch's coefficients and covariances in these units, and its processes."""
    with jax.default_device(host_device()), precision(coef) as call:
        inputs = call.cast((coef, cov, own[:2], others[:2]))
        return call.result(run_program(_convert_all, layout, *inputs))


def _convert_all(layout: Layout, *inputs: PyTree) -> tuple:
    return jax.vmap(functools.partial(_convert, layout))(*inputs)


def _convert(
    layout: Layout, coef: Array, cov: Array | None, own: tuple, others: tuple
) -> tuple:
    (level, scale), (x_level, x_scale), part = own, others, layout.parts["exog"]

    def convert(coef: Array) -> Array:
        coef *= layout.units(scale)
        shift = level
        if layout.regressors and not layout.model.varying_inputs:
            effects = coef[part].reshape(-1, layout.regressors, layout.k)
            effects /= x_scale[None, :, None]
            coef = put(coef, effects.ravel(), part.start)
            shift -= matmul(x_level[None], effects[0])[0]
        if _by_mean(layout):
            mean = layout.parts["mean"]
            coef = put(coef, coef[mean] + shift, mean.start)
        return layout.shifted(coef, level)

    if cov is not None:
        known = jnp.where(jnp.isnan(cov), 0, cov)
        cov = jnp.where(jnp.isnan(cov), cov, sandwich(jax.jacfwd(convert)(coef), known))
    coef = jnp.where(layout.free | jnp.isnan(coef), convert(coef), layout.fixed_values)
    return coef, cov, layout.process(coef)
