"""On every path, "analytic" is a handwritten score and not autodiff in disguise.

The two agree to rounding, so no value tells them apart. These tests watch the tracing.
"""

import functools
import importlib

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma import ahrabi
from jaxvarma.likelihood.ahrabi.likelihood import DOMAINS
from tests.methods import METHODS

# Longer than any other axis here, so that an array's shape shows whether it has time.
ROWS = 100
Y = np.zeros(ROWS + 1)
ARIMA = jv.Params([0.5], [0.3], cov=1.0, differences=(1,))
SYSTEM = jv.StateSpace(Z=1.0, S=1.0, T=0.5, Q=1.0)
MOMENTS = ahrabi.CovarianceParams([0.5], covariances=[1.0, 0.3])
AUTODIFF = (
    *("grad", "value_and_grad", "vjp", "jvp", "linearize"),
    *("jacfwd", "jacrev", "jacobian"),
)

# For each path: its kernel, the module with its `loglik` and `score`, and a call.
PATHS = {
    **{x: (row.evaluate, jv, ARIMA, x) for x, row in METHODS.items()},
    **{
        f"{x} system": (row.system, jv, SYSTEM, x)
        for x, row in METHODS.items()
        if row.system
    },
    **{x: (f"ahrabi.{x}_domain:evaluate", ahrabi, MOMENTS, x) for x in DOMAINS},
}


class Differentiated(Exception):
    """JAX was asked for a derivative that should have been handwritten."""


@jax.custom_jvp
def sealed(x):
    return x


@sealed.defjvp
def _(primals, tangents):
    raise Differentiated


def watched(transformation):
    """Allow it for a map that never sees the series, or is linear and has no loop."""

    @functools.wraps(transformation)
    def transform(function, *primals, **options):
        if transformation.__name__ != "vjp":
            raise Differentiated(transformation.__name__)
        jaxpr = jax.make_jaxpr(function)(*primals)
        seen = *primals, jaxpr.consts
        if any(max(np.shape(x), default=0) >= ROWS for x in jax.tree.leaves(seen)):
            assert "scan" not in str(jaxpr) and "while" not in str(jaxpr)
            jax.linear_transpose(function, *primals)(function(*primals))
        return transformation(function, *primals, **options)

    return transform


def guarded(kernel, calls):
    """The kernel, which JAX may differentiate neither from outside nor from within."""

    def watch(function, *args, **options):
        with pytest.MonkeyPatch.context() as patch:
            for name in AUTODIFF:
                patch.setattr(jax, name, watched(getattr(jax, name)))
            return function(*args, **options)

    def evaluate(process, *data, **options):
        terms, backward = watch(kernel, sealed(process), *data, **options)

        def counted(weight):
            calls.append(weight)
            return watch(backward, weight)

        return terms, counted

    return evaluate


@pytest.mark.parametrize(
    "path",
    [pytest.param(x, marks=pytest.mark.slow if "parallel" in x else ()) for x in PATHS],
)
def test_jax_does_not_differentiate_the_kernel(path, monkeypatch):
    kernel, library, process, method = PATHS[path]
    module, name = kernel.split(":")
    module, calls = importlib.import_module(f"jaxvarma.likelihood.{module}"), []
    monkeypatch.setattr(module, name, guarded(getattr(module, name), calls))

    def trace(function, **options):
        jax.eval_shape(lambda process: function(process, Y, method, **options), process)

    trace(jax.grad(library.loglik))
    assert calls
    trace(library.score)
    with pytest.raises(Differentiated):
        trace(library.score, derivative="autodiff")


def test_a_score_that_calls_autodiff_is_noticed():
    def kernel(x, y):
        def run(x):
            return jax.lax.scan(lambda a, y: (x * a + y, None), x, y)[0]

        return jax.vjp(run, x)

    with pytest.raises(AssertionError):
        jax.eval_shape(functools.partial(guarded(kernel, []), y=Y), 1.0)
