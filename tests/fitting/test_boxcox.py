"""Box-Cox fits, against R's forecast package 9.0.2 and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.datasets import nile

import jaxvarma as jv
from jaxvarma.fitting import boxcox

MACRO = jv.datasets.macro()
Y, MODEL = MACRO["realinv"].to_numpy(), jv.ARIMA(1, 1, 0)
# Arima(y, c(1, 1, 0), lambda = λ): ar1, the log-likelihood without its Jacobian, three
# forecasts, the last upper 95% limit and bias-adjusted mean, and the last fitted value.
R = {
    0.0: (
        0.173635,
        332.20627,
        [1491.620, 1492.528, 1492.686],
        1786.305,
        1498.951,
        1439.690,
    ),
    0.5: (
        0.262143,
        -340.06986,
        [1494.239, 1496.297, 1496.837],
        1710.853,
        1498.698,
        1430.557,
    ),
    -0.3: (
        0.119340,
        720.98009,
        [1489.997, 1490.428, 1490.479],
        1882.877,
        1503.326,
        1445.111,
    ),
}


@pytest.mark.parametrize("power", R)
def test_a_fit_agrees_with_r(power):
    ar, loglik, median, upper, mean, fitted = R[power]
    fit = jv.fit(MODEL, Y, boxcox=power, stderr=None)
    assert fit.coef[0] == pytest.approx(ar, abs=2e-4)
    jacobian = (power - 1) * np.log(Y[1:]).sum()
    assert fit.loglik == pytest.approx(loglik + jacobian, abs=0.01)
    forecast = fit.forecast(3)
    np.testing.assert_allclose(forecast.mean, median, rtol=1e-5)
    # R's variance is corrected for one coefficient, which widens these by a 400th.
    assert forecast.interval()[1][-1] == pytest.approx(upper, rel=1e-3)
    assert fit.forecast(3, point="mean").mean[-1] == pytest.approx(mean, rel=1e-4)
    assert fit.fitted(Y)[-1] == pytest.approx(fitted, rel=1e-5)
    assert "medians" in str(fit.summary()) and forecast.point == "median"


def test_the_automatic_power_is_guerreros():
    # BoxCox.lambda(y, lower = -0.9), whose own search stops within 1e-4.
    flow = nile.load_pandas().data["volume"].to_numpy()
    assert boxcox.guerrero(flow, 1, 0) == pytest.approx(0.998889, abs=2e-4)
    fit = jv.fit(MODEL, MACRO["realinv"], boxcox="auto", stderr=None)
    assert fit.boxcox == pytest.approx(0.197928, abs=2e-4)
    padded = np.pad([Y, 1e6 * Y], ((0, 0), (2, 3)), constant_values=np.nan)
    traced = jax.jit(lambda y: boxcox.guerrero(y, 4, 1))(padded)
    np.testing.assert_allclose(traced, fit.boxcox, atol=1e-4)
    for flat in np.ones(20), Y[:3], np.full(9, np.nan):
        assert boxcox.guerrero(flat, 4, 0) == 1


def test_logs_give_lognormal_moments_and_paths():
    fit = jv.fit(MODEL, Y, boxcox=0, stderr=None)
    forecast = fit.forecast(3, point="mean")
    logs = forecast.transformed
    truth = stats.lognorm(logs.stderr, scale=np.exp(logs.mean))
    np.testing.assert_allclose(forecast.mean, truth.mean(), rtol=1e-10)
    np.testing.assert_allclose(forecast.stderr, truth.std(), rtol=1e-8)
    np.testing.assert_allclose(forecast.interval(0.8), truth.interval(0.8), rtol=1e-10)
    paths = fit.simulate(jax.random.key(0), 3, 4000)
    np.testing.assert_allclose(paths.mean(0), truth.mean(), rtol=0.005)


def test_later_rows_and_saved_files_keep_the_transformation(tmp_path):
    fit = jv.fit(MODEL, Y[:-3], boxcox=0.5, stderr=None)
    fit.save(tmp_path / "fit")
    updated, whole = jv.load(tmp_path / "fit").update(Y[-3:]), fit.apply(Y)
    assert updated.loglik == pytest.approx(whole.loglik, rel=1e-12)
    np.testing.assert_allclose(updated.forecast(3).mean, whole.forecast(3).mean)
    filled = fit.smooth(np.where(np.arange(len(Y)) == 50, np.nan, Y)).values
    np.testing.assert_array_equal(np.delete(filled, 50), np.delete(Y, 50))
    assert filled[50] == pytest.approx(Y[50], rel=0.05)
    with pytest.raises(ValueError, match="positive values, and row 1"):
        fit.update([5.0, 0.0])


def test_a_value_outside_the_domain_spares_the_rest_of_a_batch():
    with pytest.raises(ValueError, match=r"row 0 .* holds -1"):
        jv.fit(MODEL, np.r_[-1, Y], boxcox="auto")
    for power in "log", True, np.nan, [0, 1]:
        with pytest.raises(ValueError, match="boxcox must be a power"):
            jv.fit(MODEL, Y, boxcox=power)
    fits = jv.fit_batch(MODEL, [Y, np.r_[Y, 0], Y[:-3]], boxcox=0)
    assert fits.status.tolist() == [0, jv.Status.NOT_POSITIVE, 0]
    assert fits.loglik[0] == pytest.approx(R[0][1] - np.log(Y[1:]).sum(), abs=0.01)
    assert np.isnan(fits.forecast(3).mean).all(1).tolist() == [False, True, False]


@pytest.mark.slow
def test_each_variable_has_its_power_under_jit():
    y, power = MACRO[["realinv", "cpi"]].to_numpy(), np.array([0.0, 1.0])
    model = jv.VARMA(1, d=1)

    def run(y):
        fit = jv.fit(model, y, boxcox=power, stderr=None)
        return fit.loglik, fit.forecast(2).mean

    loglik, median = jax.jit(run)(jnp.asarray(y))
    plain = jv.fit(model, np.c_[np.log(y[:, 0]), y[:, 1]], stderr=None)
    assert loglik == pytest.approx(plain.loglik - np.log(y[1:, 0]).sum(), abs=1e-6)
    logs, levels = plain.forecast(2).mean.T
    np.testing.assert_allclose(median, np.c_[np.exp(logs), levels], rtol=1e-5)
