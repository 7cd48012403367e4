import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.process.params import FilterState
from jaxvarma.process.simulate import simulate, simulate_from
from jaxvarma.process.statespace import StateSpace
from tests import oracle
from tests import statespace_oracle as dense

DRAWS = 20_000


def check_moments(process, n, mean, cov):
    """Sample moments lie within five standard errors."""
    keys = jax.random.split(jax.random.key(0), DRAWS)
    draw = jax.jit(jax.vmap(lambda key: simulate(key, process, n)))
    x = np.array(draw(keys)).reshape(DRAWS, -1) - mean
    sd = np.sqrt(np.diag(cov))
    assert np.abs(x.mean(0) / sd).max() < 5 / DRAWS**0.5
    assert (
        np.abs((x.T @ x / DRAWS - cov) / np.outer(sd, sd)).max()
        < 5 * (2 / DRAWS) ** 0.5
    )


def test_varma_is_stationary_from_its_first_row():
    base = oracle.random_params(np.random.default_rng(0), 1, 1, 2)
    # A trailing zero lag makes the covariance of the presample singular.
    params = jv.Params(
        [base.ar[0], 0 * base.ar[0]], base.ma, cov=base.cov, mean=base.mean
    )
    check_moments(params, 4, np.tile(base.mean, 4), oracle.dense_cov(base, 4))


@pytest.mark.slow
def test_time_varying_state_space():
    model, y = dense.random_case(1, "dZScTRQ")
    mean, _, cov = dense.moments(model, np.zeros_like(y))
    check_moments(model, len(y), mean, cov)


def test_differences_are_integrated_from_zero_in_float64():
    params = jv.Params(cov=1e-30, mean=1 + 1e-10, differences=(1,))
    with jax.enable_x64(False):
        y = simulate(jax.random.key(0), params, 5)
    assert isinstance(y, np.ndarray)
    np.testing.assert_allclose(y, params.mean * np.arange(1, 6), rtol=1e-13)


@pytest.mark.slow
def test_paths_from_a_partly_diffuse_state():
    model = StateSpace(Z=[[1, 0]], T=[[0, 1], [1, 0]], Q=np.zeros((2, 2)))
    state = FilterState(
        jnp.array([3.0, 0]), jnp.zeros((2, 2)), jnp.diag(jnp.arange(2.0))
    )
    path = simulate_from(jax.random.key(0), model, state, 3)
    np.testing.assert_array_equal(path[:, 0], [3, np.nan, 3])


def test_bad_input():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match="not stationary"):
        simulate(key, jv.Params([1.0], cov=1.0), 3)
    with pytest.raises(ValueError, match="random key"):
        simulate(0, jv.Params(cov=1.0), 3)
    with pytest.raises(ValueError, match="static integer"):
        simulate(key, jv.Params(cov=1.0), 2.5)
    with pytest.raises(ValueError, match="one row per time"):
        simulate(key, StateSpace(d=np.zeros(4), Z=1.0, T=0.5, Q=1.0), 3)
