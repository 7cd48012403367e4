"""What a fit would do on an H100: launches, bytes and waits. Needs no GPU.

A step is one evaluation of the likelihood and its score in every lane of a pool, with
the optimiser's update. `bench/hlo.py` says what to install.
"""

import os

if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"  # The plugin then looks for no driver.

import argparse
import itertools
import re

import jax
import numpy as np

import jaxvarma as jv
from jaxvarma._core.lanes import Lanes
from jaxvarma._core.unstable.traces import hoist
from jaxvarma.fitting.plan import Plan
from jaxvarma.fitting.solve import Task, make_search
from jaxvarma.likelihood.registry import Method
from jaxvarma.optimize.machine import select
from jaxvarma.optimize.pool import ROUND
from jaxvarma.runtime import sizing
from jaxvarma.runtime.devices import Placement

from . import hlo

MODELS = {
    "arma22": (jv.ARIMA(2, 0, 2), ()),
    "airline": (jv.ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12)), ()),
    "varma11-k2": (jv.VARMA(1, 1), (2,)),
    "varma11-k4": (jv.VARMA(1, 1), (4,)),
}
LANES = 4096


def plan_for(name, gaps=False):
    model, row = MODELS[name]
    return Plan(model.bind(row, 0), Method().narrowed(int(gaps)), "auto", None, None)


def step(name, n, dtype, gaps=False):
    """The cost of a step, compiled without the rest of the fit, which is quicker."""
    plan, hoisted = plan_for(name, gaps), []

    def prepare(task):
        search, _ = make_search(plan, task)
        data, progress = [], search.first()
        state = search.begin(progress)
        hoisted.append(hoist(search.step, progress, state)[0].into(data))
        return data, progress, state

    @jax.vmap
    def advance(data, progress, state):
        return select(state.running, hoisted[0](data, progress, state), state)

    def play(data, progress, state):
        with jax.named_scope("steps"):
            return jax.lax.fori_loop(
                0,
                ROUND,
                lambda _, state: advance(data, progress, state),
                state,
            )

    y = jax.ShapeDtypeStruct((LANES, n, *plan.layout.row), dtype)
    exog = jax.ShapeDtypeStruct((LANES, n, 0), dtype)
    count = jax.ShapeDtypeStruct((LANES,), np.int32)
    with jax.enable_x64(dtype == "float64"):
        shapes = jax.eval_shape(
            Lanes(LANES).map(prepare), Task(y, exog, count, None, count)
        )
        return steps_of(hlo.compile_for_gpu(play, *shapes))[0]


def steps_of(compiled):
    """The cost of a step in each pool of a program."""
    blocks = hlo.read(compiled).blocks()
    # Under vmap, a scope's name is put in brackets.
    return [x.cost() for x in blocks if re.search(r"steps\)*/while$", x.name)]


def whole_fit(name, n, dtype, gaps=False, stderr=None):
    """`fit_batch` itself, the bytes that XLA allocates for it, and those planned."""
    (model, row), plan = MODELS[name], plan_for(name, gaps)
    mesh = jax.sharding.Mesh(np.array([hlo.device()]), ("series",))
    options = {"max_gaps": plan.method.max_gaps, "stderr": stderr, "mesh": mesh}
    ys = jax.ShapeDtypeStruct((4 * LANES, n, *row), dtype)
    with jax.enable_x64(dtype == "float64"):
        compiled = hlo.compile_for_gpu(
            lambda ys: jv.fit_batch(model, ys, **options), ys
        )
    plan = Plan(plan.layout, plan.method, "auto", None, stderr)
    shape = sizing.chunk_shape(
        plan, Placement(mesh, "accelerator"), n, ys.dtype, len(ys)
    )
    shape = shape._replace(slots=min(shape.slots, len(ys)))
    memory = compiled.memory_analysis()
    parts = "argument", "temp", "output"
    allocated = sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)
    return compiled, allocated, sizing.planned_bytes(plan, n, ys.dtype, shape)


def mapped(name, n, dtype, method="auto"):
    """The cost of `vmap(value_and_grad(loglik))`, without its branches and with."""
    layout = plan_for(name).layout
    function = jax.value_and_grad(lambda process, y: jv.loglik(process, y, method))
    coef = jax.ShapeDtypeStruct((LANES, len(layout.names)), dtype)
    with jax.enable_x64(dtype == "float64"):
        processes = jax.eval_shape(jax.vmap(layout.process), coef)
        ys = jax.ShapeDtypeStruct((LANES, n, *layout.row), dtype)
        program = hlo.read(hlo.compile_for_gpu(jax.vmap(function), processes, ys))
    usual = [block for block in program.inner if block.name != "conditional"]
    return program._replace(inner=usual).cost(), program.cost()


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.launches", description=__doc__
    )
    add = parser.add_argument
    add(
        "--models",
        nargs="+",
        choices=MODELS,
        default=["arma22", "airline", "varma11-k4"],
    )
    add("--n", nargs="+", type=int, default=[256, 1024])
    add("--dtypes", nargs="+", choices=["float64", "float32"], default=["float64"])
    add("--gaps", action="store_true", help="for series with gaps")
    add(
        "--whole", action="store_true", help="compile all of fit_batch; adds its memory"
    )
    add("--stderr", help="with --whole: the kind of standard errors")
    add("--vmap", metavar="METHOD", help="count a caller's vmap of loglik instead")
    options = parser.parse_args()
    if hlo.plugin() is None:
        raise SystemExit(hlo.__doc__)
    print(f"{hlo.DEVICE}, {LANES} lanes, JAX {jax.__version__}")
    line = "{:12}{:>6}{:>9}{:>10}{:>10}{:>7}  {}".format
    print(line("model", "n", "dtype", "launches", "MB", "waits", ""))
    for case in itertools.product(options.models, options.n, options.dtypes):
        if options.vmap:
            cost, worst = mapped(*case, options.vmap)
            note = f"{worst.launches} launches if some series needs the filter"
        elif options.whole:
            compiled, allocated, planned = whole_fit(
                *case, options.gaps, options.stderr
            )
            cost = steps_of(compiled)[0]
            note = f"allocates {allocated / 1e6:.0f} MB of {planned / 1e6:.0f} planned"
        else:
            cost, note = step(*case, options.gaps), ""
        figures = cost.launches, round(cost.bytes / 1e6), cost.waits
        print(line(*case, *figures, note), flush=True)


if __name__ == "__main__":
    main()
