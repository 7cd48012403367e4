import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.datasets import nile

import jaxvarma as jv
from jaxvarma.filters import arma, general
from jaxvarma.filters.forecast import advance_filter, predict
from jaxvarma.filters.series import split_gaps
from jaxvarma.process.conversion import to_state_space
from jaxvarma.process.statespace import StateSpace
from jaxvarma.process.system import initial_state, to_start, to_system
from jaxvarma.process.timing import time_window
from tests import oracle
from tests import statespace_oracle as dense

slow = pytest.mark.slow
advance = jax.jit(advance_filter)


@functools.partial(jax.jit, static_argnums=2)
def forecast(model, state, h):
    return predict(model, state, 0, np.zeros((h, model.Z.shape[-2])))


first_state = jax.jit(initial_state)


@pytest.mark.parametrize(
    ("varying", "start"),
    [
        ("dZT", "mixed"),
        pytest.param("", "stationary", marks=slow),
        pytest.param("ScRQ", "diffuse", marks=slow),
        pytest.param("dZScTRQ", "mixed known", marks=slow),
    ],
)
@pytest.mark.costly
def test_value_is_dense_and_score_is_autodiff(varying, start):
    model, y = dense.random_case(0, varying, start)

    def run(derivative):
        def loglik(model, y):
            return jv.loglik(model, y, derivative=derivative)

        return jax.jit(jax.value_and_grad(loglik, (0, 1)))(model, y)

    value, score = run("analytic")
    assert value == pytest.approx(dense.loglik(model, y), rel=1e-10)
    oracle.assert_close(score, run("autodiff")[1], 1e-10)


@slow
def test_score_is_right_where_a_diffuse_loading_is_zero():
    Z = np.array([[1.0, 0.0], [0.5, 0.0]])
    T = np.array([[1.0, 1.0], [0.0, 1.0]])
    model = StateSpace(Z=Z, S=np.diag([1.0, 0.0]), T=T, Q=np.eye(2), diffuse=True)
    y = np.random.default_rng(1).normal(size=(8, 2))
    expected = oracle.finite_differences(lambda m: dense.loglik(m, y), model)
    oracle.assert_close(jv.score(model, y), expected, 1e-7)


def test_local_level_on_the_nile():
    y = nile.load().data["volume"].to_numpy()
    value = jv.loglik(dense.local_level(15098.5, 1469.2), y)
    assert value == pytest.approx(-632.5456, abs=1e-4)
    score = jv.score(dense.local_level(15098.5, 1469.2), y)
    assert abs(score.S * 15098.5) < 1e-3
    assert abs(score.Q * 1469.2) < 1e-3
    for scale in 1e-9, 1e9:
        model = dense.local_level(15098.5 * scale**2, 1469.2 * scale**2)
        expected = value - 99 * np.log(scale)
        assert jv.loglik(model, y * scale) == pytest.approx(expected, rel=1e-12)
    shifted = jv.score(dense.local_level(15098.5, 1469.2), y + 1e8)
    oracle.assert_close((shifted.S, shifted.Q), (score.S, score.Q), 1e-3)


def test_random_walk_without_noise():
    y = np.full(100, np.nan)
    assert jv.loglik(dense.local_level(0.0, 1.0), y) == 0
    y[:5] = 0, np.nan, np.nan, 3, 4
    expected = -np.log(2 * np.pi) - np.log(3) / 2 - 2
    assert jv.loglik(dense.local_level(0.0, 1.0), y) == pytest.approx(expected)
    with pytest.raises(ValueError, match="no density"):
        jv.loglik(dense.local_level(0.0, 0.0), y)
    with pytest.raises(ValueError, match="Q must be positive semidefinite"):
        jv.loglik(dense.local_level(1.0, -1e-3), y)


@pytest.mark.costly
def test_unstable_stationary_start_is_invalid():
    model, y = StateSpace(Z=1.0, T=1.0, Q=1.0), np.ones(4)
    with pytest.raises(ValueError, match="not stationary"):
        jv.score(model, y)
    value, score = jax.value_and_grad(jv.loglik)(model, y)
    assert value == -np.inf
    assert not oracle.flat(score).any()


def test_methods_for_params_alone_are_refused():
    with pytest.raises(ValueError, match="a StateSpace takes"):
        jv.loglik(dense.local_level(1.0, 1.0), np.ones(4), "css")


def test_noiseless_trend_keeps_its_covariances_valid():
    y = np.random.default_rng(2).normal(size=10_000).cumsum()
    model = StateSpace(
        Z=[[1, 0]], T=[[1, 1], [0, 1]], Q=np.diag([1, 1e-8]), P0=np.eye(2)
    )

    @jax.jit
    def run(model, y):
        system, (y, observed) = to_system(model), split_gaps(y, 1)
        belief, _ = general.begin(system, to_start(model))
        _, tape = general.run_filter(system, belief, y, observed)
        return tape, general.conclude(tape, observed)[0].loglik

    tape, value = jax.device_get(run(model, y))
    gain = tape.P[..., :1] @ tape.omega
    np.testing.assert_allclose((tape.a + gain @ tape.v)[:, 0, 0], y, atol=1e-10)
    np.testing.assert_array_equal(tape.P, tape.P.mT)
    assert np.linalg.eigvalsh(tape.P - gain @ tape.P[:, :1]).min() > -1e-10
    assert np.isfinite(value)


