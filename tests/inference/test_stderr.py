"""Standard errors. The quick tests share one compiled regression with ARMA errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxvarma as jv
from jaxvarma.inference.stderr import KINDS, coefficient_cov
from tests import oracle

MODEL, N = jv.ARIMA(1, 0, 1), 120
RNG = np.random.default_rng(0)
X = RNG.normal(size=N)
Y = oracle.sample(RNG, jv.Params([0.6], [0.3], cov=1.0, mean=2.0), N, 0.1) + X / 2
slow = pytest.mark.slow


def fit_at(model, y, exog, coef, kind):
    with pytest.warns(RuntimeWarning, match="step limit"):
        return jv.fit(model, y, exog, start=coef, starts=1, max_steps=0, stderr=kind)


def fitted(y, exog, kind, start=(0.5, 0.2, 0, 0, 1)):
    return jv.fit(MODEL, y, exog, start=start, starts=1, stderr=kind)


def correlation_close(actual, expected, tolerance):
    scale = np.outer(*[np.diag(expected) ** 0.5] * 2)
    np.testing.assert_allclose(actual / scale, expected / scale, atol=tolerance)


def dense_information(moments, coef, step=1e-5):
    """tr(Σ⁻¹ Σ_a Σ⁻¹ Σ_b) / 2 + μ_a' Σ⁻¹ μ_b."""
    inverse = np.linalg.inv(moments(coef)[1])
    pairs = [(moments(coef + h), moments(coef - h)) for h in step * np.eye(len(coef))]
    d_mean, d_cov = (
        np.array([(up[i] - down[i]) / (2 * step) for up, down in pairs]) for i in (0, 1)
    )
    scaled = inverse @ d_cov
    return np.einsum("aij,bji->ab", scaled, scaled) / 2 + d_mean @ inverse @ d_mean.T


@pytest.mark.parametrize(
    ("kind", "theirs"),
    [
        ("observed", "approx"),
        ("opg", "opg"),
        pytest.param("sandwich", "robust_approx", marks=slow),
    ],
)
def test_errors_match_statsmodels(kind, theirs):
    fit = fit_at(MODEL, Y, X, [0.6, 0.3, 2.0, 0.5, 1.0], kind)
    order = [2, 3, 0, 1, 4]
    peer = SARIMAX(Y, np.c_[np.ones(N), X], order=(1, 0, 1), tolerance=0)
    expected = peer.smooth(fit.coef[order], cov_type=theirs).cov_params()
    correlation_close(fit.coef_cov[np.ix_(order, order)], expected, 1e-5)
    assert fit.stderr_kind == kind


@slow
def test_expected_information_matches_the_dense_formula():
    fit, seen = fitted(Y, X, "expected"), ~np.isnan(Y)

    def moments(c):
        cov = oracle.dense_cov(jv.Params(c[:1], c[1:2], cov=c[4]), N)
        return (c[2] + c[3] * X)[seen], cov[np.ix_(seen, seen)]

    expected = np.linalg.inv(dense_information(moments, fit.coef))
    correlation_close(fit.coef_cov, expected, 1e-7)


QUICK_KINDS = [*KINDS[:3], pytest.param("sandwich", marks=slow)]


@pytest.mark.parametrize("kind", QUICK_KINDS)
def test_cancelling_roots_have_no_errors(kind):
    noise = np.random.default_rng(1).normal(size=N)
    fit = fit_at(MODEL, noise, X, [0.5, -0.5, 0, 0, 1], kind)
    white = jv.Params(cov=fit.coef[-1])
    assert fit.loglik == pytest.approx(oracle.dense_loglik(white, noise), rel=1e-8)
    assert np.isnan(fit.stderr).all()
    assert np.isnan(fit.confint()).all()
    assert np.isnan(fit.wald_test("ar1").pvalue)
    assert "singular" in str(fit.summary())


@pytest.mark.parametrize("kind", QUICK_KINDS)
@pytest.mark.costly
def test_units_and_offsets_do_not_matter(kind):
    base = fitted(Y, X, kind)
    for c, w in (1e9, 1e-9), (1e-9, 1e9):
        units = np.array([1, 1, c, c / w, c**2])
        fit = fitted(c * Y, w * X, kind, units * base.coef)
        np.testing.assert_allclose(fit.stderr, units * base.stderr, rtol=1e-4)
    start = base.coef - [0, 0, 1e7 * base.coef[3], 0, 0]
    fit, same = fitted(Y, X + 1e7, kind, start), [0, 1, 3, 4]
    np.testing.assert_allclose(fit.stderr[same], base.stderr[same], rtol=1e-4)


@pytest.mark.parametrize("kind", QUICK_KINDS)
def test_a_boundary_coefficient_alone_has_no_error(kind):
    y = np.diff(np.random.default_rng(0).normal(size=N + 1))
    fit = fitted(y, X, kind, [0, -0.9, 0, 0, 1])
    assert fit.status == jv.Status.BOUNDARY
    np.testing.assert_array_equal(np.isnan(fit.stderr), [0, 1, 0, 0, 0])
    assert "for ma1: the estimate is on a boundary" in str(fit.summary())
    assert np.isfinite(fit.wald_test("ar1").pvalue)


