import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.filters.prediction import prediction_errors
from tests import oracle
from tests import statespace_oracle as dense


def test_time_varying_model_against_statsmodels():
    model, y = dense.random_case(0, "dZScTRQ", "known")
    result, peer = prediction_errors(model, y), dense.in_statsmodels(model, y)
    seen, full = ~np.isnan(y), ~np.isnan(y).any(1)
    np.testing.assert_array_equal(np.isnan(result.standardized), ~seen)
    np.testing.assert_allclose(result.predictions, peer.forecasts.T)
    np.testing.assert_allclose(result.errors[seen], peer.forecasts_error.T[seen])
    np.testing.assert_allclose(result.cov, peer.forecasts_error_cov.T)
    standardized = peer.standardized_forecasts_error.T
    np.testing.assert_allclose(result.standardized[full], standardized[full])
    log_variances = sum(
        np.linalg.slogdet(F[np.ix_(o, o)])[1]
        for F, o in zip(result.cov, seen, strict=True)
    )
    terms = seen.sum() * np.log(2 * np.pi) + np.nansum(result.standardized**2)
    assert -(terms + log_variances) / 2 == pytest.approx(peer.llf_obs.sum(), rel=1e-10)


def test_random_walk_with_gaps():
    params = jv.Params(cov=1.0, differences=(1,))
    result = prediction_errors(params, [0, np.nan, np.nan, 3, 4])
    np.testing.assert_allclose(result.predictions, [np.nan, 0, 0, 0, 3], atol=1e-12)
    np.testing.assert_allclose(result.variances, [np.inf, 1, 2, 3, 1])
    np.testing.assert_allclose(result.standardized, [np.nan] * 3 + [3**0.5, 1])
    with pytest.raises(ValueError, match="positive definite"):
        prediction_errors(jv.Params(cov=-1.0, differences=(1,)), np.ones(5))


@pytest.mark.slow
def test_weekly_seasonal_errors_are_those_of_the_differences():
    rng = np.random.default_rng(1)
    params = jv.Params([0.8], [-0.4], cov=2.0, mean=0.1, differences=(1, 52))
    y = oracle.sample(rng, params, 160) + 1e4
    w = np.diff(y[52:] - y[:-52]) - 0.1
    expected = np.linalg.solve(np.linalg.cholesky(oracle.dense_cov(params, 107)), w)
    z = prediction_errors(params, y).standardized
    np.testing.assert_allclose(z, np.r_[np.full(53, np.nan), expected], atol=1e-6)
