"""Fit each workload with jaxvarma and with its peers; compare time and likelihood."""

import argparse
import json
from pathlib import Path

import numpy as np

from . import dense, machine, ours, peers
from .workloads import WORKLOADS

TOLERANCE = 0.01  # A fit further than this below another has missed its maximum.
STARTS = {"jaxvarma": None, "jaxvarma starts=1": 1}

# Heading, key, width and format. A tool's row leaves out what does not apply to it.
COLUMNS = [
    ("series", "series", 7, "d"),
    ("ms/series", "ms", 11, ".3f"),
    ("x default", "ratio", 11, ".1f"),
    ("x starts=1", "ratio_one_start", 12, ".1f"),
    ("compile s", "compile_seconds", 11, ".1f"),
    ("failed", "failed", 8, "d"),
    ("< peers", "below_peers", 9, ".1%"),
    ("< all", "below_all", 8, ".1%"),
    ("loglik gap", "loglik_gap", 12, ".0e"),
]
LEGEND = f"""\
x: the tool's time over jaxvarma's on the same series.
< peers, < all: the share more than {TOLERANCE} below the best peer, or the best of all.
loglik gap: the largest difference between the reported and the dense log-likelihood."""


def parse():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_argument
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    add("--peers", nargs="*", choices=peers.PEERS, default=list(peers.PEERS))
    add("--seed", type=int, default=1)
    add("--count", type=int, help="series per workload (400, and fewer for VARMA)")
    add("--repeats", type=int, default=3, help="timed calls after the compiling one")
    add("--no-limits", action="store_true", help="give slow peers every series too")
    add("--statsforecast", metavar="PYTHON", help="an interpreter that has it")
    add("--second", metavar="PYTHON", help="time jaxvarma under this interpreter too")
    add("--json", type=Path, metavar="FILE", help="save the results")
    return parser.parse_args()


def call(python, function, *args):
    return machine.fresh(function, *args, python=python) if python else function(*args)


def find_peers(options):
    """The interpreter (None for this one) and the version of each peer present."""
    pythons, versions = {}, {}
    for name in options.peers:
        python = options.statsforecast if name == "statsforecast" else None
        if version := call(python, peers.version, name):
            pythons[name], versions[name] = python, version
        else:
            print(f"{name} is absent. To include it: {peers.PEERS[name].install}")
    return pythons, versions


def best_of(logliks, count):
    """The highest log-likelihood of each series, when some tools fit only a prefix."""
    best = np.full(count, -np.inf)
    for values in logliks:
        best[: len(values)] = np.maximum(best[: len(values)], values)
    return best


def share_below(values, best):
    """Among the series that have a best value. A failed fit is below it."""
    best = best[: len(values)]
    below = (values < best - TOLERANCE)[np.isfinite(best)]
    return float(below.mean()) if below.size else None


def measure(workload, pythons, second, options):
    """One row of results for each tool."""
    ys = workload.series(options.seed, options.count)
    theirs = {}
    for name, python in pythons.items():
        limits = peers.PEERS[name].limits
        if workload.k in limits:
            given = ys if options.no_limits else ys[: limits[workload.k]]
            theirs[name] = call(python, peers.run, name, workload, given)
    prefixes = [len(run.estimates) for run in theirs.values()]
    mine = {}
    for name, starts in STARTS.items():
        args = workload, ys, starts, options.repeats
        mine[name] = ours.run(*args, prefixes)
        if second:
            mine[f"{name}, JAX {second['jax']}"] = call(options.second, ours.run, *args)

    logliks = {
        name: dense.logliks(run.estimates, ys, workload.differences)
        for name, run in (mine | theirs).items()
    }
    best_peer = best_of([logliks[name] for name in theirs], len(ys))
    best = best_of(logliks.values(), len(ys))
    default, one_start = (mine[name].each for name in STARTS)
    rows = {}
    for name, values in logliks.items():
        count, valid = len(values), np.isfinite(values)
        row = rows[name] = {"series": count}
        if name in mine:
            run = mine[name]
            seconds = run.each[count]
            row["compile_seconds"] = run.compile_seconds
            row["failed"] = int(np.sum(~(valid & run.converged)))
            if valid.any():
                gaps = run.reported[valid] - values[valid]
                row["loglik_gap"] = float(np.abs(gaps).max())
        else:
            seconds = theirs[name].seconds / count
            row["failed"] = int(np.sum(~valid))
        if valid.any():  # The time taken to refuse a workload is not a result.
            row["ms"] = 1e3 * seconds
            row["ratio"] = seconds / default[count]
            row["ratio_one_start"] = seconds / one_start[count]
            row["below_peers"] = share_below(values, best_peer)
            row["below_all"] = share_below(values, best)
    return rows


def print_table(title, rows):
    left = max(20, *map(len, rows))
    print(f"\n{title:<{left}}" + "".join(c[0].rjust(c[2]) for c in COLUMNS))
    for name, row in rows.items():
        cells = (
            ("-" if row.get(key) is None else format(row[key], spec)).rjust(width)
            for _, key, width, spec in COLUMNS
        )
        print(name.ljust(left) + "".join(cells), flush=True)


def main():
    options = parse()
    pythons, versions = find_peers(options)
    second = options.second and call(options.second, machine.describe)
    results = {
        "machine": machine.describe(),
        "second": second,
        "peers": versions,
        "seed": options.seed,
        "workloads": {},
    }
    machine.show(results["machine"] | versions)
    print(LEGEND)
    for name in options.workloads:
        rows = measure(WORKLOADS[name], pythons, second, options)
        print_table(name, rows)
        results["workloads"][name] = rows
        if options.json:  # After each workload, so that a run cut short is not lost.
            options.json.write_text(json.dumps(results, indent=1) + "\n")
