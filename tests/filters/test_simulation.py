import jax
import numpy as np
import pytest

import jaxvarma as jv
from tests import oracle
from tests import statespace_oracle as dense

slow = pytest.mark.slow
DRAWS = 4000


def joint_posterior(model, y):
    """The mean and covariance of all cells and then all states, given y."""
    parts, (mean, X, cov) = dense.unroll(model, len(y)), dense.moments(model, y)
    cells, edge = parts.y.reshape(y.size, -1), 1 + parts.diffuse
    target = np.concatenate([cells, parts.states.reshape(-1, cells.shape[1])])
    seen, noises = ~np.isnan(y.ravel()), target[:, edge:]
    cross = np.hstack([noises @ parts.cov @ cells[seen, edge:].T, target[:, 1:edge]])
    weights = cross @ np.linalg.inv(dense.bordered(X, cov))
    shift = weights[:, : len(X)] @ (y.ravel()[seen] - mean)
    return target[:, 0] + shift, noises @ parts.cov @ noises.T - weights @ cross.T


def system_case(varying, start):
    model, y = dense.random_case(0, varying, start)
    return model, model, y[:9]


def arma_case(k, differences):
    rng = np.random.default_rng(0)
    params = oracle.random_params(rng, 1, 1, k, differences)
    y = oracle.sample(rng, params, 9)
    y.flat[[0, 3, 4, -1]] = np.nan
    return params, jv.to_state_space(params, 12), y


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        (system_case, ("dcZQ", "mixed")),
        pytest.param(arma_case, (2, ()), marks=slow),
        pytest.param(arma_case, (1, (1, 2)), marks=slow),
    ],
)
@pytest.mark.costly
def test_draws_have_the_dense_conditional_distribution(case, arguments):
    process, model, y = case(*arguments)
    keys = jax.random.split(jax.random.key(0), DRAWS)
    draws = jax.vmap(lambda key: jv.simulation_smoother(key, process, y, 3))(keys)
    assert draws.future.shape == (DRAWS, 3, *y.shape[1:])
    seen = ~np.isnan(y)
    assert (np.asarray(draws.values)[:, seen] == y[seen]).all()

    x = np.hstack([np.reshape(part, (DRAWS, -1)) for part in draws])
    mean, cov = joint_posterior(model, np.concatenate([y, np.nan * y[:3]]))
    # Five Monte Carlo errors, and rounding in what the data determine exactly.
    variances, rounding = abs(np.diag(cov)), 1e-9
    assert (abs(x.mean(0) - mean) < 5 * (variances / DRAWS) ** 0.5 + rounding).all()
    errors = ((np.outer(variances, variances) + cov**2) / DRAWS) ** 0.5
    assert (abs(np.cov(x.T) - cov) < 5 * errors + rounding).all()


@slow
def test_a_season_never_seen_is_not_drawn():
    y, process = np.array([1.0, np.nan, 2.0]), jv.Params(cov=1.0, differences=(2,))
    draw = jv.simulation_smoother(jax.random.key(0), process, y, 2, states=False)
    assert np.isnan(draw.values).tolist() == [False, True, False]
    assert np.isnan(draw.future).tolist() == [True, False]
    assert draw.states is None and draw.future.dtype == np.float64


@slow
def test_a_draw_is_differentiable():
    y, model = np.array([1.0, np.nan, 2.0, 0.5]), dense.local_level(1.0, 0.3)

    @jax.jit
    def total(inputs):
        draw = jv.simulation_smoother(jax.random.key(0), *inputs, 2)
        return sum((part**2).sum() for part in draw)

    expected = oracle.finite_differences(total, (model, y))
    oracle.assert_close(jax.grad(total)((model, y)), expected, 1e-7)


def test_bad_input_is_explained():
    key, y = jax.random.key(0), np.zeros(4)
    with pytest.raises(ValueError, match="key must be"):
        jv.simulation_smoother(0, jv.Params(cov=1.0), y)
    with pytest.raises(ValueError, match="horizon h must be"):
        jv.simulation_smoother(key, jv.Params(cov=1.0), y, -1)
    with pytest.raises(ValueError, match="over 4 rows, but needs 6"):
        jv.simulation_smoother(key, jv.Params(cov=1.0, mean=y), y, 2)
