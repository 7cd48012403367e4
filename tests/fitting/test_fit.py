"""Single fits: units, hard data and statuses. Most share one compiled ARMA(1,1)."""

import numpy as np
import pytest
import scipy.optimize

import jaxvarma as jv
from tests import oracle

TRUTH = jv.Params([0.6], [0.3], cov=1.0)
Y = oracle.sample(np.random.default_rng(0), TRUTH, 200)
ARMA, INTEGRATED = jv.ARIMA(1, 0, 1), jv.ARIMA(1, 1, 1)
LEVELS = [(ARMA, Y), (INTEGRATED, Y.cumsum())]


def test_fit_is_the_maximum_of_the_dense_likelihood():
    fit = jv.fit(ARMA, Y)
    assert fit.names == ("ar1", "ma1", "mean", "cov")
    assert isinstance(fit.coef, np.ndarray)
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, Y), rel=1e-10)
    best = scipy.optimize.minimize(
        lambda c: (
            -oracle.dense_loglik(jv.Params(c[:1], c[1:2], mean=c[2], cov=c[3]), Y)
        ),
        [0.6, 0.3, 0, 1],
        bounds=[(0.1, 0.9), (0, 0.9), (-1, 1), (0.5, 2)],
        tol=1e-13,
    )
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-4)
    assert fit.aic == pytest.approx(2 * best.fun + 8)
    assert fit.aicc == pytest.approx(2 * best.fun + 8 + 40 / 195)
    assert fit.bic == pytest.approx(2 * best.fun + 4 * np.log(200))


@pytest.mark.parametrize("c", [1e9, 1e-9])
@pytest.mark.parametrize(("model", "y"), LEVELS)
def test_units_do_not_matter(model, y, c):
    base, fit = jv.fit(model, y), jv.fit(model, c * y)
    units = np.array([1, 1, *[c] * model.mean, c**2])
    assert fit.status == base.status == jv.Status.CONVERGED
    np.testing.assert_allclose(fit.coef, units * base.coef, rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, units * base.stderr, rtol=1e-6)
    np.testing.assert_allclose(
        fit.forecast(3).mean, c * base.forecast(3).mean, rtol=1e-6
    )
    assert fit.loglik == pytest.approx(base.loglik - fit.nobs * np.log(c), abs=1e-6)


@pytest.mark.parametrize(("model", "y"), LEVELS)
def test_an_offset_does_not_matter(model, y):
    base, fit = jv.fit(model, y), jv.fit(model, y + 1e8)
    np.testing.assert_allclose(fit.coef[[0, 1, -1]], base.coef[[0, 1, -1]], rtol=1e-5)
    assert fit.loglik == pytest.approx(base.loglik, abs=1e-5)
    np.testing.assert_allclose(
        fit.forecast(3).mean - 1e8, base.forecast(3).mean, atol=1e-4
    )


@pytest.mark.parametrize(("model", "y"), LEVELS)
@pytest.mark.parametrize(
    "n",
    [
        pytest.param(30, marks=pytest.mark.slow),
        pytest.param(80, marks=pytest.mark.slow),
        150,
    ],
)
def test_padding_changes_nothing(model, y, n):
    base, padding = jv.fit(model, y[:n]), np.full(200 - n, np.nan)
    front = jv.fit(model, np.concatenate([padding, y[:n]]))
    back = jv.fit(model, np.concatenate([y[:n], padding]))
    for fit in front, back:
        assert fit.nobs == base.nobs == n - model.d
        np.testing.assert_allclose(fit.coef, base.coef, rtol=1e-4)
        np.testing.assert_allclose([fit.loglik, fit.bic], [base.loglik, base.bic])
    oracle.assert_close(front.forecast(3), base.forecast(3), 1e-5)
    np.testing.assert_allclose(
        back.forecast(3).mean, base.forecast(203 - n).mean[-3:], rtol=1e-4
    )


def test_explosive_data_give_a_stationary_fit():
    y = 1.05 ** np.arange(100) + np.random.default_rng(0).normal(size=100)
    fit = jv.fit(jv.ARIMA(1, 0, 0), y)
    assert fit.converged
    assert abs(fit.coef[0]) < 1
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, y), rel=1e-8)


