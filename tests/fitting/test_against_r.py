"""Fits by `stats::arima` of R 4.2.2 at reltol = 1e-14, on statsmodels' data sets."""

import numpy as np
import pytest
from statsmodels import datasets

import jaxvarma as jv


def nile(missing=()):
    y = datasets.nile.load_pandas().data["volume"].to_numpy(copy=True)
    y[list(missing)] = np.nan
    return y


MACRO = datasets.macrodata.load_pandas().data
# The model, y, exog, coefficients with the variance last, their standard errors, the
# log-likelihood, and three forecasts with their standard errors.
CASES = {
    "sunspots": (
        jv.ARIMA(2, 0, 1),
        datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy(),
        None,
        [1.47074, -0.755122, -0.153692, 49.7492, 270.878],
        [0.04976, 0.04537, 0.07095, 2.79],
        -1305.1386,
        [[14.6044, 33.4372, 52.2971], [16.4584, 27.2167, 33.4536]],
    ),
    "nile": (
        jv.ARIMA(1, 0, 1),
        nile(),
        None,
        [0.861032, -0.517678, 920.694, 19891.7],
        [0.1067, 0.1908, 46.66],
        -637.0388,
        [[800.365, 817.087, 831.485], [141.038, 149.12, 154.84]],
    ),
    "nile-differenced": (
        jv.ARIMA(0, 1, 1),
        nile(),
        None,
        [-0.732942, 20599.9],
        [0.1143],
        -632.5456,
        [[798.367, 798.367, 798.367], [143.527, 148.557, 153.422]],
    ),
    "nile-gaps": (
        jv.ARIMA(1, 0, 0),
        nile([*range(20, 40), *range(60, 80)]),
        None,
        [0.43004, 920.227, 24380.9],
        [0.1185, 34.12],
        -388.4897,
        [[842.722, 886.897, 905.894], [156.144, 169.97, 172.405]],
    ),
    "elnino": (
        jv.ARIMA(1, 0, 1, seasonal=(0, 1, 1, 12)),
        datasets.elnino.load_pandas().data.to_numpy()[:, 1:].ravel(),
        None,
        [0.885905, 0.195674, -1, 0.185747],
        [0.0187, 0.03631, np.nan],
        -440.9738,
        [[23.9166, 25.4166, 25.8716], [0.434542, 0.640047, 0.763526]],
    ),
    "unemployment": (
        jv.ARIMA(2, 0, 0),
        MACRO["unemp"].to_numpy(),
        MACRO["infl"].to_numpy(),
        [1.64528, -0.687311, 6.09754, -0.00578017, 0.0630164],
        [0.05186, 0.05255, 0.4113, 0.004577],
        -9.6073,
        None,
    ),
}
QUICK = "nile", "nile-differenced"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in CASES
    ],
)
def test_fit_matches_r(name):
    model, y, exog, coef, stderr, loglik, forecasts = CASES[name]
    fit = jv.fit(model, y, exog)
    boundary = np.isnan(stderr).any()
    assert fit.status == (jv.Status.BOUNDARY if boundary else jv.Status.CONVERGED)
    np.testing.assert_allclose(fit.coef, coef, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr[:-1], stderr, rtol=0.01)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    if forecasts:
        forecast = fit.forecast(3)
        np.testing.assert_allclose(
            [forecast.mean, forecast.stderr], forecasts, rtol=1e-4
        )


@pytest.mark.slow
def test_local_level_matches_r():
    def local_level(variances):
        return jv.StateSpace(Z=1.0, S=variances[0], T=1.0, Q=variances[1], diffuse=True)

    fit = jv.fit(jv.Custom(local_level, [1e4, 1e4], ["noise", "level"]), nile())
    np.testing.assert_allclose(fit.coef, [15098.5, 1469.2], rtol=1e-4)
    assert fit.loglik == pytest.approx(-632.5456, abs=1e-3)
    assert fit.nobs == 99
    forecast = fit.forecast(3)
    expected = CASES["nile-differenced"][-1]
    np.testing.assert_allclose([forecast.mean, forecast.stderr], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_regressor_is_fixed_by_the_name_of_its_column():
    model, _, _, coef, *_ = CASES["unemployment"]
    model = jv.ARIMA(*model.order, fixed={"infl": coef[3]})
    fit = jv.fit(model, MACRO["unemp"], MACRO[["infl"]], stderr=None)
    assert fit.names[3] == "infl"
    assert fit.coef[3] == coef[3]
    np.testing.assert_allclose(fit.coef, coef, rtol=1e-4)
