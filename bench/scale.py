"""Time and memory as problems grow, the gain from a second core, and float32.

Every measurement has a process to itself. Memory is the peak of its anonymous pages,
the interpreter and the compiler included, and mapped files not.
"""

import argparse
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxvarma as jv

from . import dense, machine, ours
from .workloads import WORKLOADS, varma

FLOAT32_TOLERANCE = 0.05
BLOCK = 10_000  # Series simulated at a time, and fitted beforehand in order to compile.


def timed(function, *args, **options):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **options))
    return result, time.perf_counter() - start


def arma11(rng, count, n):
    """Series like those of the arma11 workload, simulated side by side."""
    ar, ma = rng.uniform(-0.8, 0.8, (2, count))
    y = rng.normal(size=(n, count))
    state = rng.normal(size=count) * (ar + ma) / np.sqrt(1 - ar**2)
    for row in y:  # It holds the shocks, and then the observations.
        following = ar * state + (ar + ma) * row
        row += state
        state = following
    return (y + rng.normal(size=count)).T


def fit_mapped(file, count):
    ys, model = np.load(file, mmap_mode="r")[:count], jv.ARIMA(1, 0, 1)
    jv.fit_batch(model, ys[:BLOCK])
    fits, seconds = timed(jv.fit_batch, model, ys)
    size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(fits))
    return seconds, size, int(np.sum(~fits.converged))


def fit_copies(seed, count):
    """Simulating so many would take longer than fitting them."""
    ys = np.resize(WORKLOADS["arma22"].series(seed, BLOCK), (count, 200))
    fits, seconds = timed(jv.fit_batch, jv.ARIMA(2, 0, 2), ys)
    return seconds, int(np.sum(~fits.converged))


def fit_twice(model_name, orders, y, options):
    model = getattr(jv, model_name)(*orders)
    _, first = timed(jv.fit, model, y, **options)
    fit, second = timed(jv.fit, model, y, **options)
    return first, second, bool(fit.converged)


def float32_share(workload, seed, count):
    ys = workload.series(seed, count)
    wide, narrow = (
        jv.fit_batch(ours.model(workload), batch)
        for batch in (np.stack(ys), jnp.asarray(np.stack(ys), jnp.float32))
    )
    target, reached = (dense.logliks(ours.estimates(f), ys) for f in (wide, narrow))
    within = np.abs(reached - target) <= FLOAT32_TOLERANCE
    below = reached < target - FLOAT32_TOLERANCE
    return len(ys), within.mean(), below.mean(), int(np.sum(~narrow.converged))


def series(options):
    """ARMA(1,1) series of length 200 from a memory-mapped array, on one core."""
    print("   series   seconds  µs/series   peak MB  results MB  the rest MB  failed")
    rng, total = np.random.default_rng(options.seed), max(options.sizes)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "series.npy")
        ys = np.lib.format.open_memmap(file, "w+", np.float64, (total, 200))
        for start in range(0, total, BLOCK):
            ys[start : start + BLOCK] = arma11(rng, min(BLOCK, total - start), 200)
        ys.flush()
        del ys
        for count in options.sizes:
            result, peak = machine.fresh_with_memory(fit_mapped, file, count)
            seconds, size, failed = result
            print(
                f"{count:9,}{seconds:10.2f}{1e6 * seconds / count:11.1f}"
                f"{peak / 1e6:10.0f}{size / 1e6:12.0f}{(peak - size) / 1e6:13.0f}"
                f"{failed:8}"
            )


def length(options):
    """One ARMA(1,1) series by `fit`, standard errors included, on one core."""
    print("        n  first call s  compiled s  µs/value   peak MB  converged")
    for n in options.sizes:
        # The same seed gives every length the same coefficients.
        (y,) = WORKLOADS["arma11"]._replace(n=n).series(options.seed, 1)
        result, peak = machine.fresh_with_memory(fit_twice, "ARIMA", (1, 0, 1), y, {})
        first, second, converged = result
        print(
            f"{n:9,}{first:14.2f}{second:12.3f}{1e6 * second / n:10.2f}"
            f"{peak / 1e6:10.0f}{converged!s:>11}"
        )


def var(options):
    """A long vector autoregression by `fit`, on one core."""
    p, k, n = options.var
    _, y = varma(np.random.default_rng(options.seed), p, 0, k, n)
    print(f"VAR({p}), k = {k}, n = {n:,}")
    print("stderr     first call s  compiled s   peak MB  converged")
    for stderr in None, "observed":
        args = "VARMA", (p, 0), y, {"stderr": stderr}
        (first, second, converged), peak = machine.fresh_with_memory(fit_twice, *args)
        print(
            f"{stderr!s:9}{first:14.2f}{second:12.3f}"
            f"{peak / 1e6:10.0f}{converged!s:>11}"
        )


def cores(options):
    """`fit_batch` on two cores against one."""
    if machine.available_cores() < 2:
        print("Only one core is available.")
        return
    print("workload       series  µs/series: one core  two cores   gain")
    for name in "arma22", "varma11-k2":
        workload = WORKLOADS[name]
        ys = workload.series(options.seed, options.count or 10 * workload.count)
        runs = (machine.fresh(ours.run, workload, ys, cores=c) for c in (1, 2))
        one, two = (1e6 * run.each[len(ys)] for run in runs)
        print(f"{name:12}{len(ys):9,}{one:21.1f}{two:11.1f}{one / two:7.2f}")


def million(options):
    """ARMA(2,2) series in memory on two cores, from an empty cache."""
    print("   series   seconds  failed")
    count = options.count or 10**6
    seconds, failed = machine.fresh(fit_copies, options.seed, count, cores=2)
    print(f"{count:9,}{seconds:10.1f}{failed:8}")


def float32(options):
    """Fits of float32 JAX arrays against float64 fits, both rescored in float64."""
    print(f"workload       series  within {FLOAT32_TOLERANCE}  further below  failed")
    for name in "arma11", "arma22", "varma11-k2":
        args = WORKLOADS[name], options.seed, options.count
        count, within, below, failed = machine.fresh(float32_share, *args)
        print(f"{name:12}{count:9,}{within:13.1%}{below:15.1%}{failed:8}")


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.scale", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    sizes = [10**4, 10**5, 10**6]
    add("--sizes", type=int, nargs="+", default=sizes, help="for series and length")
    add("--var", type=int, nargs=3, default=[12, 10, 5000], metavar=("P", "K", "N"))
    add("--count", type=int, help="series per workload, for the last three parts")
    machine.run_parts(parser, [series, length, var, cores, million, float32])


if __name__ == "__main__":
    main()
