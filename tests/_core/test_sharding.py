"""Public calls on sharded data give what they give on one device.

The number of devices is fixed when JAX starts, so the checks run in a second process.
"""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import warnings

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxvarma as jv
from jaxvarma import ahrabi
from jaxvarma._core.lanes import as_accelerator
from tests import oracle
from tests.methods import METHODS

slow = pytest.mark.slow
BOTH = "a", "b"
AR = jv.Params([0.5], cov=1.5, mean=0.2)
ARMA = jv.Params([0.5], [0.3], cov=1.5, mean=0.2)
ARIMA = jv.Params([0.5], cov=1.5, mean=0.2, differences=(1,))
VARMA = oracle.random_params(np.random.default_rng(0), 1, 1, k=2)
LEVEL = jv.StateSpace(Z=1.0, S=0.7, T=1.0, Q=0.3, diffuse=True)
MOMENTS = ahrabi.CovarianceParams([0.5], covariances=[1.5, 0.4], mean=0.2)


def likelihood(method):
    options = {"max_gaps": 2} if method == "cholesky" else {}
    return jax.value_and_grad(functools.partial(jv.loglik, method=method, **options))


def upper_bound(process, y):
    return jv.forecast(process, y, 2).interval()[1].sum()


def fitted_forecast(_, y):
    return jv.fit(jv.ARIMA(1, 0, 0), y, stderr=None).forecast(2).mean


def draws(process, y):
    key = jax.random.key(0)
    return jv.simulate(key, process, 3), jv.simulation_smoother(key, process, y, 1)


def estimators(_, y):
    params = ahrabi.to_params(ahrabi.yule_walker(y, 0, 1))
    start = ahrabi.from_params(params)
    return ahrabi.one_step(start, y).coef, ahrabi.information(start, 8), params


def conversions(_, y):
    transform = jv.Transform(1, 1)
    params = transform.constrain(y[:4])
    u = transform.unconstrain(params)
    return u, transform.log_jacobian(u), jv.to_state_space(params)


CALLS = {name: (likelihood(name), ARMA) for name in METHODS} | {
    "vector": (likelihood("auto"), VARMA),
    "accelerator": (likelihood("auto"), AR),
    "differenced": (jv.score, ARIMA),
    "system": (jv.score, LEVEL),
    "ahrabi": (ahrabi.score, MOMENTS),
    "forecast": (jax.value_and_grad(upper_bound), ARMA),
    "fit": (fitted_forecast, AR),
    "scoring_step": (jv.scoring_step, AR),
    "newton_step": (jv.newton_step, AR),
    "em_step": (jv.em_step, AR),
    "observation_scores": (jv.observation_scores, AR),
    "estimate_missing": (functools.partial(jv.estimate_missing, max_gaps=1), ARMA),
    "draws": (draws, LEVEL),
    "estimators": (estimators, ARMA),
    "conversions": (conversions, ARMA),
}
# Meshes break a program's types, which lowering checks. These few are also run.
RUN = "accelerator", "system", "forecast", "em_step"


def start_devices():
    import tests.conftest  # noqa: F401

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    warnings.simplefilter("error")


