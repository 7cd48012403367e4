"""A small fit is one CPU kernel. Without that it is right, but many times as slow."""

import re

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.runtime import batch, compilation

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="for CPUs")


@pytest.fixture
def attempts(folder, monkeypatch):
    """The options of each call to XLA, and its program unless it refused."""
    found, run = [], compilation._run_xla

    def spy(lowered, options):
        found.append([options, None])
        found[-1][1], fresh = run(lowered, options)
        return found[-1][1], fresh

    monkeypatch.setattr(compilation, "_run_xla", spy)
    batch._compile.cache_clear()
    return found


def is_fast(attempts):
    """Whether XLA took the options at once, and left no loop to its interpreter."""
    (options, program), *retries = attempts
    if retries or not options:
        return False
    entry = re.search(r"^ENTRY .*?^}", program.as_text(), re.MULTILINE | re.DOTALL)[0]
    calls = [line for line in entry.splitlines() if " call(" in line]
    kernels = all("xla_cpu_small_call" in line for line in calls)
    return bool(calls) and kernels and not re.search(r" (while|conditional)\(", entry)


@pytest.mark.parametrize(
    "vectorize", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_a_small_fit_is_one_kernel(attempts, vectorize):
    ys = np.random.default_rng(0).normal(size=(256, 200))
    jv.fit_batch(jv.ARIMA(1, 0, 1), ys, vectorize=vectorize, max_steps=0)
    assert is_fast(attempts)


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="only the mark is at stake")
def test_a_small_vector_fit_is_one_kernel(attempts):
    ys = np.random.default_rng(0).normal(size=(256, 200, 2))
    jv.fit_batch(jv.VARMA(1, 1), ys, max_steps=0)
    assert is_fast(attempts)


def running_sum(_, x):
    return jax.lax.scan(lambda total, x: (total + x, total + x), 0.0, x)[1]


def test_a_refused_option_costs_only_speed_and_is_noticed(attempts, monkeypatch):
    monkeypatch.setattr(compilation, "_SHORT_SUMS", {"xla_no_such_option": ""})
    x = np.arange(9.0)
    program = compilation.compile_program(running_sum, None, x, small=True)
    np.testing.assert_array_equal(program(x), x.cumsum())
    assert not is_fast(attempts)
