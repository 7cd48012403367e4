import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.process.statespace import StateSpace
from tests import oracle
from tests import statespace_oracle as dense


def test_arma_with_gaps_is_dense():
    rng = np.random.default_rng(0)
    params = oracle.random_params(rng, 1, 1)
    y = rng.normal(size=7)
    y[3] = np.nan
    expected = oracle.finite_differences(lambda p: oracle.dense_loglik(p, y), params)
    oracle.assert_close(jv.score(params, y, "parallel"), expected, 1e-8)


@pytest.mark.slow
def test_long_series_with_hard_roots():
    y = np.random.default_rng(1).normal(size=2000)
    y[100:130] = np.nan
    for ar, ma in (0.6, 0.3), (0.6, 2.0), (0.0, -1.0), (1 - 1e-7, 0.0), (0.5, -0.5):
        params = jv.Params([ar], [ma], cov=1.0)
        expected = jv.loglik(params, y)
        assert jv.loglik(params, y, "parallel") == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_differenced_varma_with_gaps():
    rng = np.random.default_rng(2)
    params = oracle.random_params(rng, 1, 1, 2, (1,))
    y = oracle.sample(rng, params, 12, gaps=0.2)
    oracle.assert_close(
        jv.score(params, y, "parallel", max_gaps=24),
        oracle.finite_differences(lambda p: oracle.dense_loglik(p, y), params),
        1e-8,
    )


@pytest.mark.slow
def test_time_varying_model():
    model, y = dense.random_case(3, "dZT", "mixed")
    expected = jv.score(model, y, "parallel", derivative="autodiff")
    oracle.assert_close(jv.score(model, y, "parallel"), expected, 1e-9)
    oracle.assert_close(jv.score(model, y), expected, 1e-9)


@pytest.mark.slow
def test_shocks_that_reach_the_data_a_step_late():
    y = np.random.default_rng(4).normal(size=30).cumsum().cumsum()
    model = StateSpace(Z=[[1, 0]], T=[[1, 1], [0, 1]], Q=np.diag([0, 1]), diffuse=True)
    expected = oracle.gaussian_logpdf(np.diff(y, 2), np.eye(28))
    assert jv.loglik(model, y, "parallel") == pytest.approx(expected, rel=1e-10)
