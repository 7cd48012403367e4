"""A small fit is one CPU kernel, and a batch fills the vector lanes.

Without either, results are right but several times as slow.
"""

import logging
import re

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core.unstable import simd, xla
from jaxvarma.runtime import batch, compilation
from tests import oracle

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="for CPUs")

YS = np.random.default_rng(0).normal(size=(130, 40))


@pytest.fixture
def programs(folder, monkeypatch):
    """Those that have been compiled."""
    found, compile_ = [], compilation._compile

    def spy(*arguments):
        program, fresh = compile_(*arguments)
        found.append(program)
        return program, fresh

    monkeypatch.setattr(compilation, "_compile", spy)
    batch._compile.cache_clear()
    yield found
    batch._compile.cache_clear()


def is_one_kernel(program):
    """Whether XLA left no loop to its interpreter, and the program calls no library."""
    text = program.as_text()
    entry = re.search(r"^ENTRY .*?^}", text, re.MULTILINE | re.DOTALL)[0]
    calls = [line for line in entry.splitlines() if " call(" in line]
    kernels = all("xla_cpu_small_call" in line for line in calls)
    library = re.search(r" (custom-call|fft|scatter|sort)\(", text)
    return bool(calls) and kernels and " while(" not in entry and not library


@pytest.mark.parametrize("vectorize", [False, None])
@pytest.mark.costly
def test_a_small_fit_is_one_kernel(programs, vectorize):
    fits = jv.fit_batch(jv.ARIMA(2, 0, 1), YS, vectorize=vectorize, max_steps=0)
    assert {x.hardware for x in fits.routes} == {
        "cpu" if vectorize is False else "cpu lanes"
    }
    assert is_one_kernel(*programs)


@pytest.mark.skipif(
    (0, 12) <= jax.__version_info__ < (0, 12, 2), reason="these need not be told"
)
@pytest.mark.costly
def test_a_small_vector_fit_is_one_kernel(programs):
    ys = np.random.default_rng(0).normal(size=(256, 200, 2))
    jv.fit_batch(jv.VARMA(1, 1), ys, max_steps=0)
    assert is_one_kernel(*programs)


def test_a_batch_computes_in_vector_registers(script, tmp_path):
    """Most products in the pool's own kernel are of whole vectors."""
    code = """
import numpy as np, jaxvarma as jv
jv.fit_batch(jv.ARIMA(2, 0, 1), np.random.default_rng(0).normal(size=(130, 40)))
"""
    dump = f"--xla_dump_to={tmp_path} --xla_dump_emitter_re=llvm"
    script(code, XLA_FLAGS=dump, JAX_DISABLE_MOST_OPTIMIZATIONS="0")
    machine_code = "".join(x.read_text() for x in tmp_path.glob("*ir-with-opt*.ll"))
    products = re.findall(r"= fmul (?:\w+ )*(<\d+ x )?double", machine_code)
    assert len(products) > 100
    assert np.mean([bool(vector) for vector in products]) > 0.7


@pytest.mark.parametrize(
    ("module", "name", "broken"),
    [(xla, "SHORT_SUMS", {"xla_no_such_option": ""}), (simd, "_scanned", None)],
    ids=["option", "lanes"],
)
@pytest.mark.costly
def test_the_loss_of_an_unstable_part_costs_only_speed(
    programs, monkeypatch, caplog, module, name, broken
):
    caplog.set_level(logging.INFO, "jaxvarma.cache")
    monkeypatch.setattr(module, name, broken)
    fits = jv.fit_batch(jv.ARIMA(1, 0, 0), YS, vectorize=True)
    assert re.search("XLA refused|No vector lanes", caplog.text)
    assert fits.converged.all()
    dense = [oracle.dense_loglik(fits[i].params, y) for i, y in enumerate(YS[:9])]
    np.testing.assert_allclose(fits.loglik[:9], dense, rtol=1e-10)
