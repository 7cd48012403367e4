"""A caller's own `jit(vmap(value_and_grad(loglik)))`, beside its alternatives."""

from . import machine

if __name__ == "__main__":
    machine.pin()

import argparse
import functools

import jax
import numpy as np

import jaxvarma as jv

from .workloads import varma

METHODS = ["auto", "kalman", "cholesky", "css", "profile", "conditional", "whittle"]
ROUNDS = 5


def batch(seed, p, q, k, n, count):
    (ar, ma, cov), y = varma(np.random.default_rng(seed), p, q, k, n)
    one = jv.Params(ar, ma, cov=cov), y
    return jax.tree.map(lambda x: jax.device_put(np.stack([x] * count)), one)


def measure(method, inputs):
    """Seconds by `vmap` of the handwritten score and of autodiff, and by `lax.map`."""

    def function(derivative, pair):
        bound = 0 if method == "cholesky" else None
        options = {"method": method, "derivative": derivative, "max_gaps": bound}
        return jax.value_and_grad(functools.partial(jv.loglik, **options))(*pair)

    analytic, autodiff = (
        functools.partial(function, x) for x in ("analytic", "autodiff")
    )
    routes = (
        jax.vmap(analytic),
        jax.vmap(autodiff),
        functools.partial(jax.lax.map, analytic),
    )
    programs = [jax.jit(route).lower(inputs).compile() for route in routes]
    calls = [lambda f=f: jax.block_until_ready(f(inputs)) for f in programs]
    return np.min(
        [[machine.best_seconds(f, 1) for f in calls] for _ in range(ROUNDS)], 0
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.mapped", description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="+", choices=[*METHODS, "parallel"], default=METHODS)
    add(
        "--size",
        nargs=4,
        type=int,
        default=[2, 2, 1, 200],
        metavar=("P", "Q", "K", "N"),
    )
    add("--count", type=int, default=512, help="series in the batch")
    add("--seed", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    machine.show(machine.describe())
    inputs = batch(options.seed, *options.size, options.count)
    print(f"{'µs a series':12}{'vmap':>10}{'autodiff':>10}{'lax.map':>10}")
    for method in options.methods:
        each = 1e6 * measure(method, inputs) / options.count
        print(f"{method:12}" + "".join(f"{x:10.1f}" for x in each), flush=True)


if __name__ == "__main__":
    main()
