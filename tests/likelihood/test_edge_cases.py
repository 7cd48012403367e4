"""The exact likelihoods where implementations tend to go wrong."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxvarma as jv
from tests import oracle
from tests.methods import METHODS

slow = pytest.mark.slow
PARAMS = jv.Params([0.6], [0.3], cov=1.0)
Y = oracle.sample(np.random.default_rng(0), PARAMS, 200)


def methods(*needs):
    names = [
        name
        for name, algorithm in METHODS.items()
        if all(getattr(algorithm, need) for need in needs)
    ]
    cases = [pytest.param(x, marks=() if x == "kalman" else slow) for x in names]
    return pytest.mark.parametrize("method", cases)


def arma(phi, theta, v=1.0):
    return jv.Params([phi], [theta], cov=v)


def bound(method):
    """One bound for every series here, so that each is compiled once."""
    return {"max_gaps": 48} if method == "cholesky" else {}


@methods("exact")
@pytest.mark.parametrize("period", [1, pytest.param(12, marks=slow)])
@pytest.mark.parametrize("phi", [1 - 1e-7, -1 + 1e-7])
@pytest.mark.grid
def test_a_root_next_to_the_unit_circle(method, period, phi):
    params = jv.Params([0.0] * (period - 1) + [phi], [0.0], cov=1.0)
    expected = norm.logpdf(Y[:period], scale=(1 - phi**2) ** -0.5).sum()
    expected += norm.logpdf(Y[period:] - phi * Y[:-period]).sum()
    value = jv.loglik(params, Y, method, **bound(method))
    assert value == pytest.approx(expected, abs=1e-6)
    score = jv.score(params, Y, method, **bound(method))
    assert np.isfinite(oracle.flat(score)).all()
    assert score.ar[-1] == pytest.approx(-period * phi / (1 - phi**2), rel=1e-3)


@methods()
def test_invalid_parameters_raise_or_give_minus_infinity(method):
    traced = jax.jit(lambda params: jv.loglik(params, Y, method, **bound(method)))
    for params, cause in (
        (arma(1.0, 0.3), "not stationary"),
        (arma(1.2, 0.3), "not stationary"),
        (arma(0.6, 0.3, -1.0), "covariance"),
    ):
        with pytest.raises(ValueError, match=cause):
            jv.loglik(params, Y, method, **bound(method))
        assert traced(params) == -np.inf


def test_an_indefinite_covariance_raises_or_gives_minus_infinity():
    params, y = jv.Params(cov=[[1, 2], [2, 1]]), Y.reshape(-1, 2)
    with pytest.raises(ValueError, match="covariance"):
        jv.loglik(params, y)
    assert jax.jit(jv.loglik)(params, y) == -np.inf


@methods("exact", "takes_gaps")
def test_a_moving_average_and_its_mirror_image_are_equally_likely(method):
    expected = oracle.dense_loglik(arma(0.0, 0.5, 4.0), Y)
    for params in arma(0.0, 2.0), arma(0.0, 0.5, 4.0):
        value = jv.loglik(params, Y, method, **bound(method))
        assert value == pytest.approx(expected, rel=1e-9)


@methods("exact")
def test_cancelling_roots_are_white_noise(method):
    value = jv.loglik(arma(0.5, -0.5), Y, method, **bound(method))
    assert value == pytest.approx(norm.logpdf(Y).sum(), rel=1e-9)
    score = jv.score(arma(0.5, -0.5), Y, method, **bound(method))
    oracle.assert_close(score.ar, score.ma, 1e-9)


@methods()
def test_no_observation_has_likelihood_one_and_score_zero(method):
    y = np.full(200, np.nan)
    assert jv.loglik(PARAMS, y, method, **bound(method)) == 0
    assert not oracle.flat(jv.score(PARAMS, y, method, **bound(method))).any()


@methods("exact", "takes_gaps")
def test_time_is_not_closed_up_across_gaps(method):
    block = np.r_[0, 1, 150:180, 199]
    for missing in block, np.random.default_rng(1).choice(200, 40, replace=False):
        y = Y.copy()
        y[missing] = np.nan
        value = jv.loglik(PARAMS, y, method, **bound(method))
        assert value == pytest.approx(oracle.dense_loglik(PARAMS, y), rel=1e-9)
        numeric = oracle.finite_differences(
            lambda params, y=y: oracle.dense_loglik(params, y), PARAMS
        )
        oracle.assert_close(jv.score(PARAMS, y, method, **bound(method)), numeric, 1e-6)


@methods("exact", "takes_gaps")
def test_half_observed_rows_count(method):
    rng = np.random.default_rng(2)
    params = oracle.random_params(rng, 1, 1, 2)
    params = dataclasses.replace(params, cov=[[1, 0.8], [0.8, 1]])
    y = oracle.sample(rng, params, 45)
    y[np.arange(45) % 3 > 0, 1] = y[[4, 9, 20, 21, 33]] = np.nan
    expected = oracle.dense_loglik(params, y)
    assert jv.loglik(params, y, method) == pytest.approx(expected, rel=1e-9)


@methods("exact", "takes_gaps")
def test_a_random_walk_bridges_its_gap(method):
    walk = jv.Params(cov=1.0, differences=(1,))
    value = jv.loglik(walk, [0, np.nan, np.nan, 3, 4], method)
    assert value == pytest.approx(-np.log(2 * np.pi) - np.log(3) / 2 - 2, rel=1e-12)


@pytest.mark.parametrize("method", ["kalman", pytest.param("cholesky", marks=slow)])
@pytest.mark.costly
def test_derivatives_with_gaps_are_dense_at_zero_coefficients_too(method):
    y = Y[:40].copy()
    y[[0, 7, 8, 20, 39]] = np.nan

    def build(x):
        return jv.Params(x[:1], x[1:2], cov=x[2], mean=x[3])

    def gradient(x):
        value, gradient = jax.value_and_grad(
            lambda x: jv.loglik(build(x), y, method, **bound(method))
        )(x)
        return (value, gradient), gradient

    def dense_gradient(x):
        return oracle.finite_differences(
            lambda x: oracle.dense_loglik(build(x), y), x, 1e-4
        )

    points = np.array([[0.6, 0.3, 1, 0], [0, 0, 1, 0]])
    results = jax.jit(jax.vmap(jax.jacfwd(gradient, has_aux=True)))(points)
    for x, forward, hessian, reverse in zip(
        points, *results[0], results[1], strict=True
    ):
        oracle.assert_close((forward, reverse), [dense_gradient(x)] * 2, 1e-5)
        rows = [dense_gradient(x + h) - dense_gradient(x - h) for h in 1e-4 * np.eye(4)]
        oracle.assert_close(hessian, np.array(rows) / 2e-4, 1e-5)
        oracle.assert_close(hessian, hessian.T, 1e-10)
