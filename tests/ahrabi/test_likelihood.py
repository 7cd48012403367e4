import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma import ahrabi
from tests import oracle
from tests.ahrabi import dense


@jax.jit(static_argnames=["domain", "derivative"])
def differentiate(params, y, domain, derivative="analytic"):
    function = jax.value_and_grad(ahrabi.loglik, (0, 1))
    return function(params, y, domain, derivative=derivative)


@pytest.mark.parametrize(
    ("p", "q", "k", "domain"),
    [
        (1, 1, 1, "time"),
        pytest.param(2, 2, 2, "time", marks=pytest.mark.slow),
        pytest.param(2, 2, 2, "frequency", marks=pytest.mark.slow),
    ],
)
def test_value_and_score_match_the_dense_density(p, q, k, domain):
    rng = np.random.default_rng([p, q, k])
    truth, params = dense.random_process(rng, p, q, k)
    y = oracle.sample(rng, truth, 10)
    for start, stop in (0, 10), (2, 9):
        y[:start], y[stop:] = np.nan, np.nan
        with jax.debug_nans(start == 0):
            value, score = differentiate(params, y, domain)
        expected = dense.loglik(dense.coefficients(params), p, y[start:stop], domain)
        assert value == pytest.approx(expected, rel=1e-9)
        plain = differentiate(params, y, domain, "autodiff")[1]
        oracle.assert_close(score, plain, 1e-8)

    impossible = params.covariances.copy()
    impossible[1] = impossible[0]
    impossible = ahrabi.CovarianceParams(params.ar, covariances=impossible)
    assert differentiate(impossible, y, domain)[0] == -np.inf
    y[5] = np.nan
    assert np.isnan(differentiate(params, y, domain)[0])


def test_conversion_round_trips():
    truth, params = dense.random_process(np.random.default_rng(0), 1, 2, 2)
    oracle.assert_close(ahrabi.from_params(truth), params, 1e-12)
    oracle.assert_close(ahrabi.to_params(params), truth, 1e-11)


@pytest.mark.slow
def test_a_differenced_moving_average_has_its_exact_likelihood():
    rng = np.random.default_rng(1)
    params = oracle.random_params(rng, 0, 2, 1, (1,))
    y = oracle.sample(rng, params, 15)
    converted = ahrabi.from_params(params)
    assert ahrabi.loglik(converted, y) == pytest.approx(oracle.dense_loglik(params, y))
    numeric = oracle.finite_differences(lambda p: ahrabi.loglik(p, y), converted)
    oracle.assert_close(ahrabi.score(converted, y), numeric, 1e-6)


@pytest.mark.slow
def test_invalid_processes_are_named():
    y = np.arange(10.0)
    impossible = ahrabi.CovarianceParams([0.5], covariances=[1, 0.9])
    with pytest.raises(ValueError, match="positive definite"):
        ahrabi.loglik(impossible, y)
    with pytest.raises(ValueError, match="No moving average"):
        ahrabi.to_params(impossible)
    with pytest.raises(ValueError, match="not stationary"):
        ahrabi.loglik(ahrabi.CovarianceParams([1.5], covariances=[1, 0.1]), y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1, np.nan, 2]}, "cannot take gaps"),
        ({"y": [1, np.inf]}, "finite"),
        ({"y": np.ones((3, 2))}, "y must have shape"),
        ({"domain": "space"}, "'time' or 'frequency'"),
        ({"params": jv.Params(cov=1.0)}, "from_params"),
        ({"params": ahrabi.CovarianceParams(covariances=np.eye(2))}, "lag 0"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"params": ahrabi.CovarianceParams(covariances=[1]), "y": [1, 2]}
    with pytest.raises(ValueError, match=message):
        ahrabi.loglik(**arguments | change)
