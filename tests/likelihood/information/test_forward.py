import dataclasses

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.likelihood.information.forward import (
    directional_scores,
    observation_scores,
)
from jaxvarma.process.statespace import StateSpace
from tests import oracle
from tests import statespace_oracle as dense


def total(scores):
    return jax.tree.map(lambda x: x.sum(0), scores)


def prefix(y, rows):
    return np.concatenate([y[:rows], np.full_like(y[rows:], np.nan)])


@pytest.mark.slow
def test_nagakura_arma_example():
    rng = np.random.default_rng(0)
    params = oracle.random_params(rng, 2, 1)
    y = oracle.sample(rng, params, 20)
    (phi1, phi2), (beta,) = params.ar, params.ma
    model = StateSpace(
        d=params.mean,
        Z=[[1, 0]],
        T=[[phi1, 1], [phi2, 0]],
        R=[[1], [beta]],
        Q=params.cov,
    )
    s = total(observation_scores(model, y))
    expected = oracle.finite_differences(lambda p: oracle.dense_loglik(p, y), params)
    oracle.assert_close((s.T[:, 0], s.R[1], s.Q, s.d), expected, 1e-8)


def test_nagakura_stochastic_coefficient_example():
    rng = np.random.default_rng(1)
    # The state holds two drifting coefficients and the regression's disturbance.
    Z, y = np.c_[rng.normal(size=(8, 2)), np.ones(8)][:, None], rng.normal(size=8)
    T = np.array([[0.6, 0.2, 0], [-0.1, 0.5, 0], [0, 0, 0]])
    model = StateSpace(Z=Z, c=[1, -1, 0], T=T, Q=np.diag([0.3, 0.2, 1]))
    scores = observation_scores(model, y)
    for rows in 1, 4, 8:
        expected = oracle.finite_differences(
            lambda m, rows=rows: dense.loglik(m, prefix(y, rows)), model
        )
        head = jax.tree.map(lambda x, rows=rows: x[:rows], scores)
        oracle.assert_close(total(head), expected, 1e-8)


@pytest.mark.slow
def test_scores_sum_to_the_score_under_a_mixed_start(monkeypatch):
    # Small batches of directions, as a large model would get.
    monkeypatch.setattr(
        "jaxvarma.likelihood.information.forward._BATCH_ENTRIES", 10_000
    )
    model, y = dense.random_case(0, "dZT", "mixed")
    scores = observation_scores(model, y)
    oracle.assert_close(total(scores), jv.score(model, y), 1e-10)
    assert not oracle.flat(jax.tree.map(lambda x: x[3], scores)).any()


@pytest.mark.parametrize("gaps", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_differenced_params(gaps):
    rng = np.random.default_rng(2)
    params = oracle.random_params(rng, 1, 1, differences=(1, 2))
    params = dataclasses.replace(params, mean=rng.normal(size=14))
    y = oracle.sample(rng, params, 14) + 1000
    y[[0, 2, 7] if gaps else 0] = np.nan
    scores = observation_scores(params, y)
    for rows in 9, 14:
        expected = oracle.finite_differences(
            lambda p, rows=rows: oracle.dense_loglik(p, prefix(y - 1000, rows)), params
        )
        head = jax.tree.map(lambda x, rows=rows: x[:rows], scores)
        oracle.assert_close(total(head), expected, 1e-8)


@pytest.mark.slow
def test_directions_of_a_varma():
    rng = np.random.default_rng(3)
    params = oracle.random_params(rng, 1, 1, 2)
    y = oracle.sample(rng, params, 15, gaps=0.2)
    directions = jax.tree.map(lambda x: rng.normal(size=(3, *x.shape)), params)
    scores = jax.jit(directional_scores)(params, directions, y)
    matrix = np.hstack([x.reshape(3, -1) for x in jax.tree.leaves(directions)])
    oracle.assert_close(scores.sum(0), matrix @ oracle.flat(jv.score(params, y)), 1e-10)


def test_a_result_beyond_memory_is_refused():
    y = np.zeros(2_000_000)
    with pytest.raises(ValueError, match="GB of memory"):
        observation_scores(jv.Params(cov=1.0, mean=y), y)
