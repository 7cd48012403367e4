"""Time `fit_batch` in a pool of lanes and in a loop, on the device that JAX finds.

On a GPU, where the pool is the default: python -m bench.routes --copies 100 --no-loop
"""

from . import machine

if __name__ == "__main__":
    machine.pin()

import argparse
import functools
import time

import jax
import numpy as np

import jaxvarma as jv
from jaxvarma._core.lanes import Lanes, as_accelerator
from jaxvarma.fitting.optimizers import default_max_steps
from jaxvarma.fitting.plan import Plan
from jaxvarma.fitting.solve import Task, estimate_many
from jaxvarma.likelihood.registry import Method

from . import ours
from .workloads import WORKLOADS


def measure(model, ys, vectorize, wide=False):
    """The fits, and the seconds of the first call and of a later one."""
    function = functools.partial(jv.fit_batch, model, vectorize=vectorize)
    # Only under `jit` is a program found again by how it was traced.
    function = jax.jit(function) if wide else function

    def fit():
        with as_accelerator(wide):
            return jax.block_until_ready(function(ys))

    start = time.perf_counter()
    fits = fit()
    return fits, time.perf_counter() - start, machine.best_seconds(fit, 3)


def lane_use(workload, ys, lanes):
    """The estimates from a pool, and its counts of useful steps and of all steps."""
    layout = ours.model(workload).bind(ys.shape[2:], 0)
    plan = Plan(layout, Method(max_gaps=0), "auto", None, None)
    limit = default_max_steps("auto")
    rows, steps = (np.full(len(ys), x, np.int32) for x in (workload.n, limit))
    tasks = Task(ys, np.zeros((*ys.shape[:2], 0)), rows, None, steps)
    return jax.jit(lambda tasks: estimate_many(plan, tasks, Lanes(lanes)))(tasks)


def show_lane_use(seed, count=4096, widths=(16, 64)):
    print(f"{count} series" + "".join(f"{x:>8} lanes" for x in widths))
    for name in "arma11", "arma22", "varma11-k2":
        ys = np.stack(WORKLOADS[name].series(seed, count))
        counts = (lane_use(WORKLOADS[name], ys, lanes)[1] for lanes in widths)
        shares = (int(useful) / int(total) for useful, total in counts)
        print(f"{name:11}" + "".join(f"{x:14.0%}" for x in shares), flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.routes", description=__doc__)
    add = parser.add_argument
    add("--workloads", nargs="+", choices=WORKLOADS, default=["arma22", "varma11-k2"])
    add("--seed", type=int, default=1)
    add("--n", type=int, help="another length for the simulated series")
    add("--copies", type=int, default=1, help="repeat the series to fill a device")
    add("--float32", action="store_true", help="simulated series only")
    add("--no-loop", action="store_true", help="time the pool alone")
    add("--as-accelerator", action="store_true", help="run a GPU's code on a CPU")
    add("--use", action="store_true", help="count the lanes' useful steps instead")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    machine.show(machine.describe())
    if options.use:
        return show_lane_use(options.seed)
    line = "{:16}{:>8}{:>11}{:>9}{:>9}{:>13}{:>11}".format
    print(line("", "series", "first s", "pool ms", "loop ms", "pool / loop", "differ"))
    for name in options.workloads:
        workload = WORKLOADS[name]._replace(n=options.n or WORKLOADS[name].n)
        model, ys = ours.model(workload), workload.series(options.seed) * options.copies
        if not workload.m3:
            ys = (
                jax.numpy.asarray(np.stack(ys), "float32")
                if options.float32
                else np.stack(ys)
            )
        fits, first, pool = measure(model, ys, True, options.as_accelerator)
        rest = "-", "-", "-"
        if not options.no_loop:
            others, _, loop = measure(model, ys, False)
            differ = np.sum(~(np.abs(fits.loglik - others.loglik) < 0.01))
            rest = f"{1e3 * loop / len(ys):.3f}", f"{pool / loop:.2f}", differ
        print(
            line(name, len(ys), f"{first:.1f}", f"{1e3 * pool / len(ys):.3f}", *rest),
            flush=True,
        )


if __name__ == "__main__":
    main()
