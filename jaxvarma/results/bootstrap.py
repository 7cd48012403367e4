"""A fit repeated on resampled series, as one batch."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.checks import check_count, check_key
from .._core.memory import require_values
from .._core.types import BatchData, Regressors
from ..filters.prediction import prediction_errors
from ..filters.resample import draw_errors, rebuild
from ..fitting.plan import FitOptions
from ..fitting.solution import Solution
from ..models.layout import shift
from ..runtime import driver
from .inputs import modelled, read_data
from .mapping import map_fit


def refit(
    fit: Solution, key: Array, y: BatchData, exog: Regressors | None, draws: int
) -> Solution:
    """See `Fit.bootstrap`."""
    shape = *fit._batch, check_count(draws, "draws", 2, "draws")
    data = read_data(fit, y, exog)
    require_values(
        draws * (data.y.size + data.exog.size), f"A bootstrap of {draws:,} draws"
    )
    keys = jax.random.split(check_key(key), shape)
    ys = map_fit(resample, fit, modelled(fit, data.y), data.exog, keys)
    ys, exog = ys.reshape(math.prod(shape), *ys.shape[len(shape) :]), data.exog
    if fit._batch:
        exog = exog.reshape(len(ys) // draws, *exog.shape[-2:]).repeat(draws, axis=0)
    method = fit.method
    options = FitOptions(method.name, presample=method.presample, prior=fit.prior)
    fits = driver.fit_batch(fit.model, ys, exog, options, None, None, None)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), fits)


def resample(fit: Solution, y: Array, exog: Array, keys: Array) -> Array:
    """A series like y for each key, with its gaps, regressors and first rows."""
    y, exog, first = fit.layout.aligned(y, exog)
    known = jnp.where(jnp.isfinite(exog), exog, 0)
    effect = fit.layout.regression(jnp.asarray(fit.coef), known)
    process, errors = fit.layout.along(fit.params, 0, known), y - effect
    z = jnp.reshape(prediction_errors(process, errors).standardized, (len(y), -1))

    def draw(key: Array) -> Array:
        rebuilt = rebuild(process, errors.reshape(z.shape), draw_errors(key, z))
        return shift(effect + rebuilt.reshape(y.shape), first, jnp.nan)

    return jnp.where(jnp.isnan(z).all(), jnp.nan, jax.vmap(draw)(keys))
