"""How long someone with a small job waits, from an empty cache and from a full one."""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxvarma as jv

from . import machine, ours, peers
from .workloads import WORKLOADS

COMMAND = ["fit", "jaxvarma/datasets/macro.csv", "--order", "1,1,1"]
# Each tool's whole script for the ARMA(2,2) series in a file.
_LOAD = "import sys, warnings, numpy as np\nys = np.load(sys.argv[1], mmap_mode='r')\n"
OURS = """
import jaxvarma as jv
model = jv.ARIMA(2, 0, 2)
jv.fit_batch(model, ys) if len(ys) > 1 else jv.fit(model, np.array(ys[0]))
"""
PEERS = {
    "R": """
values <- readBin(commandArgs(TRUE)[1], "double", 1e9)
fit <- function(y) try(suppressWarnings(arima(y, c(2, 0, 2))), silent = TRUE)
fits <- apply(matrix(values, as.integer(commandArgs(TRUE)[2])), 2, fit)
""",
    "rustima": """
import rustima
for y in np.array(ys):
    rustima.sarimax_fit(y, (2, 0, 2), (0, 0, 0, 0), trend="c", concentrate_scale=True)
""",
    "statsmodels": """
from statsmodels.tsa.arima.model import ARIMA
warnings.simplefilter("ignore")
for y in np.array(ys):
    try:
        ARIMA(y, order=(2, 0, 2)).fit()
    except np.linalg.LinAlgError:
        pass
""",
}
FIRST_FIT = "import jaxvarma as jv\njv.fit(jv.{}, np.array(ys))"
# Prints how long after Ctrl-C, pressed two seconds into a call, that call returns.
INTERRUPT = """
import os, signal, subprocess, time, jaxvarma as jv
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(name, model):
    subprocess.Popen(["sh", "-c", f"sleep 2; kill -INT {os.getpid()}"])
    start = time.perf_counter()
    try:
        while True:
            jv.fit(model, ys, starts=500, stderr=None)
    except KeyboardInterrupt:
        print(f"{name:22}{time.perf_counter() - start - 2:7.2f}")
ys, model = np.array(ys), jv.ARIMA(2, 0, 2)
interrupt("while compiling", model)
jv.fit(model, ys, starts=500, stderr=None, max_steps=0)
interrupt("while fitting", model)
print(time.time())
"""
FAMILIES = """
import time
import jaxvarma as jv
def timed(name, *jobs):
    start = time.perf_counter()
    for model, y in jobs:
        jv.fit(model, np.array(y))
    print(f"{name:28}{time.perf_counter() - start:7.2f}")
ys = np.array(ys)
timed("first ARIMA", (jv.ARIMA(1, 1, 1), ys[:, 0]))
timed("first Structural", (jv.Structural("linear", 12), ys[:120, 0]))
timed("first VECM", (jv.VECM(1, 1), ys))
timed(
    "five other specifications",
    (jv.Structural("level", 4), ys[:, 0]),
    (jv.Structural("damped", cycle=True), ys[:, 1]),
    (jv.VECM(2, 1, "restricted constant"), ys[:150]),
    (jv.VECM(1, 1, fixed={"alpha[0,0]": 0}), ys),
    (jv.VARX(3), ys),
)
"""
# A larger job repeats this many distinct series, which take a while to draw.
_DISTINCT = 1000


def run_process(command, cache="off", folder=machine.ROOT):
    """The wall time and the output of a whole process, with this cache."""
    env = os.environ | {"JAXVARMA_CACHE": str(cache), "PYTHONPATH": str(folder)}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    output = subprocess.check_output(command, env=env, cwd=folder, text=True)
    return time.perf_counter() - start, output


def run_script(script, data, cache="off", folder=machine.ROOT):
    """`run_process` for a Python script that finds the data in `ys`."""
    with tempfile.TemporaryDirectory() as temporary:
        np.save(file := Path(temporary, "ys.npy"), data)
        command = [sys.executable, "-c", _LOAD + script, file]
        return run_process(command, cache, folder)


def look(options):
    """CPU seconds of a first look at a data set, imports included."""

    def steps(cache, *tool):
        command = [sys.executable, "-m", "bench.first_look", *tool]
        return json.loads(run_process(command, cache)[1])

    def best(*arguments):
        runs = (steps(*arguments) for _ in range(options.repeats))
        return min(runs, key=lambda run: run["total"])

    with tempfile.TemporaryDirectory() as cache:
        columns = {"empty cache": steps(cache), "second run": best(cache)}
    if peers.version("statsmodels"):
        columns["statsmodels"] = best("off", "statsmodels")
    print(" " * 26 + "".join(f"{name:>13}" for name in columns))
    for step in columns["empty cache"]:
        print(f"{step:26}" + "".join(f"{x[step]:13.2f}" for x in columns.values()))
    if peer := columns.get("statsmodels"):
        ratios = (x["total"] / peer["total"] for x in columns.values())
        print(f"{'over statsmodels':26}" + "".join(f"{x:13.2f}" for x in ratios))


def cold(options):
    """Seconds to a first `fit` in a new process with an empty cache."""
    folders = {"this": machine.ROOT, "baseline": options.baseline}
    for name, model in [("arma22", "ARIMA(2, 0, 2)"), ("varma11-k4", "VARMA(1, 1)")]:
        (y,) = WORKLOADS[name].series(options.seed, 1)
        for label, folder in folders.items():
            if folder:
                with tempfile.TemporaryDirectory() as cache:
                    seconds, _ = run_script(FIRST_FIT.format(model), y, cache, folder)
                print(f"{name:14}{label:10}{seconds:7.2f}")


