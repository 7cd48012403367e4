"""The examples of Stata's manual, as statsmodels ships their results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.tests.results import results_sarimax, results_varmax

import jaxvarma as jv
from tests.published import E1, FOLDER

pytestmark = pytest.mark.slow

MONEY = results_sarimax.friedman2_data


@pytest.mark.parametrize(
    ("name", "model", "y", "exog", "parts"),
    [
        (
            "wpi1_stationary",
            jv.ARIMA(1, 1, 1, mean=True),
            results_sarimax.wpi1_data,
            None,
            "ar ma mean variance",
        ),
        (
            "air2_stationary",
            jv.ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12)),
            np.log(results_sarimax.air2_data),
            None,
            "ma seasonal_ma variance",
        ),
        (
            "friedman2_mle",
            jv.ARIMA(1, 0, 1),
            MONEY["consump"],
            MONEY["m2"],
            "ar ma exog variance",
        ),
    ],
    ids=["wpi1", "air2", "friedman2"],
)
def test_arima(name, model, y, exog, parts):
    stata, fit = getattr(results_sarimax, name), jv.fit(model, y, exog, stderr=None)
    assert fit.loglik == pytest.approx(stata["loglike"], abs=1e-4)
    assert (fit.aic, fit.bic) == pytest.approx((stata["aic"], stata["bic"]), abs=1e-3)
    expected = np.concatenate([stata[f"params_{part}"] for part in parts.split()])
    assert_allclose(fit.coef, expected, rtol=1e-3)
    assert fit.matrices()["ma"] == pytest.approx(stata["params_ma"], rel=1e-3)


def test_a_restricted_varma():
    data = pd.read_stata(FOLDER / "manufac.dta")[["lncaputil", "lnhours"]]
    zeros = "ar1[0,1]", "ma1[0,1]", "ma1[1,0]", "ma1[1,1]", "cov[1,0]"
    model = jv.VARMA(1, 1, mean=False, fixed=dict.fromkeys(zeros, 0))
    fit = jv.fit(model, np.diff(data.to_numpy(float), axis=0), stderr=None)
    stata = results_varmax.fred_varma11
    assert fit.loglik == pytest.approx(stata["loglike"], abs=1e-3)
    assert_allclose(np.delete(fit.coef, 9), stata["params"], rtol=1e-3)


def test_a_varx():
    time, stata = np.arange(2.0, 93), results_varmax.lutkepohl_var1_exog
    fit = jv.fit(jv.VARX(1, constant=False), E1.to_numpy(), time[:75])
    assert fit.loglik == pytest.approx(stata["loglike"], abs=1e-3)
    slopes = np.r_[:9, 15:18]
    assert_allclose(fit.coef[slopes], stata["params"][:12], rtol=1e-3)
    assert_allclose(fit.stderr[slopes] ** 2, stata["var_oim"], rtol=1e-3)
    table = pd.read_csv(FOLDER / "results_var_stata.csv").filter(like="fcast_exog1")
    columns = [f"fcast_exog1_dln_{x}" for x in ("inv", "inc", "consump")]
    assert_allclose(fit.forecast(16, time[75:]).mean, table[columns][76:], atol=1e-6)