def test_a_batch_has_errors_only_if_asked():
    ys, options = np.stack([Y, np.nan * Y]), {"start": [0.5, 0.2, 0, 0, 1], "starts": 1}
    assert jv.fit_batch(MODEL, ys, X, **options).stderr is None
    fits = jv.fit_batch(MODEL, ys, X, stderr="opg", **options)
    np.testing.assert_allclose(fits.stderr[0], fitted(Y, X, "opg").stderr)
    assert np.isnan(fits.stderr[1]).all()
    with pytest.raises(ValueError, match="stderr must be"):
        jv.fit(MODEL, Y, stderr="robust")


@slow
def test_float32_in_large_and_small_units():
    base = fitted(Y, X, "observed")
    for c in 1, 1e9, 1e-9:
        units = np.array([1, 1, c, c, c**2])
        data = (jnp.asarray(x, jnp.float32) for x in (c * Y, X, units * base.coef))
        y, x, start = data
        fit = fitted(y, x, "observed", start)
        assert fit.stderr.dtype == jnp.float32
        np.testing.assert_allclose(fit.stderr, units * base.stderr, rtol=5e-3)


@slow
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_expected_information_under_differencing(gaps):
    rng, model = np.random.default_rng(2), jv.ARIMA(0, 1, 1, mean=True)
    x = rng.normal(size=60)
    y = oracle.sample(rng, jv.Params(ma=[0.4], cov=1.0, differences=(1,)), 60, gaps)
    fit = jv.fit(model, y, x, stderr="expected")
    contrasts = np.diff(np.eye(60)[~np.isnan(y)], axis=0)
    sums = contrasts @ np.tril(np.ones((60, 60)))

    def moments(c):
        cov = oracle.dense_cov(jv.Params(ma=c[:1], cov=c[3]), 60)
        return contrasts @ (c[1] * np.arange(60) + c[2] * x), sums @ cov @ sums.T

    expected = np.linalg.inv(dense_information(moments, fit.coef))
    correlation_close(fit.coef_cov, expected, 1e-6)


@slow
def test_an_unidentified_varma_has_no_errors():
    # With only the top right entries free, the process depends on their sum alone.
    zeros = [f"{f}1[{ij}]" for f in ("ar", "ma") for ij in ("0,0", "1,0", "1,1")]
    model = jv.VARMA(1, 1, fixed=dict.fromkeys(zeros, 0))
    fit = jv.fit(model, np.random.default_rng(3).normal(size=(60, 2)))
    assert fit.converged
    np.testing.assert_array_equal(np.isnan(fit.stderr), fit.layout.free)
    assert "not identified" in " ".join(str(fit.summary()).split())


@slow
def test_redundant_custom_coefficients_have_no_errors():
    model = jv.Custom(lambda c: jv.Params(c[:1] * c[1], cov=c[2]), [0.5, 0.9, 1.0])
    rng, truth = np.random.default_rng(4), jv.Params([0.6], cov=1.0)
    ys = np.stack([oracle.sample(rng, truth, 60) for _ in range(40)])
    fits = jv.fit_batch(model, ys, stderr="observed")
    assert fits.converged.all()
    assert np.isnan(fits.stderr).all()


@slow
@pytest.mark.parametrize(
    ("model", "truth", "coef"),
    [
        (MODEL, jv.Params([0.6], [0.3], cov=1.0, mean=2.0), [0.6, 0.3, 2, 1]),
        (
            jv.VARMA(1, 0),
            jv.Params([[[0.5, 0.2], [-0.1, 0.3]]], cov=[[1, 0.3], [0.3, 1]]),
            [0.5, 0.2, -0.1, 0.3, 0, 0, 1, 0.3, 1],
        ),
    ],
)
@pytest.mark.grid
def test_intervals_cover(model, truth, coef):
    n, h, count = 300, 4, 4000
    root = np.linalg.cholesky(oracle.dense_cov(truth, n + h))
    draws = np.random.default_rng(5).normal(size=(count, len(root))) @ root.T
    ys = draws.reshape(count, n + h, *np.shape(truth.mean)) + truth.mean
    fits = jv.fit_batch(model, ys[:, :n], stderr="observed", starts=1)
    intervals = [(fits.confint(), coef), (fits.forecast(h).interval(), ys[:, n:])]
    for (lower, upper), value in intervals:
        share = ((lower < value) & (value < upper)).mean(0)
        assert ((share > 0.93) & (share < 0.97)).all(), share
    wald = fits.wald_test(fits.names[:2], coef[:2])
    assert np.mean(wald.pvalue < 0.05) == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
def test_many_coefficients_taken_one_by_one_give_the_same_errors(monkeypatch):
    rng = np.random.default_rng(0)
    y = oracle.sample(rng, oracle.random_params(rng, 2, 0, 1, (1,)), 40)
    y[:3] = y[-2:] = np.nan
    model, exog = jv.ARIMA(2, 1, 0, mean=True), np.zeros((40, 0))
    fit = jv.fit(model, y)
    monkeypatch.setattr("jaxvarma.inference.stderr.DIRECTIONS", 1)
    arguments = "observed", fit.layout, fit.method
    cov = jax.jit(lambda *x: coefficient_cov(*arguments, *x, fit.layout.free))(
        fit.coef, y, exog
    )
    oracle.assert_close(cov, fit.coef_cov, 1e-9)
