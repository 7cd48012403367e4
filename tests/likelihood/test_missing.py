import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.likelihood.missing import estimate_missing
from tests import oracle


def shock_covariance(params, n):
    """Cov(x, e) over n rows, stacked time by time."""
    ar, ma, cov = oracle.matrices(params)

    def operator(blocks):
        shifts = (np.eye(n, k=-j - 1) for j in range(len(blocks)))
        return sum(map(np.kron, shifts, blocks), np.eye(n * len(cov)))

    return np.linalg.solve(operator(-ar), operator(ma)) @ np.kron(np.eye(n), cov)


@pytest.mark.parametrize(
    ("p", "q", "k"),
    [
        (3, 1, 2),
        *(pytest.param(*c, marks=pytest.mark.slow) for c in [(0, 2, 1), (2, 0, 2)]),
    ],
)
def test_estimates_are_the_conditional_moments(p, q, k):
    rng = np.random.default_rng([p, q, k])
    params = oracle.random_params(rng, p, q, k)
    y = oracle.sample(rng, params, 10)
    y.flat[[1, 4, 5, 8]] = np.nan
    seen, S = ~np.isnan(y).ravel(), oracle.dense_cov(params, 10)
    inverse = np.linalg.inv(S[np.ix_(seen, seen)])
    weights = inverse @ (y - params.mean).ravel()[seen]
    padding = np.full((2, *y.shape[1:]), np.nan)
    result = np.array(estimate_missing(params, np.concatenate([padding, y, padding])))
    assert np.isnan(result[:, [0, 1, -2, -1]]).all()
    values, variance, shocks = result[:, 2:-2]
    oracle.assert_close(values - params.mean, S[:, seen] @ weights, 1e-9)
    oracle.assert_close(variance, np.diag(S - S[:, seen] @ inverse @ S[seen]), 1e-9)
    oracle.assert_close(shocks, shock_covariance(params, 10)[seen].T @ weights, 1e-9)


def test_a_random_walk_is_bridged_and_an_unseen_season_is_not():
    params = jv.Params(cov=1.0, differences=(2,))
    y = np.full(9, np.nan)
    y[[0, 6, 8]] = 0, 3, 4
    values, variance, shocks = estimate_missing(params, y + 1e8)
    np.testing.assert_allclose(values[::2] - 1e8, [0, 1, 2, 3, 4], atol=1e-7)
    np.testing.assert_allclose(variance[::2], [0, 2 / 3, 2 / 3, 0, 0])
    np.testing.assert_allclose(shocks, [np.nan, np.nan, 1, 0, 1, 0, 1, 0, 1], atol=1e-7)
    assert np.isnan(values[1::2]).all()
    assert np.isposinf(variance[1::2]).all()
    with pytest.raises(ValueError, match="positive definite"):
        estimate_missing(jv.Params(cov=-1.0, differences=(2,)), y)


@pytest.mark.slow
def test_a_traced_call_needs_a_bound_and_honours_it():
    params, y = jv.Params(ar=[0.5], cov=1.0), np.array([1, np.nan, np.nan, 2])
    with pytest.raises(ValueError, match="max_gaps"):
        jax.jit(estimate_missing)(params, y)
    result = jax.jit(lambda y: estimate_missing(params, y, max_gaps=1))(y)
    assert np.isnan(result).all()
