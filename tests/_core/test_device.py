"""Where a call runs, on a machine whose accelerator is a mock."""

import dataclasses
import logging
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core import memory
from jaxvarma._core.device import WORTH_A_DEVICE, choose_device, current_device
from jaxvarma._core.unstable import traces, xla
from jaxvarma.runtime import compilation, keys
from jaxvarma.runtime.devices import Placement

CPU = jax.local_devices(backend="cpu")[0]
Y = np.random.default_rng(0).normal(size=30)
F32, F64 = np.dtype("float32"), np.dtype("float64")


@dataclasses.dataclass(frozen=True)
class Accelerator:
    platform: str
    limit: float | None = None
    id: int = 0

    def memory_stats(self):
        return self.limit and {"bytes_limit": self.limit}


@pytest.fixture
def machine(monkeypatch):
    """A function that makes JAX list this accelerator first."""

    def install(device, cpu=True):
        def local_devices(*, backend=None):
            if backend == "cpu" and not cpu:
                raise RuntimeError("Unknown backend cpu")
            return [CPU] if backend == "cpu" else [device]

        monkeypatch.setattr(jax, "local_devices", local_devices)
        monkeypatch.setattr(jax, "default_backend", lambda: device.platform)
        return device

    return install


def test_only_a_large_job_on_host_data_goes_to_the_accelerator(machine):
    gpu = machine(Accelerator("gpu"))
    assert choose_device([Y], 1, F64, None) == CPU
    assert choose_device([Y], WORTH_A_DEVICE, F64, None) == gpu
    assert choose_device([Y], 1, F64, gpu) == gpu
    assert choose_device([jax.device_put(Y, CPU)], 10**6, F64, None) == CPU
    with jax.default_device(CPU):
        assert choose_device([Y], 10**6, F64, None) == CPU
    machine(gpu, cpu=False)
    assert choose_device([Y], 1, F64, None) == gpu


def test_a_device_without_float64_is_never_asked_for_it(machine):
    tpu = machine(Accelerator("tpu"))
    assert choose_device([Y], 1000, F32, None) == tpu
    with pytest.warns(UserWarning, match="runs on the CPU.*dtype='float32'"):
        assert choose_device([Y], 1000, F64, None) == CPU
    with pytest.raises(ValueError, match="no float64; pass dtype='float32'"):
        choose_device([Y], 1000, F64, tpu)


def test_options_memory_keys_and_placement_follow_the_default_device(
    machine, monkeypatch
):
    on_a_cpu = keys.program_key(1), memory.capacity(), Placement.of(None, None, True)
    machine(Accelerator("gpu", 80e9))
    assert memory.capacity() == 80e9
    options, run = [], compilation._run_xla
    monkeypatch.setattr(xla, "WHOLE_LOOPS", {})
    monkeypatch.setattr(
        compilation, "_run_xla", lambda x, y: options.append(y) or run(x, y)
    )
    for chosen in CPU, "cpu":
        with jax.default_device(chosen):
            assert current_device() == CPU
            now = keys.program_key(1), memory.capacity(), Placement.of(None, None, True)
            compilation._compile(lambda _, x: x + 1, None, (Y,), "small")
        assert now == on_a_cpu
    assert options == [xla.NO_LIBRARY | xla.SHORT_SUMS] * 2


def test_small_calls_never_meet_the_accelerator(machine):
    machine(Accelerator("gpu"))  # Any use of it would raise.
    fit = jv.fit(jv.ARIMA(1, 0, 0), Y, stderr=None)
    assert {route.hardware for route in fit.routes} == {"cpu"}
    np.testing.assert_allclose(jv.diagnostics.roots(fit.params).ar, 1 / fit.coef[:1])


def test_memory_that_is_not_reported_is_not_infinite(machine, monkeypatch, tmp_path):
    machine(Accelerator("gpu"))
    assert memory.capacity() == 4e9
    monkeypatch.delattr("os.sysconf")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "v2", tmp_path / "v1"])
    assert memory._host_capacity.__wrapped__() == 8e9
    (tmp_path / "v2").write_text("max\n")
    (tmp_path / "v1").write_text("2000000000\n")
    assert memory._host_capacity.__wrapped__() == 2e9


def test_without_a_topology_nothing_is_kept(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "jaxvarma.cache")
    monkeypatch.delattr("jaxlib.xla_client.get_topology_for_devices")
    monkeypatch.setattr(xla, "describe_machine", xla.describe_machine.__wrapped__)
    assert keys.program_key(1) is None
    assert "No program is kept" in caplog.text


@pytest.mark.slow
def test_without_hoisting_lanes_reach_the_same_peak(monkeypatch):
    model = jv.ARIMA(1, 0, 0)
    monkeypatch.setattr(traces, "CAN_HOIST", False)
    fits = jax.jit(lambda ys: jv.fit_batch(model, ys, vectorize=True, max_gaps=0))(
        jnp.stack([Y, -Y])
    )
    np.testing.assert_allclose(fits.loglik, jv.fit(model, Y, stderr=None).loglik)


def test_unstable_parts_of_jax_are_imported_in_one_folder():
    unstable = r"(import|from) (jaxlib|jax\.(_src|extend|experimental|interpreters))"
    files = Path(jv.__file__).parent.rglob("*.py")
    users = {x.parent.name for x in files if re.search(unstable, x.read_text("utf-8"))}
    assert users == {"unstable"}
