"""jaxvarma's side of the comparison."""

import time
from typing import NamedTuple

import jax
import numpy as np

import jaxvarma as jv

from .dense import Estimate
from .machine import best_seconds


class Run(NamedTuple):
    estimates: list[Estimate]
    reported: np.ndarray
    converged: np.ndarray
    compile_seconds: float
    # Seconds per series on the first m series, by m.
    each: dict[int, float]


def model(workload):
    p, d, q = workload.order
    if workload.k > 1:
        return jv.VARMA(p, q)
    if any(workload.seasonal):
        return jv.ARIMA(p, d, q, seasonal=workload.seasonal)
    return jv.ARIMA(p, d, q)


def estimates(fits):
    """A batch's estimates one by one, in float64."""
    params = fits.params
    fields = (params.ar, params.ma, params.cov, params.mean)
    fields = (np.asarray(field, np.float64) for field in fields)
    return [Estimate(*row) for row in zip(*fields, strict=True)]


def run(workload, ys, starts=None, repeats=3, prefixes=()):
    """Time `fit_batch` on all the series, and on each prefix that a slow peer got."""

    def fitter(series):
        batch = series if workload.m3 else np.stack(series)
        return lambda: jax.block_until_ready(
            jv.fit_batch(model(workload), batch, starts=starts)
        )

    fit = fitter(ys)
    start = time.perf_counter()
    fits = fit()
    first = time.perf_counter() - start
    best = best_seconds(fit, repeats)
    each = {len(ys): best / len(ys)}
    for m in set(prefixes) - {len(ys)}:
        # The prefix is repeated, so that the series change and the batch size does not.
        copies = len(ys) // m
        fit = fitter(ys[:m] * copies)
        fit()
        each[m] = best_seconds(fit, repeats) / (m * copies)
    loglik, converged = np.asarray(fits.loglik), np.asarray(fits.converged)
    return Run(estimates(fits), loglik, converged, max(first - best, 0.0), each)