def families(options):
    """Seconds for other specifications, after a first fit of each family."""
    (y,) = WORKLOADS["varma11-k2"].series(options.seed, 1)
    print(run_script(FAMILIES, y.cumsum(0))[1], end="")


def command(options):
    """Seconds for the command on the bundled data, from an empty cache and again."""
    line = [sys.executable, "-m", "jaxvarma", *COMMAND]
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (
            run_process(line, cache)[0] for _ in range(1 + options.repeats)
        )
    print("jaxvarma", *COMMAND)
    print(f"first run {first:7.2f}\nrepeated  {min(later):7.2f}")


def interrupt(options):
    """Seconds from Ctrl-C to the return of a long single fit, and then to the exit."""
    y = np.random.default_rng(options.seed).normal(size=20_000)
    *lines, last = run_script(INTERRUPT, y)[1].splitlines()
    print(*lines, f"{'exit':22}{time.time() - float(last):7.2f}", sep="\n")


def fit_one_by_one(workload, ys, repeats, cache):
    """Seconds for jaxvarma and for R (NaN if absent). Both compute standard errors."""
    os.environ["JAXVARMA_CACHE"] = cache
    model, mine, r = ours.model(workload), [], [np.nan]
    jv.fit(model, ys[0])
    # The two take turns, so that a drift in the machine's speed meets both.
    for _ in range(repeats):
        mine.append(machine.best_seconds(lambda: [jv.fit(model, y) for y in ys], 1))
        if peers.version("R"):
            r.append(peers.run("R", workload, ys).seconds)
    return min(mine), min(r[1:] or r)


def single(options):
    """A compiled `fit` of one series against R's arima, on one core."""
    print("workload      series  jaxvarma ms      R ms   ratio")
    with tempfile.TemporaryDirectory() as cache:
        for name in options.workloads:
            ys = WORKLOADS[name].series(options.seed, options.count)
            arguments = WORKLOADS[name], ys, options.repeats, cache
            mine, r = (
                1e3 * x / len(ys) for x in machine.fresh(fit_one_by_one, *arguments)
            )
            print(f"{name:14}{len(ys):6}{mine:13.2f}{r:10.2f}{r / mine:8.1f}")


def process(options):
    """Seconds for a whole process that fits ARMA(2,2) series; * is extrapolated."""
    distinct = np.stack(WORKLOADS["arma22"].series(options.seed, _DISTINCT))

    def data(count):
        return np.resize(distinct, (count, distinct.shape[1]))

    def peer(name, count):
        if name != "R":
            return run_script(PEERS[name], data(count))[0]
        with tempfile.TemporaryDirectory() as folder:
            data(count).tofile(file := Path(folder, "ys"))
            Path(folder, "fit.R").write_text(PEERS[name])
            line = ["Rscript", Path(folder, "fit.R"), file, str(distinct.shape[1])]
            return run_process(line)[0]

    def mine(count):
        with tempfile.TemporaryDirectory() as cache:
            return [run_script(OURS, data(count), cache)[0] for _ in range(2)]

    largest = min(options.largest, max(options.sizes))
    sizes = sorted({min(size, largest) for size in options.sizes})
    cold, warm = np.transpose([mine(size) for size in sizes])
    columns = {"cold": (sizes, cold), "warm": (sizes, warm)}
    for name in filter(peers.version, PEERS):
        counts = [1, options.count]
        columns[name] = counts, [peer(name, count) for count in counts]
    print(f"{'series':>9}" + "".join(f"{name:>13} " for name in columns))
    for size in sorted(options.sizes):
        # The warm runs show what each further series costs, free of compile time.
        rates = columns | {"cold": columns["warm"]}
        cells = (_cell(size, *columns[name], _rate(*rates[name])) for name in columns)
        print(f"{size:9}" + "".join(cells))


def _rate(counts, seconds):
    """The seconds for each series between the last two counts."""
    if len(counts) < 2:
        return np.nan
    return (seconds[-1] - seconds[-2]) / (counts[-1] - counts[-2])


def _cell(size, counts, seconds, rate):
    if size in counts:
        return f"{seconds[counts.index(size)]:13.2f} "
    return f"{seconds[-1] + rate * (size - counts[-1]):13.2f}*"


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.latency", description=__doc__
    )
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--repeats", type=int, default=3)
    add("--count", type=int, default=100, help="series that a peer fits one by one")
    univariate = [name for name, workload in WORKLOADS.items() if workload.k == 1]
    default = ["arma11", "arma22", "m3-airline"]
    add(
        "--workloads", nargs="+", choices=univariate, default=default, help="for single"
    )
    add("--baseline", type=Path, help="for cold: the folder of another version")
    sizes = [1, 100, 1000, 10_000, 1_000_000]
    add("--sizes", nargs="+", type=int, default=sizes, help="for process")
    add("--largest", type=int, default=10_000, help="the most series really fitted")
    compileall.compile_dir(jv.__path__[0], quiet=1)  # As an installer leaves it.
    machine.run_parts(
        parser, [look, cold, families, command, interrupt, single, process]
    )


if __name__ == "__main__":
    main()
