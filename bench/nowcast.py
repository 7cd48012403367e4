"""Nowcasting models beside statsmodels' `DynamicFactorMQ`, on one core.

Each has one factor, AR(1) errors and a quarterly variable. The small panel is the New
York Fed's vintage that statsmodels ships, and the large one is simulated with a ragged
edge. With `subsets`, plain factor models are fitted to random sets of the real columns.
"""

from . import machine

if __name__ == "__main__":
    machine.pin()  # NumPy and JAX size their thread pools when they are imported.

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import jaxvarma as jv

from .real_vectors import vintage


def real():
    """Standardised monthly changes, and then quarterly GDP growth."""
    table = vintage()
    monthly = table.loc[:, table.notna().mean() > 0.4].diff()
    table = monthly.assign(gdp=np.log(table["GDPC1"]).diff(3)).iloc[3:]
    table.index = pd.period_range(end="2016-06", periods=len(table), freq="M")
    return (table - table.mean()) / table.std()


def simulated(rng, k=120, n=240):
    from scipy.signal import lfilter

    ar = np.append(rng.uniform(-0.3, 0.7, k), 0.8)
    paths = np.column_stack([lfilter([1], [1, -a], rng.normal(size=n)) for a in ar])
    y = paths[:, :k] + paths[:, k:] * rng.normal(0, 0.5, k)
    y[:, -1] = lfilter([1, 2, 3, 2, 1], [1], y[:, -1])
    y[np.arange(n) % 3 < 2, -1] = np.nan
    y[-1, ::2] = y[-2, ::4] = y[:60, ::7] = np.nan
    table = pd.DataFrame(y, pd.period_range("2000-01", periods=n, freq="M"))
    return ((table - table.mean()) / table.std()).rename(columns=str)


def by_statsmodels(table, factors=1, quarterly=True):
    """Seconds, and the exact log-likelihood at its estimate."""
    from statsmodels.tsa.api import DynamicFactorMQ

    options = {"k_endog_monthly": table.shape[1] - quarterly, "standardize": False}
    options |= {"factor_multiplicities": factors, "idiosyncratic_ar1": quarterly}
    with warnings.catch_warnings(record=True):
        start = time.perf_counter()
        estimate = DynamicFactorMQ(table, **options).fit(disp=False, return_params=True)
        seconds = time.perf_counter() - start
        return seconds, DynamicFactorMQ(table, **options).loglike(estimate)


def nowcasts(rng):
    print("series  first s  compiled s  statsmodels s  loglik above it  converged")
    for table in real(), simulated(rng):
        options = {"error_order": 1, "mean": False, "quarterly": table.columns[-1:]}
        model, seconds = jv.DynamicFactor(1, 1, **options), []
        for _ in range(2):
            start = time.perf_counter()
            fit = jv.fit(model, table, stderr=None)
            seconds.append(time.perf_counter() - start)
        theirs, loglik = by_statsmodels(table)
        times = f"{seconds[0]:9.1f}{seconds[1]:12.2f}{theirs:15.1f}"
        lead = f"{fit.loglik - loglik:17.1f}{fit.converged!s:>11}"
        print(f"{table.shape[1]:6}{times}{lead}")


def subsets(rng, count=10, k=10):
    monthly = real().iloc[:, :-1]
    for factors in 1, 2:
        tables = [monthly.sample(k, axis=1, random_state=rng) for _ in range(count)]
        model = jv.DynamicFactor(factors, 1, mean=False)
        fits = jv.fit_batch(model, [table.to_numpy() for table in tables])
        leads = fits.loglik - [by_statsmodels(x, factors, False)[1] for x in tables]
        print(f"{factors} factors: above statsmodels by", np.sort(leads).round(1))


def main():
    parser = argparse.ArgumentParser("python -m bench.nowcast", description=__doc__)
    parser.add_argument("part", nargs="?", choices=["subsets"])
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    (subsets if options.part else nowcasts)(np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
