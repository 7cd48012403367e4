"""Responses, causality and scenarios against statsmodels and dense algebra."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.api import VAR

import jaxvarma as jv
from tests.published import E1

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(jv.VARX(2), E1)


@pytest.fixture(scope="module")
def peer():
    """Least squares, with the covariance of maximum likelihood."""
    result = VAR(E1.to_numpy()).fit(2)
    result._results.sigma_u = result.resid.T @ result.resid / result.nobs
    return result


@pytest.mark.slow
def test_responses_and_their_errors(fit, peer):
    irf, responses = peer.irf(8), fit.impulse_response(8)
    assert_allclose(responses.mean, irf.orth_irfs, atol=1e-10)
    assert_allclose(responses.stderr, irf.stderr(orth=True), atol=1e-10)
    half = np.diff(responses.interval(0.9), axis=0)[0] / 2
    assert_allclose(half, stats.norm.ppf(0.95) * responses.stderr, atol=1e-15)
    row = responses.to_frame().set_index(["variable", "shock", "step"])
    assert row.loc[("cons", "income", 2), "mean"] == responses.mean[2, 2, 1]


@pytest.mark.slow
def test_cumulative_unit_responses_and_shares(fit, peer):
    responses = fit.impulse_response(8, False, cumulative=True)
    assert_allclose(responses.mean, peer.irf(8).cum_effects, atol=1e-8)
    assert_allclose(responses.stderr, peer.irf(8).cum_effect_stderr(), atol=1e-8)
    shares = fit.variance_decomposition(8)
    assert_allclose(shares.mean, peer.fevd(8).decomp.swapaxes(0, 1), atol=1e-8)
    assert np.min(shares.interval()) == 0


@pytest.mark.slow
def test_identifications(fit, peer):
    lasting = peer.long_run_effects()
    B = np.linalg.solve(lasting, np.linalg.cholesky(lasting @ peer.sigma_u @ lasting.T))
    for impact in "long-run", B:
        responses = fit.impulse_response(4, impact=impact)
        assert_allclose(responses.mean, peer.ma_rep(4) @ B, atol=1e-9)
    order = np.ix_([2, 0, 1], [2, 0, 1])
    instant = fit.impulse_response(0, order=["cons", "invest", 1]).mean[0]
    assert_allclose(instant[order], np.linalg.cholesky(peer.sigma_u[order]), atol=1e-10)


@pytest.mark.parametrize(
    ("cause", "effect"),
    [pytest.param("invest", None, marks=pytest.mark.slow), (["income", 2], "invest")],
)
def test_granger_causality(fit, peer, cause, effect):
    caused, causing = ([1, 2], [0]) if effect is None else ([0], [1, 2])
    test, other = (
        fit.granger_test(cause, effect),
        peer.test_causality(caused, causing, "wald"),
    )
    assert_allclose(test, [other.test_statistic, other.df, other.pvalue], rtol=1e-6)


def test_a_conditional_forecast_is_that_of_the_joint_normal(fit, peer):
    path = np.full((4, 3), np.nan)
    path[:2, 1], path[3, 0] = [0.0, 0.05], -0.1
    mean = peer.forecast(E1.to_numpy()[-2:], 4).ravel()
    root = sum(np.kron(np.eye(4, k=-j), x) for j, x in enumerate(peer.orth_ma_rep(3)))
    cov, known = root @ root.T, ~np.isnan(path.ravel())
    gain = np.linalg.solve(cov[known][:, known], cov[known]).T
    forecast = fit.forecast(4, given=path)
    expected = mean + gain @ (path.ravel() - mean)[known]
    assert_allclose(forecast.mean.ravel(), expected, atol=1e-9)
    assert_allclose(
        forecast.stderr.ravel() ** 2, np.diag(cov - gain @ cov[known]), atol=1e-11
    )

    quarters = pd.period_range("1979Q1", periods=4, freq="Q")
    frame = pd.DataFrame(path, quarters, E1.columns)
    by_name = {"income": [0.0, 0.05], "invest": [np.nan, np.nan, np.nan, -0.1]}
    for given in frame[["income", "invest"]].dropna(how="all"), by_name:
        assert_allclose(fit.forecast(4, given=given).mean, forecast.mean)
    free = fit.forecast(4, given=np.full((4, 3), np.nan))
    assert_allclose(free.mean.ravel(), mean, atol=1e-9)

    # The same coefficients, as a fit to the logarithms of other data.
    logs = dataclasses.replace(fit, boxcox=np.zeros(3))
    assert_allclose(logs.forecast(4, given=np.exp(path)).mean, np.exp(forecast.mean))
    with pytest.raises(ValueError, match="given must be positive"):
        logs.forecast(4, given=path)
    shifted = dataclasses.replace(fit, boxcox=np.ones(3))
    assert_allclose(shifted.forecast(4, given=path + 1).mean, forecast.mean + 1)
    assert np.isfinite(shifted.forecast(4, given=-abs(path)).mean).all()


@pytest.mark.slow
def test_history_adds_up_the_responses_to_past_shocks(fit, peer):
    history = fit.historical_decomposition(E1)
    w = np.linalg.solve(np.linalg.cholesky(peer.sigma_u), peer.resid.T).T
    assert_allclose(history.shocks, np.pad(w, ((2, 0), (0, 0))), atol=1e-7)
    last = np.einsum("jab,jb->ab", peer.orth_ma_rep(72), w[::-1])
    assert_allclose(history.contributions[-1], last, atol=1e-9)
    assert_allclose(
        history.baseline[2:], peer.forecast(E1.to_numpy()[:2], 73), atol=1e-9
    )
    totals = history.to_frame().groupby(["time", "variable"])["contribution"].sum()
    assert_allclose(totals.unstack()[E1.columns], E1)


@pytest.mark.slow
def test_a_bootstrap_agrees_with_the_delta_method(fit):
    draws = fit.bootstrap(KEY, E1, draws=200)
    assert len(draws) == 200
    assert draws.converged.all()
    delta, drawn = fit.impulse_response(8), fit.impulse_response(8, bootstrap=draws)
    assert_allclose(drawn.mean, delta.mean, atol=1e-15)
    assert_allclose(drawn.stderr[1], delta.stderr[1], rtol=0.25)
    assert_allclose(drawn.interval(0.8), np.quantile(drawn.draws, [0.1, 0.9], axis=0))


@pytest.mark.slow
def test_one_differenced_variable_in_a_batch_and_under_grad():
    y = np.log(jv.datasets.macro()[["realgdp", "realinv"]].to_numpy().T)
    fits = jv.fit_batch(jv.ARIMA(1, 1, 0, mean=True), y, stderr="observed")
    fit, (phi, drift, variance) = fits[0], fits.coef[0]
    responses = fits.impulse_response(2, False)
    assert_allclose(responses.mean[0], [1, 1 + phi, 1 + phi + phi**2])
    assert_allclose(responses.stderr[0], fit.stderr[0] * np.array([0, 1, 1 + 2 * phi]))

    def first(second):
        return fit.forecast(2, given=jnp.stack([jnp.nan, second])).mean[0]

    assert jax.grad(first)(9.5) == pytest.approx((1 + phi) / (1 + (1 + phi) ** 2))
    history = fit.historical_decomposition(y[0])
    assert np.diff(history.baseline)[-1] == pytest.approx(drift)
    last = fit.residuals(y[0], standardized=False)[-1]
    assert history.shocks[-1, 0] == pytest.approx(last / variance**0.5)


def test_bad_requests_are_refused(fit):
    with pytest.raises(ValueError, match="the variables are invest, income, cons"):
        fit.granger_test("gdp", "cons")
    with pytest.raises(ValueError, match="different variables"):
        fit.granger_test("cons", 2)
    with pytest.raises(ValueError, match="needs standard errors"):
        dataclasses.replace(fit, coef_cov=None).granger_test(0, 1)
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        fit.impulse_response(4, impact=np.eye(2))
    with pytest.raises(ValueError, match="must list all 3"):
        fit.impulse_response(4, order=["cons"])
    with pytest.raises(ValueError, match="bootstrap must be"):
        fit.impulse_response(4, bootstrap=100)
    with pytest.raises(ValueError, match=r"given must have shape \(4, 3\)"):
        fit.forecast(4, given=np.zeros((3, 3)))
    with pytest.raises(ValueError, match="no variable 'gdp'"):
        fit.forecast(4, given={"gdp": [1.0]})
