"""A long CSV through the command: time to read, to fit and to write, and memory.

Every measurement has a process to itself, on all cores. Memory is the peak of its
anonymous pages, the interpreter and the compiler included.
"""

import argparse
import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from . import machine

BLOCK = 10_000  # Series simulated at a time, and fitted beforehand in order to compile.


def write_file(path, count, n, seed):
    """ARMA(1,1) series in statsforecast's long form, with monthly dates."""
    from .scale import arma11

    rng = np.random.default_rng(seed)
    dates = pd.date_range("2000-01-01", periods=n, freq="MS").strftime("%Y-%m-%d")
    for first in range(0, count, BLOCK):
        ys = arma11(rng, min(BLOCK, count - first), n)
        names = np.array([f"s{first + i:06}" for i in range(len(ys))], object)
        columns = {"unique_id": names.repeat(n), "ds": np.tile(dates, len(ys))}
        frame = pd.DataFrame(columns | {"y": ys.ravel().round(6)})
        frame.to_csv(path, mode="a", header=not first, index=False)


def stages(argv):
    """Seconds to read, fit once compiled and write, and how many series failed."""
    from jaxvarma.cli import run
    from jaxvarma.cli.arguments import parse
    from jaxvarma.cli.output import write_table

    def timed(function, *args):
        start = time.perf_counter()
        return function(*args), time.perf_counter() - start

    arguments = parse(argv)
    data, reading = timed(run.load, arguments)
    run.estimate(arguments, data._replace(y=data.y[:BLOCK]))
    fits, fitting = timed(run.estimate, arguments, data)
    _, writing = timed(write_table, fits.to_frame().reset_index(), arguments.output)
    return reading, fitting, writing, int(np.sum(~fits.converged))


def whole(argv):
    """Seconds for the command, from its first import to its exit status."""
    from jaxvarma.cli import main

    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if main(argv):
            raise SystemExit("The command failed.")
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="+", default=[25_000, 100_000])
    parser.add_argument("--length", type=int, default=100)
    parser.add_argument("--order", default="1,0,1")
    parser.add_argument("--seed", type=int, default=0)
    options, cores = parser.parse_args(), machine.available_cores()
    machine.show(
        machine.fresh(machine.describe, cores=cores) | machine.versions("pandas")
    )
    rows = []
    for count in options.series:
        with tempfile.TemporaryDirectory() as folder:
            file, output = Path(folder, "long.csv"), Path(folder, "fits.csv")
            machine.fresh(write_file, file, count, options.length, options.seed)
            argv = ["fit", str(file), "--order", options.order, "-o", str(output)]
            *seconds, failed = machine.fresh(stages, argv, cores=cores)
            total, peak = machine.fresh_with_memory(whole, argv, cores=cores)
            sizes = file.stat().st_size / 1e6, peak / 1e6
            rows.append((count, failed, *sizes, *seconds, total))
    columns = "series,failed,file MB,peak MB,read s,fit s,write s,whole command s"
    print(
        pd.DataFrame(rows, columns=columns.split(",")).round(1).to_string(index=False)
    )


if __name__ == "__main__":
    main()
