"""Meshes and processes. Each case runs this file as a script, to choose its devices."""

import contextlib
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxvarma as jv
from jaxvarma.fitting.plan import Plan
from jaxvarma.likelihood.registry import Method
from jaxvarma.runtime.devices import Placement

MODEL = jv.ARIMA(1, 0, 0)


def series(seed, lengths):
    rng = np.random.default_rng(seed)
    return [np.convolve(rng.normal(size=n + 1), [1, 0.5], "valid") for n in lengths]


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual.status, expected.status)
    np.testing.assert_allclose(actual.loglik, expected.loglik, rtol=1e-10)
    for a, b in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


def maps_over_four_devices():
    def total(x):
        return jax.lax.fori_loop(0, 3, lambda _, sum: sum + x.sum(), 0.0)

    for kind, count in (
        (AxisType.Auto, 7),
        (AxisType.Explicit, 6),
        (AxisType.Explicit, 8),
    ):
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
        x = np.arange(3.0 * count).reshape(count, 3)
        spec = PartitionSpec(None if count % 2 else "a")
        placed = jax.device_put(x, NamedSharding(mesh, spec))

        def mapped(x, placement=Placement(mesh)):  # noqa: B008
            return placement.run_all(jax.vmap(total), x, 1)

        with jax.set_mesh(mesh):
            result = jax.jit(mapped)(placed)
            gradient = jax.jit(jax.grad(lambda x: mapped(x).sum()))(placed)
        np.testing.assert_allclose(result, 3 * x.sum(1))
        np.testing.assert_allclose(gradient, 3)
    assert [len(shard.data) for shard in result.addressable_shards] == [2] * 4


def fits_on_four_devices():
    mesh, ys = jax.make_mesh((2, 2), ("a", "b")), np.stack(series(0, [50] * 1031))
    ys[2], ys[5, 9] = np.nan, np.nan
    expected = jv.fit_batch(MODEL, ys, stderr="observed")
    for count in 1, 7, 1031:
        with jax.set_mesh(mesh) if count == 7 else contextlib.nullcontext():
            fits = jv.fit_batch(MODEL, ys[:count], stderr="observed", mesh=mesh)
        assert_same(fits, expected[:count])
    fits = jv.fit_batch(MODEL, ys[:5], mesh=mesh, vectorize=True)
    assert_same(fits, jv.fit_batch(MODEL, ys[:5]))


def two_devices_give_the_results_of_one():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("series",))
    ys = np.stack(series(0, [53] * 6))
    past, new, split = (
        ys[:, :50],
        ys[:, 50:],
        NamedSharding(mesh, PartitionSpec("series")),
    )
    one = jv.select_batch(past, max_p=1, max_q=1)
    two = jv.select_batch(past, max_p=1, max_q=1, mesh=mesh, vectorize=True)
    assert two.models == one.models
    expected = one.update(new).forecast(3).mean
    np.testing.assert_allclose(two.update(new).forecast(3).mean, expected, atol=1e-4)
    fits = jv.fit_batch(MODEL, past)
    later = jax.device_put(fits, split).update(jax.device_put(new, split))
    forecast = later.forecast(3).mean
    assert forecast.devices() == set(mesh.local_devices)
    np.testing.assert_allclose(forecast, fits.update(new).forecast(3).mean)


def traced_fits_on_four_devices():
    mesh, ys = jax.make_mesh((2, 2), ("a", "b")), np.stack(series(0, [50] * 5))
    fits = jax.jit(lambda ys: jv.fit_batch(MODEL, ys, mesh=mesh))(ys)
    assert_same(fits, jv.fit_batch(MODEL, ys))


def placed_data_stay_where_they_are():
    mesh, ys = jax.make_mesh((2, 2), ("a", "b")), np.stack(series(0, [50] * 8))
    expected, last = jv.fit_batch(MODEL, ys), jax.devices()[-1]
    fits = jv.fit_batch(MODEL, jax.device_put(ys, last))
    assert fits.coef.devices() == {last}
    assert_same(fits, expected)
    split = jax.device_put(ys, NamedSharding(mesh, PartitionSpec(("a", "b"))))
    fits = jv.fit_batch(MODEL, split)
    for given, found in zip(
        split.addressable_shards, fits.coef.addressable_shards, strict=True
    ):
        assert (given.device, given.index[0]) == (found.device, found.index[0])
    assert_same(fits, expected)


def fits_in_one_of_two_processes(address, rank):
    # A fit needs no collectives, whose transport would listen beyond the loopback.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("series",))
    assert (mesh.size, len(mesh.local_devices)) == (8, 4)
    ys = series(int(rank), [[30, 64, 41], [100] * 9][int(rank)])
    fits = jv.fit_batch(MODEL, ys, mesh=mesh)
    assert list(fits.nobs) == list(map(len, ys))
    assert_same(fits, jv.fit_batch(MODEL, ys))
    spread = jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("series")), np.zeros((4, 9))
    )
    with pytest.raises(ValueError, match="each process its own series"):
        jv.fit_batch(MODEL, spread, mesh=mesh)
    jax.distributed.shutdown()


def run(case, *argument_lists):
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    environment |= {"JAX_ENABLE_X64": "1"}
    with contextlib.ExitStack() as stack:
        children = []
        for arguments in argument_lists:
            command = [sys.executable, "-P", __file__, case.__name__, *arguments]
            children.append(
                stack.enter_context(subprocess.Popen(command, env=environment))
            )
            stack.callback(children[-1].kill)
        assert [child.wait(1200) for child in children] == [0] * len(children)


def test_a_cpu_takes_lanes_for_many_series_of_one_variable(monkeypatch):
    mesh, free = jax.make_mesh((1, 1), ("a", "b")), Placement.of(None, None, True)
    monkeypatch.setattr(
        "jaxvarma.runtime.devices.vector_width", lambda dtype: 32 // dtype.itemsize
    )

    def hardware(model, count=1000, row=(), dtype=np.float64):
        plan = Plan(model.bind(row, 0), Method())
        return free.for_batch(plan, count, np.dtype(dtype)).hardware

    small, larger = jv.ARIMA(1, 0, 1), jv.ARIMA(2, 0, 1)
    assert hardware(larger) == hardware(small, dtype=np.float32) == "cpu lanes"
    assert hardware(larger, 3) == hardware(small) == "cpu"
    assert hardware(jv.VARMA(1, 1), row=(2,)) == "cpu"
    assert Placement.of(None, None, concrete=False) == (None, "cpu")
    assert Placement.of(None, True, concrete=False) == (None, "accelerator")
    assert Placement.of(mesh, None, concrete=False) == (mesh, "cpu")
    assert Placement.of(mesh, None, concrete=True).mesh.axis_names == ("series",)


def test_a_map_over_four_devices_takes_any_count():
    run(maps_over_four_devices, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        fits_on_four_devices,
        traced_fits_on_four_devices,
        placed_data_stay_where_they_are,
        two_devices_give_the_results_of_one,
    ],
)
@pytest.mark.every_part
def test_four_devices_give_the_fits_of_one(case):
    run(case, [])


@pytest.mark.slow
def test_two_processes_each_get_the_fits_of_their_own_series():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run(fits_in_one_of_two_processes, [address, "0"], [address, "1"])


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
