import jax
import numpy as np
import pytest
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.vector_ar.var_model import VARProcess

import jaxvarma as jv
from jaxvarma import diagnostics
from tests import oracle

ARMA = jv.Params([0.5, -0.3], [0.4], cov=2.0)
PEER = ArmaProcess([1, -0.5, 0.3], [1, 0.4])
VAR = oracle.random_params(np.random.default_rng(0), 2, 0, 2)
VARMA = oracle.random_params(np.random.default_rng(1), 2, 1, 2)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-11, strict=True)


def test_one_variable_matches_statsmodels():
    close(diagnostics.autocorrelation(ARMA, 6), PEER.acf(7))
    close(diagnostics.partial_autocorrelation(ARMA, 6), PEER.pacf(7))
    close(diagnostics.impulse_response(ARMA, 6), PEER.impulse_response(7))
    roots = diagnostics.roots(ARMA)
    close(np.sort(roots.ar), np.sort(PEER.arroots))
    close(roots.ma, PEER.maroots + 0j)


def test_partial_correlation_matrices_condition_on_the_rows_between():
    partials = diagnostics.partial_autocorrelation(VARMA, 4)
    for j in range(1, 5):
        S = oracle.dense_cov(VARMA, j + 1)
        ends = [2 * j, 2 * j + 1, 0, 1]
        cov = np.linalg.inv(np.linalg.inv(S)[np.ix_(ends, ends)])
        correlations = cov / np.outer(np.diag(cov), np.diag(cov)) ** 0.5
        close(partials[j], correlations[:2, 2:])


def test_responses_of_a_var_match_statsmodels():
    peer = VARProcess(VAR.ar, None, VAR.cov)
    theta = peer.orth_ma_rep(5)
    close(diagnostics.impulse_response(VAR, 5), peer.ma_rep(5))
    both = diagnostics.impulse_response(VAR, 5, orthogonal=True, cumulative=True)
    close(both, theta.cumsum(0))
    variances = peer.mse(6).diagonal(0, 1, 2)[..., None]
    close(diagnostics.variance_decomposition(VAR, 6), (theta**2).cumsum(0) / variances)


def test_a_differenced_process_responds_in_levels():
    params = jv.Params([0.5, -0.3], [0.4], cov=2.0, differences=(1, 4))
    peer = SARIMAX(np.zeros(20), order=(2, 1, 1), seasonal_order=(0, 1, 0, 4))
    expected = peer.impulse_responses([0.5, -0.3, 0.4, 2.0], 9)
    close(diagnostics.impulse_response(params, 9), expected)
    differences = diagnostics.impulse_response(params, 9, levels=False)
    close(differences, PEER.impulse_response(10))


def test_roots_solve_the_determinant_and_rise_in_size():
    roots = diagnostics.roots(VARMA)
    assert (np.diff(abs(roots.ar)) > -1e-12).all()
    assert (len(roots.ar), len(roots.ma)) == (4, 2)
    for found, blocks in (roots.ar, -VARMA.ar), (roots.ma, VARMA.ma):
        for z in found:
            terms = [block * z**j for j, block in enumerate([np.eye(2), *blocks])]
            assert np.linalg.cond(sum(terms)) > 1e10


def test_roots_need_no_stationarity_and_may_be_infinite():
    roots = diagnostics.roots(jv.Params([2.0, 0.0], cov=1.0))
    assert roots.ar.tolist() == [0.5, np.inf]
    assert roots.ma.shape == (0,)


@pytest.mark.parametrize("params", [ARMA, pytest.param(VARMA, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "function",
    [
        lambda params: diagnostics.partial_autocorrelation(params, 6),
        lambda params: diagnostics.impulse_response(params, 6),
        lambda params: diagnostics.spectrum(params, [0.0, 1.0]),
        diagnostics.roots,
    ],
)
def test_a_failed_fit_spares_its_batch(function, params):
    batch = jax.tree.map(lambda x: np.stack([x, np.nan * x]), params)
    results = map(jax.tree.leaves, (function(batch), function(params)))
    for both, alone in zip(*results, strict=True):
        close(both[0], alone)
        assert np.isnan(both[1]).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda process: diagnostics.autocovariance(process, 4),
        lambda process: diagnostics.spectrum(process, [0.0, 1.0]),
        lambda process: diagnostics.variance_decomposition(process, 4),
        lambda process: diagnostics.roots(process).ma[..., :2].real,
    ],
)
@pytest.mark.slow
def test_a_state_space_is_described_like_its_params(function):
    model, expected = jv.to_state_space(VARMA), function(VARMA)
    batch = function(jax.tree.map(lambda x: np.stack([x, np.nan * x]), model))
    close(batch[0], expected)
    assert np.isnan(batch[1]).all()


def test_a_noisy_autoregression_is_an_arma():
    model = jv.StateSpace(Z=1.0, S=2.0, T=0.5, Q=1.5)
    close(diagnostics.autocovariance(model, 2), np.array([4.0, 1.0, 0.5]))
    close(diagnostics.spectrum(model, [0.0]), np.array([8 / (2 * np.pi)]))
    # Less its AR part, it has autocovariances 4 and -1.
    close(np.ravel(diagnostics.roots(model)), np.array([2, 2 + 3**0.5 + 0j]))


def test_bad_processes_are_refused():
    with pytest.raises(ValueError, match="not stationary"):
        diagnostics.autocorrelation(jv.Params([1.5, 0], [0.4], cov=2.0), 6)
    with pytest.raises(ValueError, match="Expected a Params"):
        diagnostics.roots([0.5])
    with pytest.raises(ValueError, match="Z must be constant"):
        diagnostics.roots(jv.StateSpace(Z=np.ones((5, 1, 1)), T=0.5, Q=1.0))
    walk = jv.StateSpace(Z=1.0, S=1.0, T=1.0, Q=1.0, diffuse=True)
    with pytest.raises(ValueError, match="no autocovariances"):
        diagnostics.autocorrelation(walk, 3)
    with pytest.raises(ValueError, match="batch axis"):
        diagnostics.roots(jv.Params([0.5], cov=[1.0, 2.0]))
    with pytest.raises(ValueError, match="steps must be"):
        diagnostics.impulse_response(ARMA, -1)
