import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxvarma as jv
from jaxvarma import ahrabi
from tests import oracle
from tests.ahrabi import dense

FOUR = list(itertools.product(["time", "frequency"], ["scoring", "newton"]))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("domain", "optimizer", "p", "q", "k"),
    [
        ("time", "scoring", 2, 2, 2),
        ("frequency", "newton", 1, 1, 1),
        slow("time", "newton", 1, 1, 2),
        slow("frequency", "scoring", 1, 2, 2),
        slow("frequency", "newton", 1, 1, 2),
        slow("time", "scoring", 2, 0, 2),
        slow("time", "scoring", 0, 1, 1),
    ],
)
def test_a_step_equals_the_dense_one(domain, optimizer, p, q, k):
    rng = np.random.default_rng([p, q, k])
    truth, start = dense.random_process(rng, p, q, k)
    y, coef = oracle.sample(rng, truth, 14), dense.coefficients(start)
    for n in 14, 11:
        y[n:] = np.nan
        score, information = dense.score_and_information(coef, p, y[:n], domain)
        curvature = information
        if optimizer == "newton":
            curvature = -dense.hessian(coef, p, y[:n], domain)
        estimate = ahrabi.one_step(start, y, domain, optimizer)
        oracle.assert_close(curvature @ (estimate.coef - coef), score, 1e-8)
        oracle.assert_close(estimate.cov, np.linalg.inv(information), 1e-8)
        np.testing.assert_array_equal(
            dense.coefficients(estimate.params), estimate.coef
        )


def test_starting_values_solve_the_yule_walker_equations():
    rng = np.random.default_rng(0)
    ar = [[[0.5, 0.3], [-0.2, 0.4]], [[-0.4, 0.1], [0.0, -0.5]]]
    truth = jv.Params(ar, [[[0.2, 0.1], [0.0, 0.2]]], cov=np.eye(2), mean=[1, 2])
    y = oracle.sample(rng, truth, 300)
    start = ahrabi.yule_walker(
        np.pad(y, [(3, 2), (0, 0)], constant_values=np.nan), 2, 1
    )
    x, (first, second) = y - y.mean(0), start.ar
    C = [x[j:].T @ x[: 300 - j] / 300 for j in range(4)]
    oracle.assert_close(
        [first @ C[j] + second @ C[j - 1] for j in (1, 2)], C[2:], 1e-10
    )
    u = x.copy()
    u[1:] -= x[:-1] @ first.T
    u[2:] -= x[:-2] @ second.T
    oracle.assert_close(start.covariances * 300, [u.T @ u, u[1:].T @ u[:-1]], 1e-10)
    oracle.assert_close(start.mean, y.mean(0), 1e-12)
    with pytest.raises(ValueError, match="singular"):
        ahrabi.yule_walker(np.ones((305, 2)), 2, 1)


@pytest.mark.slow
def test_starting_values_are_always_valid():
    ys = np.diff(np.random.default_rng(1).normal(size=(200, 41)))
    ys[100:] = ys[100:].cumsum(1)
    found = jax.vmap(lambda y: ahrabi.to_params(ahrabi.yule_walker(y, 1, 1)))(ys)
    assert np.abs(found.ar).max() < 1
    assert np.abs(found.ma).max() < 1


@pytest.mark.slow
def test_an_unidentified_start_is_refused():
    y = np.random.default_rng(2).normal(size=14)
    white = ahrabi.CovarianceParams([0.0], covariances=[1, 0])
    with pytest.raises(ValueError, match="not identified"):
        ahrabi.one_step(white, y, "frequency", "newton")


@pytest.mark.slow
@pytest.mark.parametrize(("domain", "optimizer"), FOUR)
@pytest.mark.grid
def test_estimates_have_the_spread_that_the_information_predicts(domain, optimizer):
    n, draws = 2000, 1000
    truth = ahrabi.from_params(jv.Params([0.6], [0.3], cov=1.0, mean=2.0))
    shocks = np.random.default_rng(3).normal(size=(draws, n + 100))
    ys = 2 + scipy.signal.lfilter([1, 0.3], [1, -0.6], shocks)[:, 100:]

    def estimate(y):
        start = ahrabi.yule_walker(y, 1, 1)
        result = ahrabi.one_step(start, y, domain, optimizer)
        return start.ar[0], result.coef, result.stderr

    initial, coef, stderr = map(np.asarray, jax.lax.map(estimate, ys))
    information = ahrabi.information(truth, n, domain)
    z = (coef - dense.coefficients(truth)) @ np.linalg.cholesky(information)
    # Four standard errors of a sample variance.
    assert np.abs(np.cov(z.T) - np.eye(4)).max() < 4 * np.sqrt(2 / draws)
    assert np.abs(z.mean(0)).max() < 0.25
    np.testing.assert_allclose(stderr.mean(0), coef.std(0), rtol=4 / np.sqrt(2 * draws))
    assert coef[:, 0].std() < initial.std()


@pytest.mark.slow
def test_a_step_is_differentiable_in_the_data():
    rng = np.random.default_rng(4)
    y = oracle.sample(rng, jv.Params([0.6], [0.3], cov=1.0), 30)

    @jax.jit
    def first_coefficient(y):
        return ahrabi.one_step(ahrabi.yule_walker(y, 1, 1), y).coef[0]

    numeric = oracle.finite_differences(first_coefficient, y)
    oracle.assert_close(jax.grad(first_coefficient)(y), numeric, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["time", "frequency"])
def test_float32_lowers_for_cuda_in_linear_memory(domain):
    def estimate(y):
        return ahrabi.one_step(ahrabi.yule_walker(y, 1, 1), y, domain, "newton")[1:]

    y = jax.ShapeDtypeStruct((10_007, 2), jnp.float32)
    exported = jax.export.export(jax.jit(estimate), platforms=["cuda"])(y)
    assert {x.dtype for x in exported.out_avals} == {np.dtype(np.float32)}
    assert "callback" not in exported.mlir_module()
    assert not re.search(r"\d{5}x(\d+x)*\d{5}", exported.mlir_module())
