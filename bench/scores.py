"""What a score costs on each likelihood path: handwritten, and by JAX alone.

The grid is that of tables I and II in Jonasson and Ferrando's paper on the exact VARMA
likelihood with missing values, and the three cases of Nagakura, "Exact Gradient Vector
of Loglikelihood for Linear Gaussian State Space Model". By default only one cell of
each is run, with the smallest case of the scores notebook.

A score of a short series takes less time than a call from Python does, and the time of
a call varies a lot. So each function is looped inside one program, and the cost of the
call is measured apart.
"""

from . import machine

if __name__ == "__main__":
    machine.pin()

import argparse
import functools
import itertools
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxvarma as jv

from .workloads import varma

TABLES = {"VAR(1)": (1, 0), "VMA(1)": (0, 1), "VAR(3)": (3, 0), "VARMA(2,2)": (2, 2)}
MODELS = TABLES | {"ARMA(1,1)": (1, 1)}
PATTERNS = ["complete", "miss-5a", "miss-5b", "miss-25"]
GRID = list(itertools.product(TABLES, [2, 4, 8], [100, 500], PATTERNS))
SAMPLE = [("ARMA(1,1)", 1, 200, "complete"), ("VARMA(2,2)", 2, 100, "complete")]
PATHS = ["kalman", "cholesky", "css", "profile", "conditional", "whittle", "statespace"]
ON_REQUEST = ["parallel"]  # Meant for accelerators, and slow to compile.
TAKE_GAPS = ["kalman", "cholesky", "parallel"]
BUDGET = 4  # The most values that a score should cost.
ROUNDS = 15

HEADER = f"""
{"":42}{"time":^30}{"working memory":^30}
{"path":12}{"model":11} k    n data      params{"value µs":>10}{"score":>7}{"grad":>7}\
{"value kB":>12}{"score":>7}{"grad":>7}{"differ":>9}{"call µs":>9}"""
LEGEND = """\
score (handwritten) and grad (JAX alone) are in multiples of the value's cost.
differ: their largest difference, over the largest entry.
call: what one call from Python adds to the score's cost."""


class Case(NamedTuple):
    model: str
    data: str
    parameters: int
    process: Any
    y: np.ndarray
    options: dict


