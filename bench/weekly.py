"""A week's job on saved selections: load, update, forecast and write.

A few hundred monthly series are selected for, and copied under new ids up to each size.
Every size runs in a new process, whose imports and peak memory count.
"""

import argparse
import dataclasses
import itertools
import resource
import tempfile
import time
from pathlib import Path

from . import machine
from .select import load

DISTINCT, ROWS, HORIZON = 200, 60, 12


def prepare(folder, sizes, average, seed):
    """Saved selections and a table of new rows, for each size."""
    import numpy as np
    import pandas as pd

    import jaxvarma as jv

    series = [s.x for s in load("M3-monthly", 1428, seed) if len(s.x) > ROWS]
    ys = np.array([x[: ROWS + 1] for x in series[:DISTINCT]], float)
    months = pd.date_range("2020-01-01", periods=ROWS + 1, freq="MS", name="month")
    table = pd.DataFrame(ys.T[:-1], months[:-1]).add_prefix("s")
    table = table.melt(var_name="sku", ignore_index=False).reset_index()
    fits = jv.select_batch(table, average=average, progress=False)
    for size in sizes:
        copies, ids = np.arange(size) % DISTINCT, tuple(f"s{i}" for i in range(size))
        labels = dataclasses.replace(fits.labels[copies], series=ids)
        dataclasses.replace(fits[copies], labels=labels).save(folder / f"{size}.fits")
        new = pd.DataFrame({"sku": ids, "month": months[-1], "value": ys[copies, -1]})
        new.to_parquet(folder / f"{size}.parquet")


def week(folder, size):
    """The seconds of each step, and the peak memory in GB."""
    ends = [time.perf_counter()]

    def timed(result):
        ends.append(time.perf_counter())
        return result

    import pandas as pd

    import jaxvarma as jv

    fits = timed(jv.load(folder / f"{size}.fits"))
    new = pd.read_parquet(folder / f"{size}.parquet")
    fits = timed(fits.update(new))
    forecast = timed(fits.forecast(HORIZON))
    timed(forecast.to_frame([0.8, 0.95], like=new).to_parquet(folder / "ahead.parquet"))
    timed(fits.save(folder / "later.fits"))
    seconds = [b - a for a, b in itertools.pairwise(ends)]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main():
    parser = argparse.ArgumentParser("python -m bench.weekly", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--average", action="store_true", help="of averages")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        machine.fresh(prepare, folder, options.sizes, options.average, options.seed)
        steps = "load", "update", "forecast", "write", "save", "all", "GB"
        print("  series" + "".join(f"{x:>10}" for x in steps))
        for size in options.sizes:
            seconds, peak = machine.fresh(week, folder, size)
            figures = *seconds, sum(seconds), peak
            print(f"{size:8}" + "".join(f"{x:10.2f}" for x in figures))


if __name__ == "__main__":
    main()
