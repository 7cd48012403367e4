import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.filters.series import Series
from jaxvarma.likelihood import cholesky
from jaxvarma.process.params import to_arma
from tests import oracle

QUICK = [(1, 2, 2)]
WIDE = [(0, 0, 2), (0, 2, 1), (3, 0, 2), (3, 1, 3), (2, 2, 2)]
GRID = QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in WIDE]


@jax.jit(static_argnames=["max_gaps", "derivative"])
def differentiate(params, y, max_gaps, derivative="analytic"):
    return jax.value_and_grad(jv.loglik, (0, 1))(
        params, y, "cholesky", max_gaps=max_gaps, derivative=derivative
    )


def check(params, y, max_gaps):
    value, score = differentiate(params, y, max_gaps)
    assert value == pytest.approx(oracle.dense_loglik(params, y), rel=1e-9)
    oracle.assert_close(score, differentiate(params, y, max_gaps, "autodiff")[1], 1e-8)


@pytest.mark.parametrize(("p", "q", "k"), GRID)
@pytest.mark.grid
@pytest.mark.slow
def test_value_and_score_with_gaps_and_padding(p, q, k):
    rng = np.random.default_rng([p, q, k])
    for gaps, rows in itertools.product((0, 0.3), (12, 7, 2, 1)):
        params = oracle.random_params(rng, p, q, k)
        y = oracle.sample(rng, params, 12, gaps)
        y[rows:] = np.nan
        if not np.isnan(y).all():
            check(params, y, 8 * k)
    last_zero = jax.tree.map(np.array, params)
    last_zero.ar[-1:], last_zero.ma[-1:] = 0, 0
    last_zero.ar[:] /= 10
    check(last_zero, oracle.sample(rng, last_zero, 12), 8 * k)
    value, score = differentiate(params, np.full_like(y, np.nan), 8 * k)
    assert value == 0
    assert not oracle.flat(score).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "q", "k", "n"),
    [(2, 0, 2, 12), pytest.param(3, 3, 1, 2, marks=pytest.mark.slow)],
)
@pytest.mark.grid
def test_complete_data_in_any_units(p, q, k, n):
    rng = np.random.default_rng(0)
    params = oracle.random_params(rng, p, q, k)
    y = oracle.sample(rng, params, n)
    with jax.debug_nans(True):
        check(params, y, 0)
    if k == 2:
        units = np.array([1e9, 1e-9])
        ar, ma = (a * np.outer(units, 1 / units) for a in (params.ar, params.ma))
        cov, mean = params.cov * np.outer(units, units), params.mean * units
        value, _ = differentiate(jv.Params(ar, ma, cov=cov, mean=mean), y * units, 0)
        assert value == pytest.approx(oracle.dense_loglik(params, y), rel=1e-9)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "q", "k", "differences"),
    [(1, 1, 1, (1, 4)), pytest.param(1, 2, 2, (1, 1), marks=pytest.mark.slow)],
)
@pytest.mark.grid
def test_gaps_under_differencing_are_integrated_out(p, q, k, differences):
    rng = np.random.default_rng(1)
    params = oracle.random_params(rng, p, q, k, differences)
    y = oracle.sample(rng, params, 24, 0.15)
    y[0], y[2], y[-2:] = np.nan, np.nan, np.nan
    y.flat[k] = np.nan
    check(params, y, 16)


@pytest.mark.slow
def test_a_season_that_is_never_observed():
    rng = np.random.default_rng(2)
    params = oracle.random_params(rng, 1, 1, 1, (1, 4))
    y = oracle.sample(rng, params, 24)
    y[1::4] = np.nan
    value, (score, _) = differentiate(params, y, 16)
    expected = jax.jit(jax.value_and_grad(jv.loglik))(params, y)
    oracle.assert_close((value, score), expected, 1e-9)


def test_too_many_gaps_are_never_silent():
    rng = np.random.default_rng(3)
    params = oracle.random_params(rng, 1, 1, 1, (1, 4))
    y = oracle.sample(rng, params, 24)
    y[1:18] = np.nan
    assert np.isnan(differentiate(params, y, 16)[0])
    with pytest.raises(ValueError, match="raise the bound"):
        jv.loglik(params, y, "cholesky", max_gaps=8)
    with pytest.raises(ValueError, match="needs max_gaps"):
        jax.jit(lambda y: jv.loglik(params, y, "cholesky"))(y)


@pytest.mark.slow
def test_the_weight_scales_only_the_quadratic_form():
    rng = np.random.default_rng(4)
    arma = to_arma(oracle.random_params(rng, 1, 1, 2))
    observed = rng.uniform(size=(10, 2)) > 0.2
    x = rng.normal(size=(10, 2)) * observed

    def run(arma, x):
        arma = arma._replace(cov=(arma.cov + arma.cov.T) / 2)
        terms, backward = cholesky.evaluate(arma, Series(x, observed), 8)
        return -(terms.logdet + 0.3 * terms.quadratic) / 2, backward(0.3)

    oracle.assert_close(*jax.jit(jax.grad(run, (0, 1), has_aux=True))(arma, x), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("phi", [1 - 1e-7, 1e-7 - 1])
def test_a_seasonal_root_close_to_the_circle(phi):
    y = np.random.default_rng(5).normal(size=60)
    params = jv.Params(ar=[0] * 11 + [phi], cov=1.0)
    shrink = (1 - phi) * (1 + phi)
    squares = shrink * y[:12] @ y[:12] + np.sum((y[12:] - phi * y[:-12]) ** 2)
    expected = -(60 * np.log(2 * np.pi) - 12 * np.log(shrink) + squares) / 2
    assert jv.loglik(params, y, "cholesky") == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [-1.0, 2.0])
def test_a_moving_average_that_is_not_invertible(theta):
    params = jv.Params(ma=[theta], cov=1.0)
    check(params, oracle.sample(np.random.default_rng(6), params, 200), 0)


@pytest.mark.slow
def test_hessians_of_a_batch_match_the_kalman_filter():
    rng = np.random.default_rng(7)
    params = oracle.random_params(rng, 1, 1)
    params = dataclasses.replace(params, mean=rng.normal(size=12))
    ys = np.stack([oracle.sample(rng, params, 12, gaps) for gaps in (0, 0.3)])

    def hessians(method):
        hessian = jax.hessian(lambda p, y: jv.loglik(p, y, method, max_gaps=8))
        return jax.jit(jax.vmap(hessian, (None, 0)))(params, ys)

    oracle.assert_close(hessians("cholesky"), hessians("kalman"), 1e-8)


@pytest.mark.costly
def test_float32_lowers_for_cuda():
    rng = np.random.default_rng(8)
    params = oracle.random_params(rng, 1, 1, 2)
    inputs = jax.tree.map(jnp.float32, (params, oracle.sample(rng, params, 12, 0.2)))
    export = jax.export.export(differentiate, platforms=["cuda"])
    exported = export(*inputs, max_gaps=8)
    assert {x.dtype for x in exported.out_avals} == {np.dtype(np.float32)}
    assert "callback" not in exported.mlir_module()