def missing(rng, pattern, n, k):
    """Jonasson and Ferrando's patterns, as a mask."""
    mask = np.zeros((n, k), bool)
    if pattern == "miss-25":
        mask[: n // 2, : k // 2] = True
    elif pattern != "complete":
        rows = n // 4 if pattern == "miss-5a" else n
        mask.flat[rng.choice(rows * k, n * k // 20, replace=False)] = True
    return mask


def varma_cases(path, grid, seed):
    for model, k, n, pattern in grid:
        if pattern != "complete" and path not in TAKE_GAPS:
            continue
        rng, (p, q) = np.random.default_rng(seed), MODELS[model]
        (ar, ma, cov), y = varma(rng, p, q, k, n)
        mask = missing(rng, pattern, n, k)
        y[mask] = np.nan
        bound = int(mask.sum())
        parameters = (p + q) * k * k + k * (k + 1) // 2 + k
        options = {"method": path, "max_gaps": bound}
        yield Case(model, pattern, parameters, jv.Params(ar, ma, cov=cov), y, options)


def nagakura_cases(names, seed):
    for name in names:
        m = 1 + "abc".index(name)
        rng, eye = np.random.default_rng(seed), np.eye(m)
        state = rng.normal(size=(100, m))
        for t in range(1, len(state)):
            state[t] += 0.8 * state[t - 1]
        process = jv.StateSpace(
            Z=eye, S=eye, T=0.8 * eye, Q=eye, a0=np.zeros(m), P0=eye
        )
        y = state + rng.normal(size=state.shape)
        yield Case(f"case ({name})", "complete", 3 * m * m + m, process, y, {})


def looped(function):
    """The sum of a function over the first `count` members of a batch, in one call."""

    def run(batch, count):
        def at(i):
            return function(*jax.tree.map(lambda x: x[i], batch))

        def add(i, total):
            return total + ravel_pytree(at(i))[0]

        size = sum(x.size for x in jax.tree.leaves(jax.eval_shape(at, count)))
        return jax.lax.fori_loop(0, count, add, np.zeros(size))

    return jax.jit(run)


def measure(path, case):
    n, k = case.y.shape
    # Enough copies to bury the cost of a call. The process is copied too, or XLA
    # could lift the work that depends on it alone out of the loop.
    copies = max(4, 51_200 // (n * k * k))
    batch = jax.tree.map(
        lambda leaf: jax.device_put(np.stack([leaf] * copies)), (case.process, case.y)
    )
    functions = [
        functools.partial(jv.loglik, **case.options),
        functools.partial(jv.score, derivative="analytic", **case.options),
        functools.partial(jv.score, derivative="autodiff", **case.options),
    ]
    programs = [looped(f).lower(batch, copies).compile() for f in functions]
    _, analytic, autodiff = (np.asarray(f(batch, 1)) for f in programs)

    def seconds(program, count):
        return machine.best_seconds(
            lambda: program(batch, count).block_until_ready(), 2
        )

    # Taking turns spreads any drift in the machine's speed over all three.
    rounds = [
        [[seconds(f, count) for f in programs] for count in (1, copies)]
        for _ in range(ROUNDS)
    ]
    one, every = np.min(rounds, axis=0)
    each = (every - one) / (copies - 1)
    return {
        "path": path,
        "model": case.model,
        "k": k,
        "n": n,
        "data": case.data,
        "parameters": case.parameters,
        "seconds": each.tolist(),
        "call_seconds": (one - each).tolist(),
        "bytes": [f.memory_analysis().temp_size_in_bytes for f in programs],
        "differ": float(np.abs(analytic - autodiff).max() / np.abs(autodiff).max()),
    }


def print_row(row):
    (value, score, grad), memory = row["seconds"], np.maximum(row["bytes"], 1)
    flags = [f"over {BUDGET} values"] * (score > BUDGET * value)
    flags += ["slower than grad"] * (score > grad)
    print(
        "{path:12}{model:11}{k:2}{n:5} {data:10}{parameters:6}".format(**row)
        + f"{1e6 * value:10.1f}{score / value:7.1f}{grad / value:7.1f}"
        + f"{memory[0] / 1e3:12.1f}{memory[1] / memory[0]:7.1f}"
        + f"{memory[2] / memory[0]:7.1f}{row['differ']:9.0e}"
        + f"{1e6 * row['call_seconds'][1]:9.1f}  {', '.join(flags)}",
        flush=True,
    )


def print_summary(rows):
    def spread(ratios):
        return f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})"

    line = "{:12}{:>6}{:>22}{:>22}{:>22}{:>11}{:>8}{:>8}".format
    print("\nMedian (range). Per parameter: the mean of score / value / parameters.")
    headings = "score / value", "grad / score", "memory: grad / score", "per param"
    print(line("path", "cases", *headings, f"over {BUDGET}", "slower"))
    for path, group in itertools.groupby(rows, lambda row: row["path"]):
        group = list(group)
        value, score, grad = np.transpose([row["seconds"] for row in group])
        memory = np.maximum([row["bytes"] for row in group], 1)
        each = np.mean(score / value / [row["parameters"] for row in group])
        ratios = score / value, grad / score, memory[:, 2] / memory[:, 1]
        flagged = np.sum(score > BUDGET * value), np.sum(score > grad)
        print(line(path, len(group), *map(spread, ratios), f"{each:.2f}", *flagged))


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.scores", description=__doc__)
    parser.add_argument("--paths", nargs="+", choices=PATHS + ON_REQUEST, default=PATHS)
    parser.add_argument("--grid", action="store_true", help="run the whole grid")
    parser.add_argument("--seed", type=int, default=0, help="of the processes and data")
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the results")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    grid, systems = (GRID, "abc") if options.grid else (SAMPLE, "b")
    seed = options.seed
    results = {"machine": machine.describe(), "rows": []}
    machine.show(results["machine"])
    print(LEGEND, HEADER, sep="\n")
    for path in options.paths:
        for case in (
            nagakura_cases(systems, seed)
            if path == "statespace"
            else varma_cases(path, grid, seed)
        ):
            results["rows"].append(row := measure(path, case))
            print_row(row)
            if options.json:
                options.json.write_text(json.dumps(results, indent=1) + "\n")
        jax.clear_caches()  # Hundreds of programs would exhaust the memory maps.
    print_summary(results["rows"])


if __name__ == "__main__":
    main()
