"""Error-correction models against statsmodels, on Lütkepohl's data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.vector_ar import vecm

import jaxvarma as jv
from tests.published import E6

CODES = {
    "none": "n",
    "restricted constant": "ci",
    "constant": "co",
    "restricted trend": "coli",
    "trend": "colo",
}
MODEL = jv.VECM(3, 1)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(MODEL, E6)


def peer(case="constant"):
    return vecm.VECM(E6, k_ar_diff=3, coint_rank=1, deterministic=CODES[case]).fit()


@pytest.mark.slow
def test_estimates_errors_and_forecasts(fit):
    other, ours = peer(), fit.matrices()
    assert (fit.status, fit.nobs) == (jv.Status.CONVERGED, 2 * 103)
    assert fit.loglik == pytest.approx(other.llf, abs=1e-8)
    assert_allclose(ours["alpha"], other.alpha, rtol=1e-6)
    assert_allclose(ours["beta"], other.beta, rtol=1e-6)
    assert_allclose(np.hstack(ours["gamma"]), other.gamma, rtol=1e-6)
    assert_allclose(ours["const"], other.det_coef[:, 0], rtol=1e-6)
    assert_allclose(ours["cov"], other.sigma_u, rtol=1e-6)
    forecast = fit.forecast(8)
    assert_allclose([forecast.mean, *forecast.interval()], other.predict(8, 0.05), 1e-6)
    assert_allclose(fit.impulse_response(8).mean, other.orth_ma_rep(8), atol=1e-9)


@pytest.mark.slow
def test_the_last_shock_of_a_long_run_order_is_transitory(fit):
    # The seasonal roots are 0.99, and take this long to die away.
    responses = fit.impulse_response(3000, impact="long-run").mean
    assert_allclose(responses[0] @ responses[0].T, fit.matrices()["cov"], rtol=1e-9)
    assert_allclose(responses[-1, :, 1], 0, atol=1e-8)
    assert responses[-1, 0, 0] > 1e-4


@pytest.mark.slow
def test_gaps_after_the_first_rows_are_integrated_out(fit):
    y, other = E6.copy(), peer()
    y[[4, 5, 40, 106], [0, 1, 1, 0]] = np.nan
    # The rows after the first four, as a mean and a linear map of the shocks.
    mean = list(y[:4])
    for _ in range(103):
        past = np.einsum("lij,lj->i", other.var_rep, mean[:-5:-1])
        mean.append(other.det_coef[:, 0] + past)
    theta = other.orth_ma_rep(102)
    root = sum(np.kron(np.eye(103, k=-j), x) for j, x in enumerate(theta))
    e = (y - mean)[4:].ravel()
    seen = ~np.isnan(e)
    expected = stats.multivariate_normal(cov=root[seen] @ root[seen].T).logpdf(e[seen])
    assert jv.loglik(fit.params, y) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CODES if case != "constant"])
def test_every_deterministic_case_at_statsmodels_estimates(case):
    layout, other = jv.VECM(3, 1, case).bind((2,), 0), peer(case)
    gamma = other.gamma.reshape(2, 3, 2).swapaxes(0, 1)
    blocks = other.alpha, other.beta[1:], other.det_coef_coint, gamma
    blocks += other.sigma_u[np.tril_indices(2)], other.det_coef.T[::-1]
    process = jax.jit(layout.process)(np.concatenate([x.ravel() for x in blocks]))
    assert jv.loglik(process, E6) == pytest.approx(other.llf, abs=1e-7)
    assert_allclose(jv.forecast(process, E6, 8).mean, other.predict(8), atol=1e-9)


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning:statsmodels")
@pytest.mark.parametrize(("case", "order"), [("none", -1), ("constant", 0)])
def test_johansens_statistics(case, order):
    test, other = (
        jv.diagnostics.johansen(E6, 3, case),
        vecm.coint_johansen(E6, order, 3),
    )
    assert_allclose(test.trace, other.trace_stat)
    assert_allclose(test.max_eigenvalue, other.max_eig_stat)
    assert test.rank == vecm.select_coint_rank(E6, order, 3).rank


@pytest.mark.parametrize("case", CODES)
def test_the_statistics_are_ratios_of_likelihoods(case):
    llf = [
        vecm.VECM(E6, k_ar_diff=3, coint_rank=r, deterministic=CODES[case]).fit().llf
        for r in (1, 2)
    ]
    test = jv.diagnostics.johansen(E6, 3, case)
    assert test.trace[1] == pytest.approx(2 * (llf[1] - llf[0]))


@pytest.mark.parametrize("case", CODES)
def test_p_values_are_uniform_without_cointegration(case):
    steps = np.random.default_rng(0).normal(size=(400, 300, 3))
    # Johansen's limits are for data with the trend that the case leaves unrestricted.
    drift = {"constant": 1.0, "trend": np.arange(300.0)[:, None]}.get(case, 0.0)
    test = jv.diagnostics.johansen((steps + drift).cumsum(1), 0, case)
    for p in test.trace_pvalue, test.max_eigenvalue_pvalue:
        assert stats.kstest(p[:, 0], "uniform").pvalue > 1e-3


def test_the_rank_test_takes_gaps_units_batches_and_jit():
    gaps = np.concatenate([E6[:50], np.full((1, 2), np.nan), E6[51:]])
    batch = np.stack([E6, E6 * [1e-9, 1e9], gaps, E6[:, [0, 0]]])
    tests = jv.diagnostics.johansen(batch, 3)
    assert_allclose(tests.trace[1], tests.trace[0])
    assert tests.nobs.tolist() == [103, 103, 98, 103]
    assert tests.rank[3] == -1
    traced = jax.jit(lambda y: jv.diagnostics.johansen(y, 3))(batch)
    assert_allclose(traced.trace_pvalue, tests.trace_pvalue)
    ragged = jv.diagnostics.johansen([E6, E6[:60]], 3, batch=True)
    assert ragged.nobs.tolist() == [103, 56]


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="too few"):
        jv.diagnostics.johansen(E6[:10], 3)
    with pytest.raises(ValueError, match=r"shape \(n, k\)"):
        jv.diagnostics.johansen(E6[:, 0], 3)
    with pytest.raises(ValueError, match="deterministic must be"):
        jv.VECM(1, 1, "co")
    with pytest.raises(ValueError, match="at most the 2 variables"):
        jv.fit(jv.VECM(1, 3), E6)


@pytest.mark.slow
def test_johansens_errors_are_those_of_statsmodels():
    fit, other = jv.fit(MODEL, E6, stderr="johansen"), peer()
    assert "Johansen's asymptotic" in str(fit.summary())
    errors = dict(zip(fit.names, fit.stderr, strict=True))
    assert errors["beta[1,0]"] == pytest.approx(other.stderr_beta[1, 0], rel=1e-5)
    assert_allclose(fit.stderr[:2], other.stderr_alpha[:, 0], rtol=1e-5)
    with pytest.raises(ValueError, match="johansen"):
        jv.fit(jv.VARMA(1), E6, stderr="johansen")


@pytest.mark.slow
def test_a_known_relation_leaves_least_squares(fit, tmp_path):
    known = jv.fit(jv.VECM(3, 1, span=[1, -4]), E6)
    changes = np.diff(E6, axis=0)
    lags = [changes[3 - j : -j] for j in (1, 2, 3)]
    x = np.column_stack([E6[3:-1] @ [1, -4], *lags, np.ones(103)])
    e = changes[3:] - x @ np.linalg.lstsq(x, changes[3:])[0]
    expected = stats.multivariate_normal(cov=e.T @ e / 103).logpdf(e).sum()
    assert known.loglik == pytest.approx(expected, abs=1e-7)
    assert_allclose(known.matrices()["beta"], [[1], [-4]])
    assert fit.lr_test(known).df == 1
    known.save(tmp_path / "fit.npz")
    assert jv.load(tmp_path / "fit.npz").model == known.model


@pytest.mark.parametrize("span", [[0, 0], [[1, 2], [2, 4]], [1, np.nan]])
def test_a_span_needs_independent_columns(span):
    with pytest.raises(ValueError, match="span must be"):
        jv.VECM(1, 1, span=span)