def test_ma_is_reported_invertible_and_a_unit_root_is_flagged():
    rng, model = np.random.default_rng(0), jv.ARIMA(0, 0, 1, mean=False)
    y = oracle.sample(rng, jv.Params(ma=[2.0], cov=1.0), 200)
    assert jv.fit(model, y).coef[0] == pytest.approx(0.5, abs=0.15)
    statuses = []
    for w in np.diff(rng.normal(size=(10, 201))):
        fit = jv.fit(model, w)
        variance = (
            w
            @ np.linalg.solve(oracle.dense_cov(jv.Params(ma=[-1.0], cov=1.0), 200), w)
            / 200
        )
        unit_root = jv.Params(ma=[-1.0], cov=variance)
        assert jv.score(unit_root, w).ma[0] == pytest.approx(0, abs=1e-6)
        assert fit.loglik >= oracle.dense_loglik(unit_root, w) - 1e-7
        assert fit.converged
        assert fit.coef[0] >= -1
        assert (
            (fit.status == jv.Status.BOUNDARY)
            == (fit.coef[0] < -0.9999)
            == np.isnan(fit.stderr[0])
        )
        statuses.append(fit.status)
    assert set(statuses) == {jv.Status.CONVERGED, jv.Status.BOUNDARY}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "future"),
    [
        (ARMA, np.full(150, 7.0), [7, 7]),
        (ARMA, np.zeros(150), [0, 0]),
        (jv.ARIMA(0, 1, 0, mean=True), np.arange(1, 51), [51, 52]),
        (jv.ARIMA(0, 1, 0, mean=True), np.arange(1, 51) / 10, [5.1, 5.2]),
    ],
)
def test_an_exact_fit_is_degenerate(model, y, future):
    with pytest.warns(RuntimeWarning, match="degenerate"):
        fit = jv.fit(model, y)
    assert fit.status == jv.Status.DEGENERATE
    assert not fit.converged
    np.testing.assert_allclose(fit.forecast(2).mean, future, atol=1e-12)


def test_a_lone_spike_is_an_ordinary_fit():
    fit = jv.fit(jv.ARIMA(), [0] * 99 + [10])
    assert fit.status == jv.Status.CONVERGED
    np.testing.assert_allclose(fit.coef, [0.1, 0.99])
    np.testing.assert_allclose(fit.stderr, [(0.99 / 100) ** 0.5, 0.99 * 0.02**0.5])
    np.testing.assert_array_equal(fit.coef_cov, fit.coef_cov.T)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (ARMA, [], "0 usable values, 4 needed"),
        (ARMA, np.full(200, np.nan), "0 usable values, 4 needed"),
        (ARMA, Y[:3], "3 usable values, 4 needed"),
        (
            jv.ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12)),
            Y[:13],
            "0 usable values, 3 needed",
        ),
        (ARMA, np.r_[Y[:9], np.inf, Y], "infinite.*row 9"),
        (ARMA, np.zeros((200, 2)), "Use VARMA"),
        (ARMA, ["a", "b"], "real numbers"),
        (jv.VARMA(1, 0), Y, "Use ARIMA"),
    ],
)
def test_unusable_data_raise(model, y, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(model, y)


def test_kinds_of_input_agree_and_are_left_alone():
    counts = np.clip(120 + 3 * Y.cumsum(), 0, 255).round()
    expected = jv.fit(INTEGRATED, counts).coef
    masked = np.ma.masked_invalid(np.r_[np.nan, counts])
    for y in counts.tolist(), counts.astype(np.int64), counts.astype(np.uint8), masked:
        np.testing.assert_allclose(jv.fit(INTEGRATED, y).coef, expected, rtol=1e-9)
        np.testing.assert_array_equal(y[-200:], counts)


def test_the_step_limit_is_reported():
    with pytest.warns(RuntimeWarning, match="step limit"):
        fit = jv.fit(ARMA, Y, max_steps=1)
    assert fit.status == jv.Status.STEP_LIMIT
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, Y), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_differenced_forecasts_and_updates_match_the_dense_density(gaps):
    rng = np.random.default_rng(1)
    truth = jv.Params([0.5], cov=1.0, mean=2.0, differences=(4,))
    y = oracle.sample(rng, truth, 60, gaps)
    model = jv.ARIMA(1, 0, 0, seasonal=(0, 1, 0, 4), mean=True)
    fit = jv.fit(model, y[:50], stderr=None)
    assert fit.params.mean == pytest.approx(4 * fit.coef[1])
    assert fit.loglik == pytest.approx(
        oracle.dense_loglik(fit.params, y[:50]), rel=1e-9
    )
    longer = fit.update(y[50:])
    assert longer.loglik == pytest.approx(oracle.dense_loglik(fit.params, y), rel=1e-9)
    assert longer.nobs == np.isfinite(y).sum() - 4
    forecast = longer.forecast(6)
    mean, sd = forecast.mean[-1], forecast.stderr[-1]
    for z in -1, 0, 2:
        future = np.r_[y, [np.nan] * 5, mean + z * sd]
        density = oracle.dense_loglik(fit.params, future) - longer.loglik
        assert density == pytest.approx(-np.log(2 * np.pi * sd**2) / 2 - z**2 / 2)


