"""The ARMA forecast, against that of the same process as a general model."""

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.filters.forecast import advance_on_host, continuation, predict
from jaxvarma.likelihood.report import run_filter

PARAMS = jv.Params([0.5], [0.3, 0.1], cov=2.0, mean=0.7, differences=(1, 4))
ROWS, HORIZON = 30, 9


@jax.jit
def last_state(y):
    return run_filter(jax.tree.map(jax.numpy.asarray, PARAMS), y, ROWS, True)[2]


@jax.jit
def both_forecasts(params, state):
    general = continuation(params, ROWS, HORIZON)
    return [predict(x, state, 0, np.zeros(HORIZON)) for x in (params, general)]


@pytest.mark.parametrize("unseen_season", [False, True])
def test_it_matches_the_general_forecast(unseen_season):
    y = np.random.default_rng(0).normal(size=ROWS).cumsum()
    if unseen_season:
        y[1::4] = np.nan
    ours, general = both_forecasts(PARAMS, last_state(y))
    assert np.isnan(ours[0]).sum() == 2 * unseen_season
    np.testing.assert_allclose(ours, general, rtol=1e-10)


def test_skipped_rows_are_the_first_of_a_longer_forecast_and_compile_nothing():
    state = last_state(np.random.default_rng(0).normal(size=ROWS))
    general, state = both_forecasts(PARAMS, state)[1], jax.tree.map(np.asarray, state)
    with jax.no_tracing():
        params, state = jax.tree.map(lambda x: np.asarray(x)[None], (PARAMS, state))
        gaps = np.full((1, 3, 1), np.nan)
        loglik, state = advance_on_host(params, state, gaps, np.array([3]))
        later = predict(params, state, 0, np.zeros((1, HORIZON - 3)))
    assert loglik == 0
    np.testing.assert_allclose(np.array(later)[:, 0], np.array(general)[:, 3:], 1e-10)


def test_a_polynomial_trend_does_not_hide_an_unseen_season_in_float32():
    y = np.random.default_rng(0).normal(size=80).cumsum()
    y[1::4] = np.nan
    params = jv.Params([0.5], [0.3], cov=1.0, differences=(1, 1, 4))
    forecast = jv.forecast(params, jax.numpy.asarray(y, np.float32), 200)
    assert np.isnan(forecast.mean[1::4]).all()
