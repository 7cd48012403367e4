"""The methods of a fit. The quick tests share one compiled regression."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.varmax import VARMAX

import jaxvarma as jv
from jaxvarma import api
from jaxvarma.inference import profiles
from jaxvarma.results.loading import load
from tests import oracle

MODEL, N = jv.ARIMA(1, 0, 1), 60
RNG = np.random.default_rng(0)
TRUTH = jv.Params([0.6], [0.3], cov=1.0, mean=2.0)
XS = RNG.normal(size=(2, N))
YS = np.stack([oracle.sample(RNG, TRUTH, N, 0.1) for _ in XS]) + XS / 2
X, Y, FUTURE = XS[0], YS[0], np.array([1.0, -2.0, 0.5])
CRITICAL = scipy.stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(MODEL, Y, X)


def dense(c, y=Y, x=X):
    params = jv.Params(c[:1], c[1:2], mean=c[2], cov=c[4])
    return oracle.dense_loglik(params, y - c[3] * x)


def dense_profile(start, j, value, y=Y):
    bounds = [(-0.99, 0.99), (-1, 1), (None, None), (None, None), (0.05, None)]
    del bounds[j]
    return -scipy.optimize.minimize(
        lambda c: -dense(np.insert(c, j, value), y),
        np.delete(start, j),
        bounds=bounds,
        tol=1e-11,
    ).fun


def test_smoothing_and_residuals_match_statsmodels(fit):
    peer = SARIMAX(Y, np.c_[np.ones(N), X], order=(1, 0, 1), tolerance=0)
    peer = peer.smooth(fit.coef[[2, 3, 0, 1, 4]], cov_type="none")
    gaps, smoothed = np.isnan(Y), fit.smooth(Y, X)
    np.testing.assert_allclose(fit.fitted(Y, X), peer.fittedvalues)
    np.testing.assert_allclose(fit.residuals(Y, X, standardized=False), peer.resid)
    np.testing.assert_allclose(
        fit.residuals(Y, X),
        np.where(gaps, np.nan, peer.standardized_forecasts_error[0]),
    )
    level = fit.coef[2] + fit.coef[3] * X
    np.testing.assert_allclose(smoothed.values, level + peer.smoothed_state[0])
    np.testing.assert_array_equal(smoothed.values[~gaps], Y[~gaps])
    np.testing.assert_allclose(
        smoothed.variances, peer.smoothed_state_cov[0, 0], atol=1e-9
    )
    np.testing.assert_allclose(
        smoothed.shocks[1:], peer.smoothed_state_disturbance[0, :-1], atol=1e-9
    )


def test_paths_have_the_moments_of_the_forecast(fit):
    paths = fit.simulate(jax.random.key(0), 3, 20_000, FUTURE)
    forecast = fit.forecast(3, FUTURE)
    assert isinstance(paths, np.ndarray)
    np.testing.assert_allclose(paths.mean(0), forecast.mean, atol=0.03)
    np.testing.assert_allclose(paths.var(0), forecast.cov, rtol=0.03)
    carried = np.cov(paths.T)[0, 1] / forecast.cov[0]
    assert carried == pytest.approx(fit.coef[0] + fit.coef[1], abs=0.03)


def test_apply_scores_another_series(fit):
    other = fit.apply(YS[1], XS[1])
    np.testing.assert_array_equal(other.coef, fit.coef)
    assert other.loglik == pytest.approx(dense(fit.coef, YS[1], XS[1]), rel=1e-10)
    assert other.nobs == np.isfinite(YS[1]).sum()
    oracle.assert_close(fit.apply(Y, X).state, fit.state, 1e-10)


@pytest.mark.slow
def test_profile_ends_are_where_the_dense_likelihood_has_fallen(fit):
    ends = np.array(fit.profile_confint(Y, X))
    assert ((ends[0] < fit.coef) & (fit.coef < ends[1])).all()
    for side, j in np.ndindex(ends.shape):
        fall = fit.loglik - dense_profile(fit.coef, j, ends[side, j])
        assert 2 * fall == pytest.approx(CRITICAL, abs=1e-3)
    lower, upper = fit.profile_confint(Y, X, level=0.5, names="x1")
    assert ends[0, 3] < lower[0] < upper[0] < ends[1, 3]
    assert profiles._maximize._cache_size() == 1


@pytest.mark.slow
def test_profiles_stop_at_the_unit_circle():
    y = np.diff(np.random.default_rng(1).normal(size=N + 1))
    fit = jv.fit(MODEL, y, X, stderr=None)
    assert fit.status == jv.Status.BOUNDARY
    ends = np.array(fit.profile_confint(y, X))
    assert ends[0, 1] == pytest.approx(-1, abs=1e-5)
    for side, j in (1, 1), (0, 0), (1, 0), (0, 4), (1, 4):
        start = fit.coef + np.array([0, 0.05, 0, 0, 0])
        fall = fit.loglik - dense_profile(start, j, ends[side, j], y)
        assert 2 * fall == pytest.approx(CRITICAL, abs=1e-3)


def test_wald_tests_and_intervals(fit):
    z = (fit.coef[3] - 0.4) / fit.stderr[3]
    test = fit.wald_test({"x1": 0.4})
    assert test == pytest.approx((z**2, 1, 2 * scipy.stats.norm.sf(abs(z))))
    lower, _ = fit.confint(0.9)
    assert fit.wald_test("ar1", lower[0]).pvalue == pytest.approx(0.1)
    R = np.array([[1, -1, 0, 0, 0], [0, 0, 1, 0, 0]])
    excess = R @ fit.coef - [0, 2]
    statistic = excess @ np.linalg.solve(R @ fit.coef_cov @ R.T, excess)
    expected = statistic, 2, scipy.stats.chi2.sf(statistic, 2)
    assert fit.wald_test(R, [0, 2]) == pytest.approx(expected)


def test_regressors_may_be_boolean_trending_or_in_any_units(fit):
    def coef(x):
        return jv.fit(MODEL, Y, x, stderr=None).coef

    np.testing.assert_array_equal(coef(X > 0), coef(1.0 * (X > 0)))
    np.testing.assert_allclose(coef(1e9 * X), fit.coef / [1, 1, 1, 1e9, 1], rtol=1e-6)
    np.testing.assert_allclose(coef(np.where(np.isnan(Y), np.nan, X)), fit.coef)
    trend = jv.fit(MODEL, Y, np.arange(1, N + 1))
    assert trend.loglik == pytest.approx(dense(trend.coef, Y, np.arange(1, N + 1)))
    assert np.isfinite(trend.stderr).all()


BAD_ROW = np.where(np.arange(N) == 7, np.nan, X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.forecast(6), r"shape \(6, 1\); got None"),
        (lambda f: f.forecast(6, X[:5]), r"shape \(6, 1\); got \(5,\)"),
        (lambda f: f.forecast(6, np.ones(N + 6)), r"shape \(6, 1\); got \(66,\)"),
        (lambda f: f.forecast(2, [1, np.nan]), "row 1"),
        (lambda f: f.forecast(0), "horizon"),
        (lambda f: jv.fit(MODEL, Y, BAD_ROW), "row 7"),
        (lambda f: jv.fit(MODEL, Y, 0 * X), "column 0 of exog is not identified"),
        (lambda f: f.smooth(Y, BAD_ROW), "row 7"),
        (lambda f: f.residuals(Y), "exog is needed"),
        (lambda f: f.fitted(YS, X), r"shape \(n\)"),
        (lambda f: f.apply(Y + np.inf, X), "infinite"),
        (lambda f: f.simulate(0, 3, 1, FUTURE), "random key"),
        (lambda f: f.simulate(jax.random.key(0), 3, 0, FUTURE), "paths"),
        (lambda f: f.confint(95), "between 0 and 1"),
        (lambda f: f.profile_confint(Y, X, names="ar2"), "no 'ar2'"),
        (lambda f: f.wald_test(["ar1", "ar1"]), "something new"),
        (lambda f: f.wald_test([1, 0]), "5 columns"),
        (lambda f: f.wald_test("ar1", [0, 1]), "values must"),
        (lambda f: f.lr_test(f), "fewer free"),
        (lambda f: jv.fit(MODEL, Y, X, stderr=None).confint(), "needs standard errors"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_a_batch_matches_its_series(fit):
    shared = jv.fit_batch(MODEL, YS, X)
    own = jv.fit_batch(MODEL, YS, XS[..., None])
    np.testing.assert_allclose([shared.coef[0], own.coef[0]], [fit.coef] * 2)
    np.testing.assert_allclose(shared.coef[1], jv.fit(MODEL, YS[1], X).coef)
    np.testing.assert_allclose(own.coef[1], jv.fit(MODEL, YS[1], XS[1]).coef)

    ys, xs = [YS[1, :40], Y, np.full(5, np.nan)], [XS[1, :40], X, X[:5]]
    fits = jv.fit_batch(MODEL, ys, xs)
    np.testing.assert_allclose(fits.coef[0], jv.fit(MODEL, ys[0], xs[0]).coef)
    residuals = fits.residuals(ys, xs)
    np.testing.assert_allclose(residuals[1], fit.residuals(Y, X))
    assert np.isnan(residuals[0, 40:]).all()
    assert np.isnan(residuals[2]).all()
    again = fits.apply(ys, xs)
    jax.tree.map(np.testing.assert_allclose, again.state.mean, fits.state.mean)
    np.testing.assert_array_equal(again.rows, [40, N, 5])
    lower, _ = fits.profile_confint(ys, xs, names="ar1")
    np.testing.assert_allclose(lower[1], fit.profile_confint(Y, X, names="ar1")[0])
    assert np.isnan(lower[2])
    with pytest.raises(ValueError, match="exog as a list"):
        fits.fitted(ys, X)


def test_tables_are_matched_by_name(fit):
    months = pd.date_range("2020-01-01", periods=N, freq="MS")
    frame = pd.DataFrame({"sales": Y, "price": X, "other": 1.0}, months)
    named = api.fit(MODEL, frame, "price", value="sales")
    np.testing.assert_allclose(named.residuals(frame.dropna()), fit.residuals(Y, X))
    np.testing.assert_allclose(named.fitted(frame.sales, frame.price), fit.fitted(Y, X))
    assert named.wald_test("price") == pytest.approx(fit.wald_test("x1"))
    later = named.apply(frame.shift(12, freq="MS")).forecast(3, FUTURE).to_frame()
    assert later.time[0] == pd.Timestamp("2026-01-01")

    wide = pd.DataFrame({"a": Y, "b": YS[1]}, months)
    fits = api.fit_batch(MODEL, wide, frame.price)
    swapped = fits.apply({"b": wide.b, "a": wide.a}, frame.price)
    np.testing.assert_allclose(swapped.loglik, fits.loglik)
    assert swapped.labels.series == ("a", "b")


def test_a_fit_survives_pickle_copy_and_a_file(fit, tmp_path):
    fit.save(tmp_path / "fit")
    clones = pickle.loads(pickle.dumps(fit)), copy.copy(fit), copy.deepcopy(fit)
    for clone in *clones, load(tmp_path / "fit"):
        assert jax.tree.structure(clone) == jax.tree.structure(fit)
        oracle.assert_close(clone, fit, 0)
        oracle.assert_close(clone.forecast(3, FUTURE), fit.forecast(3, FUTURE), 0)


@pytest.mark.slow
def test_likelihood_ratio_agrees_with_the_profile(fit):
    lower, _ = fit.profile_confint(Y, X, names="ar1")
    model = jv.ARIMA(1, 0, 1, fixed={"ar1": lower[0]})
    test = fit.lr_test(jv.fit(model, Y, X, stderr=None))
    assert test == pytest.approx((CRITICAL, 1, 0.05), abs=1e-4)
    tests = jv.fit_batch(MODEL, YS, X).lr_test(jv.fit_batch(model, YS, X))
    assert tests.pvalue[0] == pytest.approx(test.pvalue)
    with pytest.raises(ValueError, match="same data"):
        fit.lr_test(jv.fit(model, Y[:40], X[:40], stderr=None))
    with pytest.raises(ValueError, match="higher likelihood"):
        fit.lr_test(jv.fit(model, Y / 10, X, stderr=None))


@pytest.mark.slow
def test_methods_can_be_traced_and_follow_float32(fit, tmp_path):
    def analyze(fit, y, x):
        paths = fit.simulate(jax.random.key(0), 3, 2, x[:3])
        return fit.apply(y, x).loglik, fit.fitted(y, x), fit.wald_test("x1")[0], paths

    expected = analyze(fit, Y, X)
    oracle.assert_close(jax.jit(analyze)(fit, Y, X), expected, 1e-10)
    narrow = jax.tree.map(
        lambda x: jnp.asarray(x, jnp.float32 if x.dtype == float else None), fit
    )
    narrow.save(tmp_path / "fit")
    results = analyze(load(tmp_path / "fit"), Y, X)
    assert all(x.dtype == jnp.float32 for x in results)
    oracle.assert_close(results[:3], expected[:3], 1e-5)
    with jax.enable_x64(False):
        oracle.assert_close(analyze(fit, Y, X), expected, 1e-10)


@pytest.mark.slow
def test_a_var_with_gaps_matches_statsmodels():
    rng = np.random.default_rng(1)
    y = oracle.sample(rng, oracle.random_params(rng, 1, 0, 2), N, 0.1)
    frame = pd.DataFrame(y, columns=["a", "b"])
    fit = api.fit(jv.VARMA(1, 0), frame, stderr="opg")
    ar, mean, cov = fit.params.ar[0], fit.params.mean, fit.params.cov
    root = np.linalg.cholesky(cov)[np.tril_indices(2)]
    peer = VARMAX(y, order=(1, 0), tolerance=0)
    peer = peer.smooth(np.r_[mean - ar @ mean, ar.ravel(), root], cov_type="opg")
    np.testing.assert_allclose(fit.stderr[:4], peer.bse[2:6], rtol=1e-5)
    np.testing.assert_allclose(fit.fitted(frame[["b", "a"]]), peer.fittedvalues)
    np.testing.assert_allclose(fit.smooth(y).values, peer.smoothed_state.T)
    paths = fit.simulate(jax.random.key(0), 2, 20_000)
    oracle.assert_close(np.cov(paths[:, 1].T), fit.forecast(2).cov[1], 0.03)
    lower, upper = fit.profile_confint(y)
    np.testing.assert_allclose(upper - lower, 3.92 * fit.stderr, rtol=0.5)
    assert "ar1[a,b]" in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_methods_under_differencing_and_drift(gaps):
    truth = jv.Params(ma=[0.4], cov=1.0, mean=2.0, differences=(1,))
    y = oracle.sample(np.random.default_rng(2), truth, N) + X
    y[10 : 10 + int(N * gaps)] = np.nan
    fit = jv.fit(jv.ARIMA(0, 1, 1, mean=True), y, X, stderr=None)
    head = fit.apply(y[:-1], X[:-1])
    assert fit.fitted(y, X)[-1] == pytest.approx(head.forecast(1, X[-1:]).mean[0])
    assert head.update(y[-1], X[-1:]).loglik == pytest.approx(fit.loglik)
    residuals = fit.residuals(y, X)
    assert np.isfinite(residuals).sum() == fit.nobs
    assert np.nanmean(residuals**2) == pytest.approx(1)
    paths = fit.simulate(jax.random.key(0), 3, 20_000, FUTURE)
    np.testing.assert_allclose(paths.mean(0), fit.forecast(3, FUTURE).mean, atol=0.05)
