"""What a GPU needs and a CPU can show: lowering for CUDA, and float32."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma import ahrabi
from jaxvarma.optimize.steps import em_step, newton_step, scoring_step
from tests import oracle

slow = pytest.mark.slow


def local_level(c):
    return jv.StateSpace(Z=1.0, S=c[0] ** 2, T=1.0, Q=c[1] ** 2, diffuse=True)


def assert_lowers_for_cuda(function, *inputs):
    """In float32 throughout, with no call but to CUDA's own libraries."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*inputs)
    module = exported.mlir_module()
    calls = set(re.findall(r"custom_call @([\w$.]+)", module))
    assert all(name.startswith("cu") for name in calls), calls
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", module)
    # Python's constants are float64 until they meet an array, but nothing computes so.
    assert not re.search(r"(add|subtract|multiply|divide|dot_general) .*xf64>", module)
    assert {x.dtype.name for x in exported.out_avals} <= {"float32", "int32", "bool"}


@slow
@pytest.mark.parametrize(
    ("model", "row", "options"),
    [
        (jv.ARIMA(1, 0, 1), (), {"stderr": None}),
        pytest.param(jv.ARIMA(1, 1, 0, seasonal=(1, 1, 1, 24)), (), {}, marks=slow),
        pytest.param(jv.VARMA(1, 1), (3,), {}, marks=slow),
        pytest.param(jv.VARMA(1, 0), (2,), {"vectorize": False}, marks=slow),
        pytest.param(jv.Custom(local_level, [1.0, 1.0]), (), {}, marks=slow),
    ],
    ids=str,
)
@pytest.mark.grid
def test_fits_and_forecasts_lower_for_cuda(model, row, options):
    def forecast(ys, exog):
        keywords = {"stderr": "observed", "vectorize": True} | options
        fits = jv.fit_batch(model, ys, exog[:80], **keywords)
        return fits, fits.forecast(4, exog[80:])

    shapes = (5, 80, *row), (84, 1)
    assert_lowers_for_cuda(forecast, *(jnp.zeros(s, jnp.float32) for s in shapes))


@pytest.mark.parametrize(
    "step",
    [em_step, *(pytest.param(s, marks=slow) for s in (scoring_step, newton_step))],
)
def test_one_step_updates_lower_for_cuda(step):
    params = oracle.random_params(np.random.default_rng(0), 1, 1, 2)
    inputs = jax.tree.map(jnp.float32, (params, np.zeros((40, 2))))
    assert_lowers_for_cuda(step, *inputs)


@slow
@pytest.mark.parametrize("domain", ["time", "frequency"])
@pytest.mark.parametrize("optimizer", ["scoring", "newton"])
def test_ahrabis_steps_lower_for_cuda(domain, optimizer):
    def estimate(y):
        return ahrabi.one_step(ahrabi.yule_walker(y, 1, 1), y, domain, optimizer)

    assert_lowers_for_cuda(estimate, jnp.zeros((40, 2), jnp.float32))


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=slow)])
def test_float32_stays_float32_and_finds_the_maximum(x64):
    rng, model = np.random.default_rng(0), jv.ARIMA(1, 0, 1)
    truths = (oracle.random_params(rng, 1, 1) for _ in range(40))
    ys = np.stack([oracle.sample(rng, truth, 200) for truth in truths])
    target = jv.fit_batch(model, ys).loglik
    with jax.enable_x64(x64):
        narrow = jnp.asarray(ys, jnp.float32)
        fits, one = jv.fit_batch(model, narrow), jv.fit(model, narrow[0], stderr=None)
        leaves = jax.tree.leaves((fits, one, fits.aicc, fits.bic, fits.forecast(2)))
    assert all(isinstance(x, jax.Array) for x in leaves)
    assert {x.dtype.name for x in leaves} == {"float32", "int32"}
    widened = jax.tree.map(functools.partial(np.asarray, dtype=float), fits)
    reached = [oracle.dense_loglik(widened[i].params, y) for i, y in enumerate(ys)]
    assert np.mean(np.abs(reached - target) <= 0.05) >= 0.95
    np.testing.assert_allclose(widened.loglik, reached, atol=0.01)


@pytest.mark.parametrize("model", [jv.ARIMA(0, 0, 1), jv.ARIMA(1, 0, 0)], ids=repr)
def test_an_empty_polynomial_keeps_a_traced_fit_in_float32(model):
    y = jax.ShapeDtypeStruct((30,), jnp.float32)
    fit = jax.eval_shape(functools.partial(jv.fit, model), y)
    assert {x.dtype.name for x in jax.tree.leaves(fit)} == {"float32", "int32"}
