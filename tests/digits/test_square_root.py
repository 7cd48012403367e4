"""State-space models on which the ordinary filter loses its digits."""

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core.lanes import as_accelerator
from jaxvarma.likelihood import mapped
from tests.digits import exact
from tests.digits.test_unit_roots import check, distance, in_float32

RNG = np.random.default_rng(0)
WALK = RNG.normal(size=(40, 1)).cumsum(0).cumsum(0)


def trend(vague):
    T = np.array([[1.0, 1.0], [0.0, 1.0]])
    eye = np.eye(2)
    return jv.StateSpace(Z=eye[:1], T=T, Q=eye, S=np.eye(1), P0=vague * eye)


def precise(variance):
    """Three gauges of one state."""
    Z, S = np.array([[1.0], [2.0], [-0.5]]), variance * np.eye(3)
    y = WALK / 50 @ Z.T + variance**0.5 * np.random.default_rng(1).normal(size=(40, 3))
    y[[3, 9], [0, 2]] = np.nan
    return jv.StateSpace(Z=Z, T=0.9 * np.eye(1), Q=np.eye(1), S=S), y


def check_float32(model, y, tolerance):
    single = in_float32((model, y))
    double = jax.tree.map(np.float64, single)
    value, score = jax.jit(jax.value_and_grad(jv.loglik))(*single)
    assert float(value) == pytest.approx(exact.loglik(*double), abs=10 * tolerance)
    assert distance(score, jv.score(*double)) < tolerance


@pytest.mark.slow
def test_a_vague_start_in_float32():
    check_float32(trend(1e8), WALK, 1e-3)


@pytest.mark.slow
def test_a_vague_start_in_float64():
    check(trend(1e18), WALK)


@pytest.mark.slow
def test_precise_measurements():
    check(*precise(1e-16))
    check_float32(*precise(1e-7), 5e-3)


@pytest.mark.slow
def test_a_vague_start_smooths_and_forecasts_as_a_diffuse_one():
    model, y = in_float32((trend(1e8), WALK))
    flat = jv.StateSpace(Z=model.Z, T=model.T, Q=model.Q, S=model.S, diffuse=True)
    smoothed, wanted = jv.smooth(model, y), jv.smooth(flat, WALK)
    np.testing.assert_allclose(smoothed.states, wanted.states, atol=1e-3)
    np.testing.assert_allclose(smoothed.state_cov, wanted.state_cov, atol=1e-3)
    forecast, wanted = jv.forecast(model, y[:3], 2), jv.forecast(flat, WALK[:3], 2)
    np.testing.assert_allclose(forecast.mean, wanted.mean, atol=1e-3)
    np.testing.assert_allclose(forecast.cov, wanted.cov, rtol=1e-3)


@pytest.mark.slow
def test_a_cell_without_a_density_is_still_refused():
    with pytest.raises(ValueError, match="no density"):
        jv.loglik(*precise(0.0))


@pytest.mark.slow
def test_an_accelerator_takes_careful_lanes_in_blocks(monkeypatch):
    monkeypatch.setattr(mapped, "_BLOCK_ENTRIES", 10_000)
    models = [trend(vague) for vague in (1.0, 1e14, 1e10, 2.0, 1e16)]
    with as_accelerator(True):
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
        values = jax.jit(jax.vmap(jv.loglik, (0, None)))(stacked, WALK)
    np.testing.assert_allclose(values, [exact.loglik(x, WALK) for x in models], 1e-9)
