"""Ahrabi's estimators as optimisers of `fit` and `fit_batch`."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxvarma as jv
from jaxvarma import ahrabi
from tests import oracle
from tests.ahrabi import dense

slow = pytest.mark.slow
ARMA, TIME = jv.ARIMA(1, 0, 1), "ahrabi-time-scoring"
SCALAR = jv.Params([0.6], [0.3], cov=4.0, mean=10.0)
VECTOR = jv.Params(
    [[[0.7, 0.2], [-0.3, 0.5]]],
    [[[0.3, -0.1], [0.2, 0.4]]],
    cov=[[1.0, 0.6], [0.6, 2.0]],
    mean=[1.0, -5.0],
)
Y = oracle.sample(np.random.default_rng(0), SCALAR, 60)
YY = oracle.sample(np.random.default_rng(1), VECTOR, 100)
NOISE = np.random.default_rng(3).normal(size=61)
CASES = [
    pytest.param(ARMA, Y, "time", "scoring", id="time-scoring"),
    pytest.param(ARMA, Y, "frequency", "newton", id="frequency-newton", marks=slow),
    pytest.param(jv.VARMA(1, 1), YY, "time", "scoring", id="vector", marks=slow),
]


def fit(model, y, optimizer=TIME, **options):
    return jv.fit(model, y, optimizer=optimizer, stderr=None, **options)


def his_coefficients(params):
    """AR matrices, MA covariances and the mean, without the library's conversion."""
    noise = jv.Params(ma=params.ma, cov=params.cov)
    W = oracle.autocovariances(noise, len(params.ma) + 1)
    return dense.coefficients(
        ahrabi.CovarianceParams(params.ar, covariances=W, mean=params.mean)
    )


@slow
@pytest.mark.parametrize(("model", "y", "domain", "curvature"), CASES)
@pytest.mark.grid
def test_the_first_step_is_the_one_step_estimate(model, y, domain, curvature):
    with pytest.warns(RuntimeWarning, match="step limit"):
        result = fit(model, y, f"ahrabi-{domain}-{curvature}", max_steps=1)
    expected = ahrabi.one_step(ahrabi.yule_walker(y, 1, 1), y, domain, curvature)
    oracle.assert_close(his_coefficients(result.params), expected.coef, 1e-9)
    assert (result.steps, result.status) == (1, jv.Status.STEP_LIMIT)


@pytest.mark.parametrize(("model", "y", "domain", "curvature"), CASES)
@pytest.mark.costly
def test_the_steps_end_at_the_maximum_of_his_likelihood(model, y, domain, curvature):
    result = fit(model, y, f"ahrabi-{domain}-{curvature}")
    assert result.status == jv.Status.CONVERGED
    assert result.loglik == pytest.approx(oracle.dense_loglik(result.params, y), 1e-10)
    coef = his_coefficients(result.params)
    score, information = dense.score_and_information(coef, 1, y, domain)
    assert score @ np.linalg.solve(information, score) < 1e-7


@pytest.mark.costly
def test_an_independent_search_finds_the_same_maximum():
    def objective(c):
        params = jv.Params(np.tanh(c[:1]), np.tanh(c[1:2]), mean=c[2], cov=c[3] ** 2)
        return -dense.loglik(his_coefficients(params), 1, Y, "time")

    c = scipy.optimize.minimize(objective, [0.5, 0.5, 10, 2]).x
    expected = [*np.tanh(c[:2]), c[2], c[3] ** 2]
    np.testing.assert_allclose(fit(ARMA, Y).coef, expected, atol=1e-4)


def test_a_batch_is_free_of_units_and_reports_each_failure():
    holed = np.where(np.arange(60) == 7, np.nan, Y)
    ys = [1e9 * Y, 1e-9 * Y, Y[:2], holed, np.full(60, 3.0)]
    batch = jv.fit_batch(ARMA, ys, optimizer=TIME)
    failures = [jv.Status.TOO_SHORT, jv.Status.GAPS, jv.Status.DEGENERATE]
    assert batch.status.tolist() == [0, 0, *failures]
    for coef, c in zip(batch.coef[:2], (1e9, 1e-9), strict=True):
        np.testing.assert_allclose(coef / [1, 1, c, c * c], fit(ARMA, Y).coef, 1e-8)
    with pytest.raises(ValueError, match=r"cannot take gaps.*1 missing.*'auto'"):
        fit(ARMA, holed)


