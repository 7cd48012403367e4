"""When the default search spares itself the later starts."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxvarma as jv

MODEL = jv.ARIMA(1, 0, 1)


def both_searches(ar, ma):
    """The default fits of 200 series of this process, and those from all 3 starts."""
    shocks = np.random.default_rng(0).normal(size=(200, 300))
    ys = lfilter([1, *ma], [1, *np.negative(ar)], shocks)[:, 100:]
    return jv.fit_batch(MODEL, ys), jv.fit_batch(MODEL, ys, starts=3)


@pytest.mark.slow
def test_a_clear_peak_ends_the_search():
    default, full = both_searches([0.6], [0.4])
    assert np.mean(default.steps < full.steps) > 0.8
    np.testing.assert_allclose(default.loglik, full.loglik, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_spare_lags_get_every_start():
    default, full = both_searches([], [])
    np.testing.assert_array_equal(default.steps, full.steps)


def test_a_model_that_leaves_a_pattern_gets_every_start():
    default, full = both_searches([0.5, 0, 0, 0, 0, 0.7, -0.35], [0.4])
    np.testing.assert_array_equal(default.steps, full.steps)


def test_a_peak_near_the_circle_gets_every_start():
    default, full = both_searches([0.995], [0.4])
    near = full.coef[:, 0] > 0.9
    assert near.mean() > 0.9
    np.testing.assert_array_equal(default.steps[near], full.steps[near])
