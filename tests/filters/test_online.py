"""Filtered states, the filter as a step, and the covariance of successive states."""

import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxvarma as jv
from tests import oracle, statespace_oracle

T = np.array([[1.0, 1, 0], [0, 0.8, 0], [0, 0.2, -0.5]])
Z = np.array([[1.0, 0, 1], [0.5, 1, -1]])
MODEL = jv.StateSpace(Z=Z, S=np.diag([0.5, 2]), T=T, Q=np.eye(3), diffuse=[0])
Y = np.random.default_rng(0).normal(size=(20, 2)).cumsum(0)
Y[[0, 7, 8, 8, 19], [1, 0, 0, 1, 1]] = np.nan
SEASONAL = jv.Params([0.5], [0.3], cov=2.0, mean=0.1, differences=(4,))


@pytest.fixture(scope="module")
def theirs():
    model = KalmanSmoother(2, 3, design=Z, transition=T, obs_cov=np.diag([0.5, 2]))
    model["selection"], model["state_cov"] = np.eye(3), np.eye(3)
    start = Initialization(3)
    start.set((0, 1), "diffuse")
    start.set((1, 3), "stationary")
    model.bind(Y.copy())
    model.initialize(start)
    return model.smooth()


def test_filtered_states_are_those_of_statsmodels(theirs):
    ours = jv.filter(MODEL, Y)
    np.testing.assert_allclose(ours.states, theirs.filtered_state.T, atol=1e-10)
    np.testing.assert_allclose(ours.state_cov, theirs.filtered_state_cov.T, atol=1e-10)
    assert ours.loglik == pytest.approx(statespace_oracle.loglik(MODEL, Y))


def test_lagged_covariances_are_those_of_statsmodels(theirs):
    smoothed = jv.smooth(MODEL, Y)
    expected = np.moveaxis(theirs.smoothed_state_autocov, 2, 0)
    # Theirs leaves out the diffuse first row.
    np.testing.assert_allclose(smoothed.lag_cov[1:], expected[1:], atol=1e-10)
    assert len(smoothed) == 9
    assert jax.tree.map(np.asarray, smoothed).lag_cov.shape == (20, 3, 3)


def test_what_the_rows_so_far_leave_diffuse_is_unknown():
    trend = jv.StateSpace(Z=Z[:1, :2], S=1.0, T=np.tri(2).T, Q=np.eye(2), diffuse=True)
    filtered = jv.filter(trend, Y[:3, 0])
    np.testing.assert_array_equal(filtered.states[0], [Y[0, 0], np.nan])
    assert np.isinf(filtered.state_cov[0, 1, 1])
    np.testing.assert_allclose(filtered.states[1], [Y[1, 0], Y[1, 0] - Y[0, 0]])


@pytest.mark.parametrize(
    ("process", "y", "dense"),
    [(MODEL, Y, statespace_oracle.loglik), (SEASONAL, Y[:, 1], oracle.dense_loglik)],
)
def test_steps_in_a_scan_sum_to_the_dense_density(process, y, dense):
    def step(state, row):
        return jv.filter_step(process, state, row)

    with jax.enable_x64():
        last, terms = jax.lax.scan(step, jv.filter_start(process), y)
        assert terms.sum() == pytest.approx(dense(process, y), rel=1e-10)
    assert last.time == len(y) and not np.any(last.diffuse)


def test_a_step_refuses_the_state_of_another_process():
    with pytest.raises(ValueError, match="with 3 states"):
        jv.filter_step(MODEL, jv.filter_start(SEASONAL), Y[1])


def test_a_step_refuses_an_infinite_row():
    with pytest.raises(ValueError, match="row is infinite"):
        jv.filter_step(SEASONAL, jv.filter_start(SEASONAL), np.inf)