def test_a_maximum_at_an_ma_unit_root_is_a_boundary():
    y = np.diff(NOISE)
    result = fit(ARMA, y)
    assert result.status == jv.Status.BOUNDARY
    assert -1 <= result.coef[1] < -0.9998

    def loglik(c):
        params = jv.Params(c[:1], [-1.0], mean=c[1], cov=c[2])
        return dense.loglik(his_coefficients(params), 1, y, "time")

    slope = oracle.finite_differences(loglik, result.coef[[0, 2, 3]], step=1e-6)
    np.testing.assert_allclose(slope, 0, atol=0.02)


def test_a_saved_fit_forecasts_and_is_known_to_be_approximate(tmp_path):
    result = fit(ARMA, Y)
    result.save(tmp_path / "fit")
    loaded = jv.load(tmp_path / "fit")
    assert loaded.method == result.method
    np.testing.assert_array_equal(loaded.coef, result.coef)
    first, second = loaded.forecast(2).mean - result.coef[2]
    assert second == pytest.approx(result.coef[0] * first)
    assert "maximise the conditional likelihood" in str(loaded.summary())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jv.ARIMA(1, seasonal=(0, 0, 1, 4)), {}, "seasonal factors"),
        (jv.ARIMA([2]), {}, "chosen lags"),
        (jv.ARIMA(1, fixed={"mean": 0}), {}, "fixed coefficients"),
        (ARMA, {"exog": NOISE[:60, None]}, "regressors"),
        (jv.Custom(lambda c: jv.Params(cov=c[0]), [1.0]), {}, "Custom"),
        (ARMA, {"method": "conditional"}, "own likelihood"),
        (ARMA, {"method": "whittle"}, "own likelihood"),
    ],
)
def test_a_clash_is_explained(model, options, message):
    with pytest.raises(ValueError, match=f"{message}.*(Use optimizer|Leave method)"):
        fit(model, Y, **options)


@slow
def test_a_start_in_data_units_is_stepped_from():
    model, start = jv.ARIMA(0, 1, 1, mean=True), [0.25, 10.0, 4.0]
    y = 10 + 2 * (NOISE[1:] + 0.3 * NOISE[:-1])
    with pytest.warns(RuntimeWarning, match="step limit"):
        result = fit(model, y.cumsum(), start=start, starts=1, max_steps=1)
    params = ahrabi.CovarianceParams(covariances=[4.25, 1.0], mean=10.0)
    expected = ahrabi.one_step(params, y[1:]).coef
    undifferenced = jv.Params(
        ma=result.coef[:1], mean=result.coef[1], cov=result.coef[2]
    )
    oracle.assert_close(his_coefficients(undifferenced), expected, 1e-9)


@slow
def test_the_derivative_and_the_errors_are_those_of_his_likelihood():
    direction = np.random.default_rng(4).normal(size=60)

    @jax.jit
    def run(y):
        def estimate(y):
            result = jv.fit(ARMA, y, optimizer=TIME)
            return result.coef, result.coef_cov

        return jax.jvp(estimate, (y,), (direction,), has_aux=True)

    coef, slope, cov = map(np.asarray, run(Y))

    def loglik(c, y=Y):
        params = jv.Params(c[:1], c[1:2], mean=c[2], cov=c[3])
        return dense.loglik(his_coefficients(params), 1, y, "time")

    def score(c, y=Y):
        return oracle.finite_differences(lambda c: loglik(c, y), c, 1e-4)

    h = 1e-4
    hessian = [(score(coef + e) - score(coef - e)) / (2 * h) for e in h * np.eye(4)]
    push = (score(coef, Y + h * direction) - score(coef, Y - h * direction)) / (2 * h)
    oracle.assert_close(cov, -np.linalg.inv(hessian), 1e-4)
    oracle.assert_close(slope, -np.linalg.solve(hessian, push), 1e-4)


@slow
@pytest.mark.parametrize(
    ("truth", "optimizer"),
    [(SCALAR, "ahrabi-time-newton"), (VECTOR, "ahrabi-frequency-scoring")],
)
@pytest.mark.grid
def test_a_long_series_gives_nearly_the_exact_estimate(truth, optimizer):
    y = jv.simulate(jax.random.key(0), truth, 4000)
    model = ARMA if truth is SCALAR else jv.VARMA(1, 1)
    result, exact = fit(model, y, optimizer), fit(model, y, "auto", starts=1)
    assert result.status == jv.Status.CONVERGED
    # A loss of 0.05 allows a third of a standard error in any one direction.
    assert 0 < exact.loglik - result.loglik < 0.05
