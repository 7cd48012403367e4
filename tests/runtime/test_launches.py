"""Budgets on an H100, by XLA's GPU compiler. They need its plugin, but no device."""

import pytest

from bench import audit, hlo, launches

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(hlo.plugin() is None, reason="needs JAX's CUDA plugin"),
]
DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])


@pytest.mark.grid
@DTYPES
@pytest.mark.parametrize(
    ("name", "budget"), [("arma22", 62), ("airline", 90), ("varma11-k4", 600)]
)
def test_a_step_on_complete_series_has_no_loop_over_time(name, budget, dtype):
    short, long = (launches.step(name, n, dtype) for n in (256, 1024))
    assert 0 < short.launches <= budget
    assert long.launches <= 1.5 * short.launches
    assert long.bytes <= 4.4 * short.bytes
    assert short.waits == long.waits == 0


@pytest.mark.grid
@DTYPES
def test_a_step_with_gaps_takes_few_launches_for_each_row(dtype):
    short, long = (launches.step("arma22", n, dtype, gaps=True) for n in (256, 1024))
    assert 256 < short.launches <= 8 * 256
    assert long.launches <= 8 * 1024
    assert long.bytes <= 4.4 * short.bytes
    assert short.waits == long.waits == 0


def test_fit_batch_takes_those_steps_within_its_planned_memory():
    compiled, allocated, planned = launches.whole_fit("arma22", 256, "float64")
    (step,) = launches.steps_of(compiled)
    assert 0 < step.launches <= 150
    assert step.waits == 0
    assert planned / 4 < allocated <= planned


def test_a_callers_vmap_has_no_loop_over_time_either():
    usual, worst = launches.mapped("arma22", 256, "float64")
    assert usual.launches <= 150
    assert worst.launches <= 150 + 8 * 256


@pytest.mark.parametrize(("name", "kilobytes"), [("arma22", 80), ("airline", 190)])
@pytest.mark.every_part
def test_a_step_moves_few_bytes(name, kilobytes):
    assert launches.step(name, 256, "float64").bytes <= 1e3 * kilobytes * launches.LANES


# Every call on one family, and on the others those that take another way.
AUDITED = {
    "arima": [name for name in audit.CALLS if name != "fit_batch"],
    "varma": ["granger_test", "impulse_response"],
    "structural": ["forecast", "components"],
}


@pytest.mark.parametrize("name", AUDITED)
def test_the_calls_on_a_batch_run_wide(name):
    few, many, waits = audit.audit(name, AUDITED[name])
    assert 0 < many.launches <= 1.1 * few.launches
    assert 3 * few.bytes <= many.bytes <= 4.4 * few.bytes
    assert waits == 0