@pytest.fixture(scope="module")
def run():
    """Call a function of this module in the process that has four devices."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, start_devices) as pool:
        yield lambda *call: pool.submit(*call).result()


def series(process):
    row = (2,) if process is VARMA else ()
    return np.random.default_rng(1).normal(size=(8, 12, *row))


def make_mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2, 2), BOTH, axis_types=(kind, kind))


def a_call_works_on_a_mesh(name):
    """One axis is manual and the other explicit, so one program tries both."""
    function, process = CALLS[name]
    ys, function = series(process), jax.vmap(function)
    batch = jax.tree.map(lambda x: np.stack([x] * len(ys)), process), ys
    specs = {"in_specs": P("a"), "out_specs": P("a"), "axis_names": {"a"}}
    with jax.set_mesh(make_mesh()), as_accelerator(name == "accelerator"):
        sharded = jax.device_put(batch, P(BOTH))
        program = jax.jit(jax.shard_map(function, **specs)).lower(*sharded)
    assert {x.shape[0] for x in jax.tree.leaves(program.out_info)} == {len(ys)}
    if name in RUN:
        expected = jax.jit(function)(*batch)
        oracle.assert_close(program.compile()(*sharded), expected, 1e-10)


def a_shared_process_is_trained(kind, manual, set_mesh):
    mesh, ys, logliks = make_mesh(kind), series(ARMA), jax.vmap(jv.loglik, (None, 0))
    if manual:
        specs = {"in_specs": (P(), P(BOTH)), "out_specs": P(BOTH)}
        logliks = jax.shard_map(logliks, mesh=mesh, **specs)

    def total(process, ys):
        values = logliks(process, ys)
        return values.sum(), values

    split = NamedSharding(mesh, P(BOTH))
    arguments = ARMA, jax.device_put(ys, split)
    with jax.set_mesh(mesh) if set_mesh else contextlib.nullcontext():
        program = jax.jit(jax.grad(total, has_aux=True)).lower(*arguments).compile()
        slope, values = program(*arguments)
    # Each device keeps to its own series.
    assert "all-gather" not in program.as_text()
    assert values.sharding.is_equivalent_to(split, 1)
    np.testing.assert_allclose(values, [oracle.dense_loglik(ARMA, y) for y in ys])
    oracle.assert_close(slope, dense_slope(ys), 1e-7)


def dense_slope(ys):
    return oracle.finite_differences(
        lambda process: sum(oracle.dense_loglik(process, y) for y in ys), ARMA
    )


def a_gradient_inside_shard_map_is_summed_once():
    def total(process, ys):
        return jax.lax.psum(jax.vmap(jv.loglik, (None, 0))(process, ys).sum(), BOTH)

    ys = series(ARMA)
    gradient = jax.shard_map(jax.grad(total), in_specs=(P(), P(BOTH)), out_specs=P())
    with jax.set_mesh(make_mesh()):
        slope = jax.jit(gradient)(ARMA, jax.device_put(ys, P(BOTH)))
    oracle.assert_close(slope, dense_slope(ys), 1e-7)


def eager_calls_are_dense():
    mesh, ys, logliks = make_mesh(), series(ARMA), jax.vmap(jv.loglik, (None, 0))
    ys[0, 3] = np.nan
    expected = [oracle.dense_loglik(ARMA, y) for y in ys]
    batch, in_time = jax.device_put((ys, ys[0]), NamedSharding(mesh, P(BOTH)))
    for context in contextlib.nullcontext, lambda: jax.set_mesh(mesh):
        with context():
            np.testing.assert_allclose(logliks(ARMA, batch), expected)
            np.testing.assert_allclose(jv.loglik(ARMA, in_time), expected[0])
            np.testing.assert_allclose(jv.loglik(ARMA, ys[0]), expected[0])
    specs = {"in_specs": (P(), P(BOTH)), "out_specs": P(BOTH)}
    per_device = jax.shard_map(logliks, mesh=mesh, **specs)
    np.testing.assert_allclose(per_device(ARMA, batch), expected)


@pytest.mark.parametrize(
    ("kind", "manual", "set_mesh"),
    [
        (AxisType.Explicit, False, False),
        (AxisType.Explicit, True, False),
        pytest.param(AxisType.Explicit, False, True, marks=slow),
        pytest.param(AxisType.Auto, False, True, marks=slow),
    ],
)
@pytest.mark.costly
def test_training_on_sharded_series(run, kind, manual, set_mesh):
    run(a_shared_process_is_trained, kind, manual, set_mesh)


@slow
@pytest.mark.parametrize(
    "check", [eager_calls_are_dense, a_gradient_inside_shard_map_is_summed_once]
)
def test_other_ways_to_use_a_mesh(run, check):
    run(check)


@slow
@pytest.mark.parametrize("name", CALLS)
def test_every_call(run, name):
    run(a_call_works_on_a_mesh, name)
