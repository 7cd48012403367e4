"""What a score costs on each likelihood path: handwritten, and by JAX alone.

The grid is that of tables I and II in Jonasson and Ferrando's paper on the exact VARMA
likelihood with missing values, and the three cases of Nagakura, "Exact Gradient Vector
of Loglikelihood for Linear Gaussian State Space Model".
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

MODELS = {"VAR(1)": (1, 0), "VMA(1)": (0, 1), "VAR(3)": (3, 0), "VARMA(2,2)": (2, 2)}
PATTERNS = ["complete", "miss-5a", "miss-5b", "miss-25"]
GRID = list(itertools.product(MODELS, [2, 4, 8], [100, 500], PATTERNS))
QUICK = [
    ("VARMA(2,2)", 2, 100, "complete"),
    ("VMA(1)", 4, 500, "complete"),
    ("VAR(1)", 8, 100, "miss-5b"),
]
PATHS = ["kalman", "cholesky", "css", "profile", "conditional", "whittle", "statespace"]
ON_REQUEST = ["parallel"]  # Meant for accelerators, and slow to compile.
TAKE_GAPS = ["kalman", "cholesky", "parallel"]
BUDGET = 4  # The most values that a score should cost.
ROUNDS = 7

HEADER = f"""
{"":42}{"time":^30}{"working memory":^30}
{"path":12}{"model":11} k    n data      params{"value µs":>10}{"score":>7}{"grad":>7}\
{"value kB":>12}{"score":>7}{"grad":>7}{"differ":>9}"""
LEGEND = """\
score (handwritten) and grad (JAX alone) are in multiples of the value's cost.
differ: their largest difference, over the largest entry."""


class Case(NamedTuple):
    model: str
    data: str
    parameters: int
    process: Any
    y: np.ndarray
    options: tuple = ()


def missing(rng, pattern, n, k):
    """Jonasson and Ferrando's patterns, as a mask."""
    mask = np.zeros((n, k), bool)
    if pattern == "miss-25":
        mask[: n // 2, : k // 2] = True
    elif pattern != "complete":
        rows = n // 4 if pattern == "miss-5a" else n
        mask.flat[rng.choice(rows * k, n * k // 20, replace=False)] = True
    return mask


def varma_cases(path, grid):
    for model, k, n, pattern in grid:
        if pattern != "complete" and path not in TAKE_GAPS:
            continue
        rng, (p, q) = np.random.default_rng(0), MODELS[model]
        (ar, ma, cov), y = varma(rng, p, q, k, n)
        mask = missing(rng, pattern, n, k)
        y[mask] = np.nan
        # Without a bound the Kalman filter compiles once for every pattern of gaps.
        bound = None if path == "kalman" and mask.any() else int(mask.sum())
        parameters = (p + q) * k * k + k * (k + 1) // 2 + k
        options = ("method", path), ("max_gaps", bound)
        yield Case(model, pattern, parameters, jv.Params(ar, ma, cov=cov), y, options)


def nagakura_cases():
    for m, name in enumerate("abc", 1):
        rng, eye = np.random.default_rng(0), np.eye(m)
        state = rng.normal(size=(100, m))
        for t in range(1, len(state)):
            state[t] += 0.8 * state[t - 1]
        process = jv.StateSpace(
            Z=eye, S=eye, T=0.8 * eye, Q=eye, a0=np.zeros(m), P0=eye
        )
        y = state + rng.normal(size=state.shape)
        yield Case(f"case ({name})", "complete", 3 * m * m + m, process, y)


@functools.lru_cache(maxsize=1)
def mapped(options):
    """The value and the two scores, each looped over a batch inside one call."""
    functions = [
        jv.loglik,
        functools.partial(jv.score, derivative="analytic"),
        functools.partial(jv.score, derivative="autodiff"),
    ]

    def loop(function, batch):
        return jax.lax.map(lambda pair: function(*pair, **dict(options)), batch)

    return [jax.jit(functools.partial(loop, function)) for function in functions]


def measure(path, case):
    n, k = case.y.shape
    # Enough copies to bury the cost of a call. The process is copied too, or XLA
    # could lift the work that depends on it alone out of the loop.
    copies = max(2, 25_600 // (n * k * k))
    batch = jax.tree.map(
        lambda leaf: jax.device_put(np.stack([leaf] * copies)), (case.process, case.y)
    )
    programs = [f.lower(batch).compile() for f in mapped(case.options)]
    calls = [lambda f=f: jax.block_until_ready(f(batch)) for f in programs]
    _, analytic, autodiff = (np.asarray(ravel_pytree(call())[0]) for call in calls)
    # Taking turns spreads any drift in the machine's speed over all three.
    times = [[machine.best_seconds(call, 1) for call in calls] for _ in range(ROUNDS)]
    return {
        "path": path,
        "model": case.model,
        "k": k,
        "n": n,
        "data": case.data,
        "parameters": case.parameters,
        "seconds": (np.min(times, axis=0) / copies).tolist(),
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
        + f"{memory[2] / memory[0]:7.1f}{row['differ']:9.0e}  {', '.join(flags)}",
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
    parser.add_argument("--quick", action="store_true", help="three cells of the grid")
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the results")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    grid = QUICK if options.quick else GRID
    results = {"machine": machine.describe(), "rows": []}
    machine.show(results["machine"])
    print(LEGEND, HEADER, sep="\n")
    for path in options.paths:
        for case in (
            nagakura_cases() if path == "statespace" else varma_cases(path, grid)
        ):
            results["rows"].append(row := measure(path, case))
            print_row(row)
            if options.json:
                options.json.write_text(json.dumps(results, indent=1) + "\n")
        jax.clear_caches()  # Hundreds of programs would exhaust the memory maps.
    print_summary(results["rows"])


if __name__ == "__main__":
    main()
