"""A caller's own `vmap` of `loglik`."""

import functools

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core.lanes import as_accelerator
from tests import oracle

# The last is not invertible, which the corrected sum of squares refuses.
PROCESSES = [jv.Params([0.5], [ma], cov=1.5, mean=0.2) for ma in (0.3, -1.0, 0.7, 4.0)]
STACKED = jax.tree.map(lambda *x: np.stack(x), *PROCESSES)
YS = np.random.default_rng(0).normal(size=(4, 40))
YS[1, :5], YS[2, 7] = np.nan, np.nan


@pytest.mark.parametrize(
    "accelerator", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_values_and_scores_are_those_of_the_dense_density(accelerator):
    loglik = functools.partial(jv.loglik, method="auto")
    with as_accelerator(accelerator):
        values, scores = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(STACKED, YS)
    for i, (process, y) in enumerate(zip(PROCESSES, YS, strict=True)):
        dense = functools.partial(oracle.dense_loglik, y=y)
        assert values[i] == pytest.approx(dense(process), rel=1e-10)
        score = jax.tree.map(lambda x, i=i: x[i], scores)
        oracle.assert_close(score, oracle.finite_differences(dense, process), 1e-6)


def test_a_cpu_takes_the_series_of_nested_maps_one_at_a_time():
    nested = jax.vmap(jax.vmap(jax.grad(jv.loglik)), (None, 0))
    code = jax.jit(nested).lower(STACKED, np.stack([YS] * 3)).as_text()
    # The filter's loops over time carry scalars, and no array of lanes.
    loops = [line for line in code.splitlines() if "stablehlo.while" in line]
    over_time = [line for line in loops if "tensor<40xf64>" in line]
    assert over_time
    assert not any("tensor<3x" in line or "tensor<4x" in line for line in over_time)
