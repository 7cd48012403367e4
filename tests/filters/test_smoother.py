import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.filters.smoother import smooth
from jaxvarma.process.conversion import to_state_space
from tests import oracle
from tests import statespace_oracle as dense


def test_time_varying_model_against_statsmodels():
    model, y = dense.random_case(0, "dZScTRQ", "known")
    result, peer = smooth(model, y), dense.in_statsmodels(model, y)
    oracle.assert_close(result.states, peer.smoothed_state.T, 1e-9)
    oracle.assert_close(result.state_cov, peer.smoothed_state_cov.T, 1e-9)
    oracle.assert_close(result.shocks, peer.smoothed_state_disturbance.T, 1e-9)
    oracle.assert_close(result.shock_cov, peer.smoothed_state_disturbance_cov.T, 1e-9)
    oracle.assert_close(
        (result.values, result.cov), dense.posterior(model, y, "y"), 1e-9
    )
    oracle.assert_close(result[-2:], dense.posterior(model, y, "noise"), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["diffuse", "mixed"])
def test_diffuse_start_is_dense(start):
    model, y = dense.random_case(1, "ZQ", start)
    result = smooth(model, y)
    expected = [
        dense.posterior(model, y, x) for x in ("y", "shocks", "states", "noise")
    ]
    oracle.assert_close((result.values, *result[2:]), expected, 1e-9)


def test_random_walk_gaps():
    params = jv.Params(cov=1.0, differences=(1,))
    result = smooth(params, [0, np.nan, np.nan, 3, 4])
    np.testing.assert_allclose(result.values, [0, 1, 2, 3, 4])
    np.testing.assert_allclose(result.variances, [0, 2 / 3, 2 / 3, 0, 0])
    np.testing.assert_allclose(result.shocks, [0, 1, 1, 1, 1], atol=1e-12)
    np.testing.assert_allclose(result.shock_cov, [1, *[2 / 3] * 3, 0], atol=1e-12)
    empty = smooth(params, np.full(5, np.nan))
    assert np.isnan(empty.values).all()
    assert np.isinf(empty.variances).all()
    np.testing.assert_allclose(empty.shock_cov, 1)


@pytest.mark.slow
def test_weekly_seasonal_with_a_week_never_seen():
    rng = np.random.default_rng(2)
    params = jv.Params([0.5], [-0.4], cov=2.0, mean=0.1, differences=(1, 52))
    y = oracle.sample(rng, params, 160, gaps=0.03)
    result = smooth(params, y, states=False)
    expected = dense.posterior(to_state_space(params, 160), y, "y")
    oracle.assert_close((result.values, result.variances), expected, 1e-8)
    assert result.states is None
    y[7::52] = np.nan
    values = smooth(params, y, states=False).values
    np.testing.assert_array_equal(np.isnan(values), np.arange(160) % 52 == 7)


def test_sizes_beyond_memory_are_refused():
    with pytest.raises(ValueError, match=r"GB of memory.*states=False"):
        smooth(jv.Params(cov=1.0, differences=(8760,)), np.zeros(100_000))