def test_ar1_forecasts_have_their_closed_form():
    model = jv.ARIMA(1, 0, 0, fixed={"ar1": 0.5, "mean": 10, "cov": 1})
    fit = jv.fit(model, [9, 11, 14], stderr=None)
    forecast = fit.forecast(3)
    assert fit.params.mean == 10
    np.testing.assert_allclose(forecast.mean, [12, 11, 10.5])
    np.testing.assert_allclose(forecast.cov, [1, 1.25, 1.3125])
    np.testing.assert_allclose(forecast.interval(0.95)[1][0], 13.959964)


@pytest.mark.parametrize("gaps", [0, pytest.param(0.1, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_varma_ends_where_the_dense_score_vanishes(gaps):
    rng = np.random.default_rng(2)
    truth = oracle.random_params(rng, 1, 1, 2)
    y = oracle.sample(rng, truth, 120, gaps)
    fit = jv.fit(jv.VARMA(1, 1), y, stderr=None)
    assert fit.converged
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, y), rel=1e-9)
    assert fit.loglik > oracle.dense_loglik(truth, y)
    score = oracle.finite_differences(lambda p: oracle.dense_loglik(p, y), fit.params)
    assert np.abs(oracle.flat(score)).max() < 5e-3
    scaled = jv.fit(jv.VARMA(1, 1), y * [1e6, 1e-3], stderr=None)
    np.testing.assert_allclose(
        scaled.params.ar[0, 0, 1], 1e9 * fit.params.ar[0, 0, 1], rtol=1e-4
    )


# Simulated, in hundredths. Its best ARMA(3,3) has every MA root on the unit circle.
CROWDED = """
    -231 -51 91 -20 -127 -18 -54 -150 -75 179 -395 246 -340 73 25 -34 -26 -89
    51 -14 -46 -158 78 -122 59 -145 65 -33 85 -230 99 -74 160 -116 -82 89 -169
    93 -106 187 -90 38 -1 -243 251 -95 -68 61 -73 140
"""


@pytest.mark.slow
def test_a_climb_that_rounding_ends_on_the_circle_has_converged():
    noise = np.random.default_rng(0).normal(size=(200, 50))
    ys, model = np.array(CROWDED.split(), float) + noise / 10, jv.ARIMA(3, 0, 3)
    fits = jv.fit_batch(model, ys)
    # Rounding stalls about one such series in 500, and the processor decides which.
    assert set(fits.status) <= {jv.Status.BOUNDARY, jv.Status.STALLED}
    assert np.sum(fits.status == jv.Status.STALLED) <= 3
    again = jv.fit_batch(model, ys, start=fits.coef, starts=1)
    assert np.all(again.loglik < fits.loglik + 1e-3)
