"""The search of vector models, on real series whose likelihoods have several peaks.

The highest known peaks came from long searches by other means, and from drvarma. Each
fit's own log-likelihood is checked against the dense density.
"""

import warnings
from importlib import resources

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from tests import oracle
from tests.families.table import single

pytestmark = pytest.mark.slow

MACRO = jv.datasets.macro()
LOGS = MACRO.loc[:, :"unemp"].apply(
    lambda x: x if x.name in ("tbilrate", "unemp") else 100 * np.log(x)
)


def levels(*columns):
    return LOGS[list(columns)].to_numpy()[:-8]


def growth(*columns):
    return np.diff(levels(*columns), axis=0)


def assert_peak(fit, y, loglik):
    assert fit.status == jv.Status.CONVERGED
    assert fit.loglik > loglik - 0.05
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, y), abs=1e-3)
    assert np.isfinite(fit.stderr).all()


def test_german_inflation_and_interest_reach_their_interior_peak():
    data = pytest.importorskip("statsmodels.datasets.interest_inflation").load_pandas()
    y = np.diff(data.data[["Dp", "R"]].to_numpy(), axis=0)[:-8]
    assert_peak(jv.fit(jv.VARMA(1, 1), y), y, 647.1)


def test_monthly_jobs_and_prices_reach_their_interior_peak():
    folder = (
        resources.files(pytest.importorskip("statsmodels")) / "tsa/statespace/tests"
    )
    file = folder / "results/frbny_nowcast/Nowcasting/data/US/2016-06-29.csv"
    frame = pd.read_csv(file)[["PAYEMS", "CPIAUCSL", "PCEPILFE"]].dropna()
    y = np.diff(100 * np.log(frame.to_numpy()[-257:-1]), axis=0)[:-8]
    assert_peak(jv.fit(jv.VARMA(1, 1), y), y, 485.5)


@pytest.mark.parametrize(
    "y",
    [
        growth("realdpi", "tbilrate"),
        growth("realgdp", "realgovt"),
        levels("realgdp", "realinv"),
    ],
)
def test_no_fit_is_below_a_model_with_one_lag_fewer(y):
    orders = (2, 1), (1, 1), (2, 0), (1, 0)
    fits = {x: single(jv.VARMA(*x), [y])[0] for x in orders}
    for (p, q), fit in fits.items():
        # Where the likelihood rises along the circle, rounding decides when that ends.
        roots = np.abs(np.linalg.eigvals(fit.params.ma))
        assert fit.converged or roots.max(initial=0) > 1 - 1e-4
        for smaller in fits.keys() & {(p - 1, q), (p, q - 1)}:
            assert fit.loglik >= fits[smaller].loglik


def test_a_var_in_levels_finds_its_best_mean():
    y = levels("realgdp", "cpi")
    fit = jv.fit(jv.VARMA(4), y)
    assert_peak(fit, y, -367.5455)
    assert fit.params.mean[1] == pytest.approx(214, abs=2)


def test_twelve_series_in_levels_converge():
    fit = jv.fit(jv.VARMA(2), MACRO, stderr=None)
    assert fit.status == jv.Status.CONVERGED
    assert fit.loglik >= -5536.965


def test_seven_growth_rates_end_on_their_unit_roots():
    y = growth("realgdp", "realcons", "realinv", "cpi", "m1", "tbilrate", "unemp")
    # They go on sliding along the circle, until the matrices are so large that neither
    # the filter nor the dense density keeps three decimals.
    fit = jv.fit_batch(jv.VARMA(1, 1), [y], max_steps=500)[0]
    assert jv.Status.BOUNDARY <= fit.status <= jv.Status.STALLED
    assert np.abs(np.linalg.eigvals(fit.params.ma[0])).max() > 0.99
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, y), abs=1e-3)


def test_a_true_model_needs_only_its_first_start():
    ar, ma = [[[0.5, 0.2], [-0.1, 0.4]]], [[[0.4, 0.0], [0.2, 0.3]]]
    truth, rng = jv.Params(ar, ma, cov=np.eye(2)), np.random.default_rng(0)
    ys = [oracle.sample(rng, truth, 200) for _ in range(12)]
    default, first, every = (
        [jv.fit(jv.VARMA(1, 1), y, starts=n) for y in ys] for n in (None, 1, 10)
    )
    assert sum(a.steps == b.steps for a, b in zip(default, first, strict=True)) >= 10
    for a, b in zip(default, every, strict=True):
        assert a.loglik == pytest.approx(b.loglik, abs=1e-6)


def test_a_constant_variable_leaves_no_forecast_of_the_others():
    y = np.random.default_rng(0).normal(size=(100, 2)).cumsum(0)
    y[:, 1] = 5
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jv.fit(jv.VARMA(2), y)
    assert "degenerate" in str(caught[0].message)
    assert np.isnan(fit.forecast(2).mean).all()
