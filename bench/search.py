"""Vector models on real data, and large or ill-conditioned autoregressions.

On real series the best known log-likelihood is the highest among the default fit, a
much longer search and drvarma, all scored by the dense density.
"""

import argparse
import collections
import time

import numpy as np

import jaxvarma as jv

from . import dense, machine, ours, peers, real_vectors
from .workloads import Workload, varma

SPECS = (2, 1, 1), (2, 2, 1), (3, 1, 1)


def timed(function, *args, **options):
    """The result and seconds of a second call, after one that compiles."""
    function(*args, **options)
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def padded(ys):
    """One array, with NaN before the shorter series."""
    n = max(map(len, ys))
    pads = [((n - len(y), 0), (0, 0)) for y in ys]
    return np.stack(
        [np.pad(y, x, constant_values=np.nan) for y, x in zip(ys, pads, strict=True)]
    )


def compare(k, p, q, count, seed, starts):
    cases = real_vectors.cases(k, count, seed)
    ys, model = [y[: -real_vectors.HELD_OUT] for y in cases.values()], jv.VARMA(p, q)
    fits, seconds = timed(jv.fit_batch, model, padded(ys), stderr="observed")
    found = [dense.logliks(ours.estimates(fits), ys)]
    longer = jv.fit_batch(model, padded(ys), starts=starts)
    found.append(dense.logliks(ours.estimates(longer), ys))
    line = f"  k = {k}, {model}, {len(ys)} sets: {1e3 * seconds / len(ys):.0f} ms a fit"
    if peers.version("drvarma"):
        peer = peers.run("drvarma", Workload("real", (p, 0, q), k=k), ys)
        found.append(dense.logliks(peer.estimates, ys))
        line += (
            f", drvarma {1e3 * peer.seconds / len(ys):.0f} ms; "
            f"{np.sum(found[0] < found[2] - 0.01)} below drvarma by 0.01, "
            f"{np.sum(found[0] > found[2] + 1)} above it by 1"
        )
    below = found[0] < np.max(found, axis=0) - 1
    interior = np.asarray(longer.status) == jv.Status.CONVERGED
    statuses = collections.Counter(jv.Status(x).name.lower() for x in fits.status)
    print(
        f"{line}\n    1 below the best known: {below.sum()}, and "
        f"{below[interior].sum()} of the {interior.sum()} where it is interior; "
        + ", ".join(f"{n} {name}" for name, n in statuses.items())
    )


def report(label, fit, seconds):
    status = jv.Status(int(fit.status)).name.lower()
    print(
        f"  {label}: {seconds:.2f} s, {status} at {fit.loglik:.2f}, {fit.steps} steps"
    )


def hard_autoregressions():
    model = jv.VARMA(2)
    report("12 macro series in levels", *timed(jv.fit, model, jv.datasets.macro()))
    growth = real_vectors.nowcasting().diff().to_numpy()[1:, :20]
    label = f"{growth.shape[1]} monthly growth rates with a ragged edge"
    report(label, *timed(jv.fit, model, growth, stderr=None))
    report("the same with standard errors", *timed(jv.fit, model, growth))


def long_autoregression(seed, k, p, n):
    y = varma(np.random.default_rng(seed), 3, 0, k, n)[1]
    start = time.perf_counter()
    lags = [y[p - j : -j] for j in range(1, p + 1)]
    np.linalg.lstsq(np.hstack([*lags, np.ones((n - p, 1))]), y[p:])
    reference = time.perf_counter() - start
    fit, seconds = timed(jv.fit, jv.VARMA(p), y, stderr=None)
    report(f"{k} variables, {p} lags, {n:,} rows", fit, seconds)
    print(f"    {seconds / reference:.1f} times NumPy's least squares")


def real(options):
    """Default VARMA fits with standard errors, beside drvarma's single start."""
    for spec in SPECS:
        machine.fresh(compare, *spec, options.count, options.seed, options.starts)


def hard(options):
    """VAR(2) fits that are ill-conditioned, or large and incomplete."""
    machine.fresh(hard_autoregressions)


def long(options):
    """A VAR with many lags and rows, without standard errors."""
    machine.fresh(long_autoregression, options.seed, 10, 50, options.rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=40, help="sets for each model")
    parser.add_argument("--starts", type=int, default=32, help="of the longer search")
    parser.add_argument("--rows", type=int, default=80_000, help="of the long VAR")
    machine.run_parts(parser, [real, hard, long])


if __name__ == "__main__":
    main()