@pytest.mark.parametrize(
    ("k", "differences"),
    [(1, (1, 4)), pytest.param(2, (1,), marks=slow), pytest.param(2, (), marks=slow)],
)
def test_params_in_state_space_form(k, differences):
    rng = np.random.default_rng(3)
    params = oracle.random_params(rng, 1, 2, k, differences)
    y = oracle.sample(rng, params, 30, gaps=0.15)
    value = jv.loglik(to_state_space(params, 30), y)
    assert value == pytest.approx(oracle.dense_loglik(params, y), rel=1e-10)


def test_filter_resumes_and_predicts():
    model, y = dense.random_case(0, "dZT", "mixed")
    padded = np.concatenate([y[1:], y[:1]])
    # The first row is not enough to absorb the start unless a cell is observed.
    for y[0, 1] in 0.3, np.nan:
        one, count, state, _ = advance(model, y, first_state(model), 1)
        rolled = {name: np.roll(getattr(model, name), -1, 0) for name in "dZT"}
        later = dataclasses.replace(model, **rolled)
        two, more, state, _ = advance(later, padded, state, 8)
        past = np.where(np.arange(12)[:, None] < 9, y, np.nan)
        assert one + two == pytest.approx(dense.loglik(model, past), rel=1e-10)
        assert int(count + more) == np.isfinite(past).sum() - 1
        expected = [x[9:] for x in dense.posterior(model, past, "y")]
        oracle.assert_close(
            forecast(time_window(model, 9, 3), state, 3), expected, 1e-10
        )


@slow
def test_arma_filter_state_continues_with_a_season_never_seen():
    rng = np.random.default_rng(4)
    params = jv.Params([0.5], [0.3], cov=2.0, differences=(1, 12))
    y = oracle.sample(rng, params, 72)
    y[2:48:12] = np.nan
    run = jax.jit(lambda params, y: arma.final_state(params, y, jnp.int32(36), True))
    terms, state = run(params, y[:36, None])
    model = to_state_space(params)
    value, count, state, _ = advance(model, y[36:48], state)
    assert count == 11
    mean, cov = forecast(model, state, 12)
    np.testing.assert_array_equal(np.isnan(mean[:, 0]), np.arange(12) == 2)
    np.testing.assert_array_equal(np.isinf(cov[:, 0, 0]), np.arange(12) == 2)
    total = terms.loglik + value + advance(model, y[48:], state)[0]
    assert total == pytest.approx(oracle.dense_loglik(params, y), rel=1e-9)


@slow
def test_a_state_out_of_sight_changes_nothing():
    y = np.random.default_rng(5).normal(size=20)
    T = [[np.cos(np.pi), np.sin(np.pi)], [-np.sin(np.pi), np.cos(np.pi)]]
    both = StateSpace(Z=[[1, 0]], S=1.0, T=T, Q=np.eye(2), diffuse=True)
    one = StateSpace(Z=[[1]], S=[[1]], T=[[-1]], Q=[[1]], diffuse=True)
    assert jv.loglik(both, y) == pytest.approx(dense.loglik(one, y), rel=1e-10)


@slow
def test_regression_is_free_of_units():
    rng = np.random.default_rng(6)
    Z, y = np.c_[np.ones(20), rng.normal(size=20)][:, None], rng.normal(size=20)
    model = StateSpace(Z=Z, S=[[1]], T=np.eye(2), Q=np.zeros((2, 2)), diffuse=True)
    for scale in 1e-9, 1e9:
        value = jv.loglik(dataclasses.replace(model, Z=Z * [1, scale]), y)
        assert value + np.log(scale) == pytest.approx(dense.loglik(model, y), rel=1e-9)


@slow
def test_transformations_and_float32():
    y = np.random.default_rng(7).normal(size=10).cumsum()

    def build(x):
        S, Q = x[0].reshape(1, 1), x[1].reshape(1, 1)
        one = np.ones((1, 1), x.dtype)
        return StateSpace(Z=one, S=S, T=x[2].reshape(1, 1), Q=Q, diffuse=True)

    x = np.array([1.0, 0.5, 0.9])
    with jax.debug_nans():
        hessians = jax.jit(jax.vmap(jax.hessian(lambda x: jv.loglik(build(x), y))))
        hessian = hessians(x[None])[0]

    def gradient(x):
        return oracle.finite_differences(lambda x: dense.loglik(build(x), y), x, 1e-4)

    expected = [(gradient(x + h) - gradient(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    oracle.assert_close(hessian, expected, 1e-5)
    narrow = jnp.asarray(y, jnp.float32)
    score = jv.score(build(x), narrow)
    assert score.Q.dtype == jnp.float32
    oracle.assert_close(np.ravel([score.S, score.Q, score.T]), gradient(x), 1e-4)
    exported = jax.export.export(jax.jit(jv.score), platforms=["cuda"])(
        build(x), narrow
    )
    assert "callback" not in exported.mlir_module()


def test_padding_is_trimmed_for_a_method_that_cannot_mask_it():
    y, mean = np.random.default_rng(8).normal(size=(2, 16))
    params = jv.Params(cov=1.5, mean=mean)
    y[:3] = y[-2:] = np.nan
    score = jv.score(params, y, "whittle")
    np.testing.assert_allclose(score.mean, np.nan_to_num(y - mean) / 1.5, atol=1e-12)
