"""Other tools, called as their users call them, with estimates in one convention."""

import importlib.metadata
import shutil
import subprocess
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .dense import Estimate


class Run(NamedTuple):
    """One tool's fits of a list of series. A failed fit's estimate is None."""

    estimates: list[Estimate | None]
    reported: list[float]  # The tool's own log-likelihoods.
    seconds: float
    cpu_seconds: float


def _arima_estimate(workload, coef, variance, mean):
    """From coefficients in the order ar, ma, seasonal ar, seasonal ma."""
    (p, _, q), (P, _, Q, period) = workload.order, workload.seasonal
    ar, ma, sar, sma, _ = np.split(np.asarray(coef), np.cumsum([p, q, P, Q]))

    def product(plain, seasonal):
        spread = np.zeros(len(seasonal) * period)
        spread[period - 1 :: period or 1] = seasonal
        return np.convolve(np.r_[1, plain], np.r_[1, spread])[1:]

    mean = 0.0 if workload.differences else mean
    return Estimate(-product(-ar, -sar), product(ma, sma), variance, mean)


def _one_by_one(fit):
    """Time `fit(workload, y) -> (estimate, loglik)` over a list of series."""

    def attempt(workload, y):
        try:
            return fit(workload, y)
        except ImportError:
            raise
        except Exception:  # Each peer has its own ways to fail; all are counted.
            return None, np.nan

    def run(workload, ys):
        # Recording also silences peers that reset the warning filters on import.
        with warnings.catch_warnings(record=True):
            # Imports and lazy set-up stay off the clock.
            attempt(workload, ys[0][:50, :2] if workload.k > 1 else ys[0])
            wall, cpu = time.perf_counter(), time.process_time()
            fits = [attempt(workload, y) for y in ys]
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        return Run([fit[0] for fit in fits], [fit[1] for fit in fits], wall, cpu)

    return run


def _r(workload, ys):
    script = Path(__file__).with_name("arima.R")
    output = subprocess.run(
        ["Rscript", script, *map(str, workload.order + workload.seasonal)],
        input="".join(" ".join(map(repr, y.tolist())) + "\n" for y in ys),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    times, *rows = (line.split() for line in output.splitlines())
    run = Run([None] * len(ys), [np.nan] * len(ys), *map(float, times))
    for i, row in enumerate(rows):
        if row != ["failed"] and "NA" not in row:
            run.reported[i], variance, *coef = map(float, row)
            # What R calls the intercept is the mean.
            run.estimates[i] = _arima_estimate(workload, coef, variance, coef[-1])
    return run


@_one_by_one
def _rustima(workload, y):
    import rustima

    differenced = bool(workload.differences)
    fit = rustima.sarimax_fit(
        y,
        workload.order,
        workload.seasonal,
        trend="n" if differenced else "c",
        simple_differencing=differenced,
        concentrate_scale=True,
    )
    # The first parameter is the recursion's constant, not the mean.
    constant, *coef = [0.0, *fit["params"]] if differenced else fit["params"]
    mean = constant / (1 - sum(coef[: workload.order[0]]))
    return _arima_estimate(workload, coef, fit["scale"], mean), fit["loglike"]


@_one_by_one
def _statsforecast(workload, y):
    from statsforecast.models import ARIMA

    model = ARIMA(
        order=workload.order,
        seasonal_order=workload.seasonal[:3],
        season_length=workload.seasonal[3] or 1,
    )
    fit = model.fit(y).model_
    coef = list(fit["coef"].values())
    # Its variance is corrected for degrees of freedom, which is not held against it.
    return _arima_estimate(workload, coef, None, coef[-1]), fit["loglik"]


@_one_by_one
def _statsmodels(workload, y):
    from statsmodels.tsa.api import ARIMA, VARMAX

    if workload.k == 1:
        fit = ARIMA(y, order=workload.order, seasonal_order=workload.seasonal).fit()
        # ARIMA's "const" is the mean; VARMAX's intercept is the recursion's constant.
        ar, ma = -fit.polynomial_reduced_ar[1:], fit.polynomial_reduced_ma[1:]
        mean = 0.0 if workload.differences else fit.params[0]
        return Estimate(ar, ma, fit.params[-1], mean), fit.llf
    k = y.shape[1]
    fit = VARMAX(y, order=workload.order[::2]).fit(maxiter=1000, disp=False)
    ar, ma = fit.coefficient_matrices_var, fit.coefficient_matrices_vma
    mean = np.linalg.solve(np.eye(k) - ar.sum(axis=0), fit.params[:k])
    return Estimate(ar, ma, fit.filter_results.state_cov[..., 0], mean), fit.llf


@_one_by_one
def _drvarma(workload, y):
    from drvarma._engine import estimate_w

    fit = estimate_w(y, *workload.order[::2], include_mean=True)
    if fit["ifault"]:
        return None, np.nan
    # Its MA part has the Box-Jenkins sign.
    return Estimate(fit["phi"], -fit["theta"], fit["sigma"], fit["mu"]), fit["logelf"]


class Peer(NamedTuple):
    run: Callable[..., Run]
    install: str
    # The numbers of variables it is run on, each with the most series it is given.
    # These divide the default counts, so that timing a prefix compiles nothing new.
    limits: dict[int, int | None]


PEERS = {
    "R": Peer(_r, "apt install r-base-core, or see r-project.org", {1: None}),
    "rustima": Peer(_rustima, "pip install rustima", {1: None}),
    "statsforecast": Peer(
        _statsforecast,
        "python -m venv sf && sf/bin/pip install statsforecast, "
        "then pass --statsforecast sf/bin/python",
        {1: None},
    ),
    "drvarma": Peer(_drvarma, "pip install drvarma", {2: None, 4: 16}),
    "statsmodels": Peer(
        _statsmodels, "pip install statsmodels", {1: None, 2: 25, 4: 2}
    ),
}


def version(name):
    """A peer's version, or None if it is not installed."""
    if name != "R":
        return importlib.metadata.version(name) if find_spec(name) else None
    command = ["Rscript", "-e", "cat(format(getRversion()))"]
    return shutil.which("Rscript") and subprocess.check_output(command, text=True)


def run(name, workload, ys):
    return PEERS[name].run(workload, ys)
