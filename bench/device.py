"""Check an accelerator's results against the CPU's, and print both times.

It exits with 1 if they differ. With no accelerator, a CPU runs an accelerator's code,
which checks the results and says nothing of a device's speed.
"""

import argparse
import contextlib
import time

import jax
import numpy as np

import jaxvarma as jv
from jaxvarma._core.lanes import as_accelerator

from . import machine, ours
from .workloads import WORKLOADS

# Rounding decides between two peaks for a few series, so this share may differ.
DIFFERING, TOLERANCE = 0.02, 0.01


def jobs(count, dtype):
    """Each job's name, and a function of `vectorize` that gives numbers to compare."""
    workload = WORKLOADS["arma22"]
    ys, model = np.stack(workload.series(0, count)), ours.model(workload)
    with jax.default_device(jax.devices("cpu")[0]):
        fits = jv.fit_batch(model, ys)
    few = ys[: max(count // 16, 32)]
    return {
        "fit_batch": lambda x: jv.fit_batch(model, ys, dtype=dtype, vectorize=x).loglik,
        "residuals": lambda _: fits.residuals(ys),
        "smooth": lambda _: fits.smooth(ys).shocks,
        "update": lambda _: fits.update(ys[:, :12]).forecast(12).mean,
        "select_batch": lambda x: jv.select_batch(few, dtype=dtype, vectorize=x).aicc,
    }


def timed(job, *arguments):
    """The result, and the seconds of a call after the one that compiles."""
    job(*arguments)
    began = time.perf_counter()
    return job(*arguments), time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.device", description=__doc__)
    parser.add_argument("--count", type=int, default=16384, help="series (16,384)")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument(
        "--jobs", nargs="+", metavar="JOB", help="some of those it prints"
    )
    options = parser.parse_args()
    machine.show(machine.describe())
    device, cpu, failed = jax.devices()[0], jax.devices("cpu")[0], False
    other = "its code, s" if device == cpu else f"{device.platform}, s"
    line = "{:14}{:>10}{:>14}{:>10}".format
    print(line("", "CPU, s", other, "differ"))
    for name, job in jobs(options.count, options.dtype).items():
        if options.jobs and name not in options.jobs:
            continue
        with jax.default_device(cpu):
            expected, on_cpu = timed(job, None)
        with as_accelerator(True) if device == cpu else contextlib.nullcontext():
            found, on_device = timed(job, True)
        share = np.mean(~np.isclose(found, expected, 0, TOLERANCE, equal_nan=True))
        failed |= share > DIFFERING
        print(
            line(name, f"{on_cpu:.3f}", f"{on_device:.3f}", f"{share:.2%}"), flush=True
        )
    raise SystemExit(int(failed))


if __name__ == "__main__":
    main()
