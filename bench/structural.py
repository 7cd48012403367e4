"""A batch of monthly structural fits beside statsmodels and R, on one core."""

from . import machine

if __name__ == "__main__":
    machine.pin()  # NumPy and JAX size their thread pools when they are imported.

import argparse
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np

import jaxvarma as jv

from .workloads import WORKLOADS

MODEL = jv.Structural("linear", 12)
# statsmodels counts log(2π) / 2 for each of the 13 diffuse states.
SHIFT = 13 * np.log(2 * np.pi) / 2


def by_statsmodels(ys):
    """Seconds for each series, and the log-likelihoods."""
    from statsmodels.tsa.api import UnobservedComponents

    options = {"seasonal": 12, "use_exact_diffuse": True}
    with warnings.catch_warnings(record=True):
        start = time.perf_counter()
        models = (UnobservedComponents(y, "lltrend", **options) for y in ys)
        logliks = [model.fit(disp=False, cov_type="none").llf for model in models]
    return (time.perf_counter() - start) / len(ys), np.array(logliks) + SHIFT


def by_r(ys):
    """The same for `StructTS`, whose estimates get the exact diffuse likelihood."""
    text = "".join(" ".join(map(repr, y.tolist())) + "\n" for y in ys)
    command = "Rscript", Path(__file__).with_name("structts.R")
    output = subprocess.check_output(
        command, input=text.replace("nan", "NA"), text=True
    )
    seconds, *rows = output.splitlines()
    names, logliks = ("level", "slope", "seasonal", "irregular"), []
    for y, row in zip(ys, rows, strict=True):
        coef = dict(zip(names, np.array(row.split(), float), strict=True))
        y = np.pad(y, (0, max(map(len, ys)) - len(y)), constant_values=np.nan)
        failed = np.isnan(coef["level"])
        logliks.append(-np.inf if failed else jv.loglik(MODEL.process(coef), y))
    return float(seconds) / len(ys), np.array(logliks)


def main():
    parser = argparse.ArgumentParser("python -m bench.structural", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=200, help="series of M3")
    parser.add_argument("--peer-count", type=int, default=25, help="for the peers")
    options = parser.parse_args()
    complete = WORKLOADS["m3-airline"].series(options.seed, options.count)
    rng = np.random.default_rng(options.seed)
    holed = [np.where(rng.uniform(size=len(y)) < 0.05, np.nan, y) for y in complete]
    peers = {"statsmodels": by_statsmodels}
    peers |= {"StructTS": by_r} if shutil.which("Rscript") else {}
    print(
        "data         ms  peer              ms  ratio  below it by 0.01  not converged"
    )
    for name, ys in ("complete", complete), ("gaps", holed):
        fits = jv.fit_batch(MODEL, ys)
        ours = machine.best_seconds(lambda: jv.fit_batch(MODEL, ys), 2) / len(ys)  # noqa: B023
        for peer, run in peers.items():
            theirs, logliks = run(ys[: options.peer_count])
            below = np.sum(fits.loglik[: len(logliks)] < logliks - 0.01)
            times = (
                f"{1e3 * ours:7.2f}  {peer:12}{1e3 * theirs:8.1f}{theirs / ours:7.1f}"
            )
            print(f"{name:8}{times}{below:18}{np.sum(~fits.converged):15}")


if __name__ == "__main__":
    main()
