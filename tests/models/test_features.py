"""Constrained and custom models against the maximum of the dense likelihood."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxvarma as jv
from jaxvarma.results.loading import load
from tests import oracle

N = 64
slow = pytest.mark.slow


def square(c):
    return np.reshape(c, (2, 2))


def symmetric(a, b, c):
    return np.array([[a, b], [b, c]])


def sparse(order, lags):
    """Coefficients that are zero but at these lags."""
    zero = 0 * next(iter(lags.values()))
    return np.array([lags.get(lag, zero) for lag in range(1, order + 1)])


def seasonal_varma(c):
    ar, sar, sma = square(c[:4]), square(c[4:8]), np.diag(c[8:10])
    ar = sparse(5, {1: ar, 4: sar, 5: -ar @ sar})
    return jv.Params(ar, sparse(4, {4: sma}), cov=symmetric(*c[10:]))


def distributed_lags(c):
    """One matrix, with a weight of 1 at the first lag and of c[4] at the second."""
    ar = c[:4].reshape(1, 2, 2) * jnp.stack([1, c[4]]).reshape(2, 1, 1)
    return jv.Params(ar, cov=c[np.array([[5, 6], [6, 7]])])


def dense_maximum(build, start, y):
    def objective(c):
        params = build(c)
        try:
            return -oracle.dense_loglik(params, y)
        except np.linalg.LinAlgError:
            return 1e6

    return scipy.optimize.minimize(objective, start, method="SLSQP", tol=1e-10)


# The model, the process as a function of its free coefficients, and their true values.
CASES = {
    "explosive-first-lag": (
        jv.ARIMA(2, fixed={"ar1": 1.3}),
        lambda c: jv.Params([1.3, c[0]], mean=c[1], cov=c[2]),
        [-0.6, 1, 1],
    ),
    "fixed-ma-mean-and-variance": (
        jv.ARIMA(1, 0, 2, fixed={"ma1": 0.4, "mean": 3, "cov": 2}),
        lambda c: jv.Params(c[:1], [0.4, c[1]], mean=3.0, cov=2.0),
        [0.5, 0.3],
    ),
    "lags-1-and-12": (
        jv.ARIMA([1, 12]),
        lambda c: jv.Params(sparse(12, {1: c[0], 12: c[1]}), mean=c[2], cov=c[3]),
        [0.4, 0.3, 0, 1],
    ),
    "zeros-and-diagonal-ma": (
        jv.VARMA(
            1, 1, mean=False, diagonal_ma=True, fixed={"ar1[0,1]": 0, "cov[1,0]": 0.2}
        ),
        lambda c: jv.Params(
            [square([c[0], 0, *c[1:3]])],
            [np.diag(c[3:5])],
            cov=symmetric(c[5], 0.2, c[6]),
        ),
        [0.5, 0.3, 0.4, 0.4, 0.3, 1, 2],
    ),
    "seasonal-varma": (
        jv.VARMA(1, 0, seasonal=(1, 0, 1, 4), mean=False, diagonal_ma=True),
        seasonal_varma,
        [0.5, 0.3, -0.2, 0.3, 0.4, 0.0, 0.3, 0.4, 0.3, 0.3, 1, 0.3, 1],
    ),
    "distributed-lags": (
        jv.Custom(distributed_lags, [0.1, 0, 0, 0.1, 0.5, 1, 0, 1]),
        lambda c: jv.Params(
            [square(c[:4]), c[4] * square(c[:4])], cov=symmetric(*c[5:])
        ),
        [0.4, 0.2, -0.2, 0.3, 0.6, 1, 0.3, 1],
    ),
}


@slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.grid
def test_fit_is_the_dense_maximum(name):
    model, build, truth = CASES[name]
    truth = np.array(truth, float)
    y = oracle.sample(np.random.default_rng(0), build(truth), N, 0.05)
    fit, best = jv.fit(model, y, stderr=None), dense_maximum(build, truth, y)
    free = fit.layout.free
    assert fit.status == jv.Status.CONVERGED
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.coef[free], best.x, atol=1e-3)
    np.testing.assert_array_equal(fit.coef[~free], fit.layout.fixed_values[~free])
    oracle.assert_close(fit.params, build(fit.coef[free]), 1e-12)
    assert fit.aic == pytest.approx(2 * (best.fun + len(truth)))


@slow
def test_a_constrained_ma_reaches_the_unit_circle():
    model = jv.ARIMA(0, 0, 2, mean=False, fixed={"ma2": 0.3})
    truth = jv.Params(ma=[-1.3, 0.3], cov=1.0)
    rng = np.random.default_rng(0)
    ys = np.stack([oracle.sample(rng, truth, N) for _ in range(8)])
    fits = jv.fit_batch(model, ys, stderr="observed")
    assert set(fits.status) == {jv.Status.CONVERGED, jv.Status.BOUNDARY}
    for fit, y in zip(fits, ys, strict=True):
        best = scipy.optimize.minimize(
            lambda c, y=y: -oracle.dense_loglik(jv.Params(ma=[c[0], 0.3], cov=c[1]), y),
            [-1.2, 1],
            bounds=[(-1.3, 0), (0.1, 3)],
            tol=1e-12,
        )
        assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
        on_circle = best.x[0] < -1.3 + 1e-4
        assert (
            (fit.status == jv.Status.BOUNDARY) == on_circle == np.isnan(fit.stderr[0])
        )
        assert fit.stderr[1] == 0


@slow
def test_fixed_and_unidentified_regressors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 2))
    y = rng.normal(size=N).cumsum() + x @ [2, -1]
    model = jv.ARIMA(0, 1, 0, fixed={"x1": 2})
    fit = jv.fit(model, y, x)
    w, z = np.diff(y - 2 * x[:, 0]), np.diff(x[:, 1])
    slope = w @ z / (z @ z)
    variance = np.mean((w - slope * z) ** 2)
    np.testing.assert_allclose(fit.coef, [2, slope, variance], rtol=1e-6)
    np.testing.assert_allclose(fit.stderr[:2], [0, np.sqrt(variance / (z @ z))], 1e-6)
    for second in x[:, 0], np.zeros(N), np.ones(N):
        with pytest.raises(ValueError, match="column 1 of exog is not identified"):
            jv.fit(jv.ARIMA(0, 1, 0), y, np.c_[x[:, 0], second], stderr=None)


LOADINGS = 1 + np.sin(np.arange(N + 3))


def varying_slope(c):
    return jv.StateSpace(Z=LOADINGS[:, None, None], S=c[0], T=c[1], Q=c[2])


@slow
def test_a_time_varying_model_in_a_batch(tmp_path):
    def cov(c):
        state = oracle.dense_cov(jv.Params(c[1:2], cov=c[2]), N + 3)
        return np.outer(LOADINGS, LOADINGS) * state + c[0] * np.eye(N + 3)

    rng, truth = np.random.default_rng(0), np.array([0.5, 0.7, 1, 2])
    x = rng.normal(size=N + 3)
    ys = (rng.multivariate_normal(truth[3] * x, cov(truth), 2))[:, :N]
    model = jv.Custom(varying_slope, [1, 0.5, 1], ["noise", "memory", "drive"])
    fits = jv.fit_batch(model, ys, x[:N], stderr="opg")
    forecast = fits.forecast(3, x[N:])
    for c, y, mean, error in zip(
        fits.coef, ys, forecast.mean, fits.stderr, strict=True
    ):

        def terms(c, y=y):
            root = np.linalg.cholesky(cov(c)[:N, :N])
            z = np.linalg.solve(root, y - c[3] * x[:N])
            return scipy.stats.norm.logpdf(z) - np.log(np.diag(root))

        scores = (
            np.array([terms(c + h) - terms(c - h) for h in 1e-5 * np.eye(4)]) / 2e-5
        )
        np.testing.assert_allclose(scores.sum(1), 0, atol=2e-3)
        expected = np.diag(np.linalg.inv(scores @ scores.T)) ** 0.5
        np.testing.assert_allclose(error, expected, rtol=1e-6)
        weights = np.linalg.solve(cov(c)[:N, :N], y - c[3] * x[:N])
        np.testing.assert_allclose(mean, c[3] * x[N:] + cov(c)[N:, :N] @ weights)
    with pytest.raises(ValueError, match="over 67 rows, but 68"):
        fits.forecast(4, x[:4])
    fits.save(tmp_path / "fits")
    oracle.assert_close(load(tmp_path / "fits").forecast(3, x[N:]), forecast, 0)


def local_level(c):
    return jv.StateSpace(Z=1.0, S=c[0], T=1.0, Q=c[1], diffuse=True)


@slow
def test_a_custom_variance_at_zero_has_no_error():
    ys = np.random.default_rng(0).normal(size=(12, N))
    fits = jv.fit_batch(jv.Custom(local_level, [1, 1]), ys, stderr="observed")
    at_zero = fits.coef[:, 1] < 1e-6
    assert 0 < at_zero.sum() < len(ys)
    assert np.isnan(fits.stderr[at_zero, 1]).all()
    assert np.isfinite(fits.stderr[~at_zero]).all()
    np.testing.assert_allclose(fits.coef[at_zero, 0], ys[at_zero].var(1, ddof=1), 1e-3)
    assert fits.converged.all()
    fit, y = fits[int(at_zero.argmax())], ys[at_zero.argmax()]
    assert "boundary" in str(fit.summary())
    lower, upper = fit.profile_confint(y)
    assert lower[1] == pytest.approx(0, abs=1e-5)
    assert (lower[0] < fit.coef[0]) & (fit.coef < upper).all()
