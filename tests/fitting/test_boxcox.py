"""Box-Cox fits, against R's forecast package 9.0.2 and closed forms."""

import json
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.datasets import nile

import jaxvarma as jv
from jaxvarma.fitting import boxcox
from jaxvarma.fitting.guerrero import guerrero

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
    assert guerrero(flow, 1, 0) == pytest.approx(0.998889, abs=2e-4)
    fit = jv.fit(MODEL, MACRO["realinv"], boxcox="auto", stderr=None)
    assert fit.boxcox == pytest.approx(0.197928, abs=2e-4)
    padded = np.pad([Y, 1e6 * Y], ((0, 0), (2, 3)), constant_values=np.nan)
    traced = jax.jit(lambda y: guerrero(y, 4, 1))(padded)
    np.testing.assert_allclose(traced, fit.boxcox, atol=1e-4)
    for flat in np.ones(20), Y[:3], np.full(9, np.nan):
        assert guerrero(flat, 4, 0) == 1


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
        jv.fit(MODEL, np.r_[-1, Y], boxcox=0.5)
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


def outcome(fit, y, scale):
    """What a fit to `scale` times a series says about it, in the series' own units."""
    forecast, later = fit.forecast(3, point="mean"), fit.update(y[-2:])
    paths = fit.simulate(jax.random.key(0), 2)
    sized = forecast.mean, forecast.stderr, *forecast.interval(0.5), paths
    sized += fit.fitted(y)[1:], later.forecast(1).mean
    logliks = [x.loglik + int(x.nobs) * np.log(scale) for x in (fit, later)]
    return np.concatenate([np.ravel(x) / scale for x in sized]), np.array(logliks)


@pytest.mark.parametrize(
    ("power", "scale"),
    [
        (-0.9, 1e12),
        (-0.9, 1e120),
        (-0.9, 1e-130),
        (2, 1e-12),
        (2, 1e100),
        ("auto", 1e-90),
    ],
)
def test_results_are_the_same_at_every_scale(power, scale):
    plain, fit = (jv.fit(MODEL, c * Y, boxcox=power) for c in (1, scale))
    assert (plain.boxcox_offset, plain.boxcox_scale, fit.boxcox_offset) == (1, 1, 0)
    assert fit.status == plain.status and fit.boxcox == pytest.approx(plain.boxcox)
    assert fit.stderr[0] == pytest.approx(plain.stderr[0]) and fit.stderr[1] > 0
    pairs = zip(outcome(fit, scale * Y, scale), outcome(plain, Y, 1), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, 1e-7)
    assert "c = 0" in str(fit.summary()) and "c = " not in str(plain.summary())


def test_dropping_the_offset_keeps_the_meaning_of_all_but_the_mean():
    model = jv.ARIMA(1, 0, 0)
    fit = jv.fit(model, 1e12 * Y, boxcox=-0.9, stderr=None)
    ar, mean, cov = jv.fit(model, Y, boxcox=-0.9, stderr=None).coef
    unit = 1e12**-0.9
    expected = ar, (mean - 1 / 0.9) * unit, cov * unit**2
    np.testing.assert_allclose(fit.coef, expected, 1e-5)


def test_a_model_that_depends_on_the_units_keeps_them():
    def form(model, prior=None):
        data = boxcox.Transformed.of(1e100 * Y, -0.9, 1, 0)
        return data.suited_to(model, prior).form[1:]

    free = jv.ARIMA(1, 0, 0, fixed={"ar1": 0.5}), jv.Structural("level"), jv.VARX(1)
    assert form(free[0]) == form(free[1]) == (0, 1e102)
    assert form(jv.ARIMA(1, 1, 0, fixed={"cov": 1e-180})) == (0, 1)
    assert boxcox._freedoms(free[2], (2,)) == (True, True)
    assert not boxcox._freedoms(jv.VECM(1, 1, "none"), (2,))[0]
    for model in jv.ARIMA(1, 0, 0, mean=False), jv.ARIMA(1, 0, 0, fixed={"mean": 1}):
        with pytest.warns(UserWarning, match="Divide the data"):
            assert form(model) == (1, 1)


@pytest.mark.parametrize("power", [-0.9, 0.0, 0.5, 2.0])
def test_float32_keeps_its_digits_when_traced(power):
    y = jnp.asarray(np.outer([1e-18, 1e-6, 1, 1e2, 1e12, 1e25], Y), "float32")

    @jax.jit
    def there_and_back(y, power):
        data = boxcox.Transformed.of(y, power, 1, 1).suited_to(MODEL, None)
        return boxcox.invert(data.values, data.form, 1), guerrero(y, 4, 1)

    back, chosen = there_and_back(y, jnp.float32(power))
    assert back.dtype == np.float32
    np.testing.assert_allclose(back, y, 2e-4)
    np.testing.assert_allclose(chosen, 0.197928, atol=3e-3)


def test_a_batch_mixes_scales_and_saves_the_earliest_version(tmp_path):
    scales = np.array([1, 1e12, 1e120])
    fits = jv.fit_batch(MODEL, [c * Y for c in scales], boxcox=-0.9)
    for part, version in (fits[0], 2), (fits[1], 3), (fits, 3):
        part.save(tmp_path / "fit")
        with zipfile.ZipFile(tmp_path / "fit") as archive:
            assert json.loads(archive.read("fit.json"))["version"] == version
            assert ("boxcox_scale.npy" in archive.namelist()) == (version == 3)
        jax.tree.map(np.testing.assert_array_equal, jv.load(tmp_path / "fit"), part)
    upper = fits.forecast(3).interval()[1] / scales[:, None]
    np.testing.assert_allclose(upper, upper[[0, 0, 0]], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e2, 1e12])
def test_a_float32_fit_agrees_with_float64(scale):
    y, model = MACRO[["realinv", "realgdp"]].to_numpy(), jv.VARMA(1, d=1)
    plain = jv.fit(model, y, boxcox=-0.9, stderr=None)
    fit = jv.fit(model, jnp.asarray(scale * y, "float32"), boxcox=-0.9, stderr=None)
    assert fit.status == plain.status
    assert fit.loglik + 404 * float(np.log(scale)) == pytest.approx(
        plain.loglik, abs=0.05
    )
    found, expected = fit.forecast(3), plain.forecast(3)
    np.testing.assert_allclose(found.mean / scale, expected.mean, 1e-4)
    np.testing.assert_allclose(found.cov / scale**2, expected.cov, 1e-2)


@pytest.mark.slow
def test_selections_are_the_same_at_every_scale(tmp_path):
    scales, options = np.array([1, 1e12, 1e120]), {"max_p": 1, "max_q": 1}
    ys = np.outer(scales, Y)
    fits = jv.select_batch(ys[:, :-2], boxcox=-0.9, average=True, **options)
    fits.save(tmp_path / "fits")
    assert len(set(fits.models)) == 1
    for each in fits.update(ys[:, -2:]), jv.load(tmp_path / "fits").apply(ys):
        upper = each.forecast(3).interval(0.5)[1] / scales[:, None]
        np.testing.assert_allclose(upper, upper[[0, 0, 0]], 1e-5)
    one = jv.select(ys[2, :-2], boxcox=-0.9, average=True, **options)
    np.testing.assert_allclose(
        one.forecast(3).mean / 1e120, fits[0].forecast(3).mean, 1e-5
    )
    shifted = one.candidates.loglik + int(one.nobs) * np.log(1e120)
    np.testing.assert_allclose(shifted, fits[0].candidates.loglik, 1e-6)
