"""Every likelihood under JAX's transformations, in the process and the data at once."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxvarma as jv
from tests import oracle, statespace_oracle
from tests.methods import METHODS

SYSTEMS = {"system": "kalman", "parallel system": "parallel"}
NAMES = [*METHODS, *SYSTEMS]
PATHS = [
    pytest.param(name, marks=() if name == "kalman" else pytest.mark.slow)
    for name in NAMES
]
STEP = 1e-5


class Case(NamedTuple):
    """A log-likelihood as a function of one vector, which holds process and data."""

    function: Callable
    x: np.ndarray  # NaN in gaps and padding
    truth: Callable | None


@functools.cache
def case(name, k=1, differences=()):
    if name in SYSTEMS:
        process, y = statespace_oracle.random_case(0, "d", "mixed", n=8, m=2)
        method, truth = SYSTEMS[name], statespace_oracle.loglik
        # A difference in a singular covariance would leave the valid models.
        process = dataclasses.replace(process, S=process.S + np.eye(2))
    else:
        rng, algorithm = np.random.default_rng(0), METHODS[name]
        process = oracle.random_params(rng, 2, 1, k, differences)
        y = oracle.sample(rng, process, 10)
        process = dataclasses.replace(process, mean=rng.normal(size=y.shape))
        y[[0, -1]] = np.nan
        if algorithm.takes_gaps:
            y.flat[[3 * k, 4 * k, 7 * k]] = np.nan
        method, truth = name, oracle.dense_loglik if algorithm.exact else None
    leaves, structure = jax.tree.flatten((process, y))
    edges = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def unravel(x):
        parts = zip(
            (np if isinstance(x, np.ndarray) else jnp).split(x, edges),
            leaves,
            strict=True,
        )
        return structure.unflatten([a.reshape(np.shape(b)) for a, b in parts])

    def function(x, entry=jv.loglik):
        return entry(*unravel(x), method, max_gaps=3 if name == "cholesky" else None)

    return Case(function, oracle.flat(leaves), truth and (lambda x: truth(*unravel(x))))


@functools.cache
def derivatives(name):
    """The value and gradient, and both derivatives by central differences."""
    function, x, _ = case(name)
    steps = STEP * np.eye(len(x))
    points = np.concatenate([x[None], x + steps, x - steps])
    results = jax.jit(jax.vmap(jax.value_and_grad(function)))(points)
    slopes = [np.subtract(*np.split(np.array(r[1:]), 2)) / (2 * STEP) for r in results]
    return results[0][0], results[1][0], *slopes


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.grid
def test_gradient_under_jit_and_vmap(name):
    _, x, truth = case(name)
    value, gradient, numeric, _ = derivatives(name)
    oracle.assert_close(gradient, numeric, 1e-6)
    assert not np.asarray(gradient)[np.isnan(x)].any()
    if truth:
        assert value == pytest.approx(truth(x), rel=1e-9)


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.grid
@pytest.mark.costly
def test_hessian(name):
    function, x, _ = case(name)
    hessian = jax.jit(jax.hessian(function))(x)
    oracle.assert_close(hessian, derivatives(name)[3], 1e-6)
    oracle.assert_close(hessian, hessian.T, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
@pytest.mark.grid
def test_reverse_over_reverse_through_scan_and_vmap(name):
    function, x, _ = case(name)
    directions = np.random.default_rng(1).normal(size=(2, len(x)))

    def slopes(x):
        def step(total, direction):
            gradients = jax.vmap(jax.grad(function))(jnp.stack([x, x]))
            return total + gradients.mean(0) @ direction, None

        return jax.lax.scan(step, 0.0, directions)[0]

    expected = derivatives(name)[3] @ directions.sum(0)
    oracle.assert_close(jax.jit(jax.grad(slopes))(x), expected, 1e-6)


@pytest.mark.slow
def test_reverse_over_mapped_reverse_with_differences():
    function, x, _ = case("kalman", differences=(1,))

    def mapped(x):
        return jax.vmap(jax.grad(function))(jnp.stack([x, x])).mean(0).sum()

    expected = jax.jit(jax.grad(lambda x: jax.grad(function)(x).sum()))(x)
    oracle.assert_close(jax.jit(jax.grad(mapped))(x), expected, 1e-9)


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.grid
@pytest.mark.costly
def test_jvp_in_float32_stays_in_float32(name):
    function, x, _ = case(name)
    value, gradient, _, _ = derivatives(name)
    direction = np.random.default_rng(2).normal(size=len(x))
    arguments = x.astype(np.float32), direction.astype(np.float32)
    result = jax.jit(lambda x, v: jax.jvp(function, (x,), (v,)))(*arguments)
    chex.assert_type(result, np.float32)
    oracle.assert_close(result, (value, gradient @ direction), 1e-4)


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.grid
@pytest.mark.costly
def test_complete_data_raise_no_alarm_under_debug_nans(name):
    function, x, _ = case(name)
    # Outside jit, JAX also inspects all that the forward pass saves for the backward.
    with jax.debug_nans(True):
        chex.assert_tree_all_finite(jax.value_and_grad(function)(np.nan_to_num(x)))


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.grid
@pytest.mark.costly
def test_value_and_score_lower_for_cuda_in_float32(name):
    function, x, _ = case(name, k=2, differences=(1,))

    def program(x):
        return function(x), ravel_pytree(function(x, jv.score))[0]

    argument = jax.ShapeDtypeStruct(x.shape, np.float32)
    exported = jax.export.export(jax.jit(program), platforms=["cuda"])(argument)
    assert {result.dtype for result in exported.out_avals} == {np.dtype(np.float32)}
    module = exported.mlir_module()
    calls = set(re.findall(r"custom_call @([\w$.]+)", module))
    assert all(call.startswith("cu") for call in calls), calls
    assert not re.search(r"\dxf64>", module)


class TestVariants(chex.TestCase):
    PARAMS = jv.Params([0.6], [0.3], cov=1.0)
    Y = np.array([0.3, np.nan, -1.0, 0.5])

    @chex.variants(
        with_jit=True, without_jit=True, with_device=True, without_device=True
    )
    def test_every_variant_is_the_dense_density(self):
        value = self.variant(jv.loglik)(self.PARAMS, self.Y)
        assert value == pytest.approx(oracle.dense_loglik(self.PARAMS, self.Y))

    def test_new_values_and_new_gaps_are_not_traced_again(self):
        chex.clear_trace_counter()
        function = jax.jit(chex.assert_max_traces(jv.loglik, n=1))
        other = jv.Params([-0.2], [0.9], cov=3.0, mean=1.0)
        for params, y in (self.PARAMS, self.Y), (other, self.Y[::-1]):
            assert function(params, y) == pytest.approx(oracle.dense_loglik(params, y))
