"""What `prior="weak"` does to predictions, beside the maximum and R's `arima`.

A score is the log-density of held-out rows given the earlier ones, for each row. The
excess loss is the score of the true process less that of an estimate.
"""

import argparse

import numpy as np
from scipy.signal import lfilter

import jaxvarma as jv

from . import dense, machine, ours, peers, real_vectors
from .search import SPECS, padded
from .workloads import Workload

AHEAD = 24
BURN_IN = (
    5000  # Steps: enough for all but the rarest roots that partials of 0.99 allow.
)
# The orders p = q, the length, and the bound on the true partial autocorrelations.
DESIGNS = (1, 50, 0.8), (2, 200, 0.8), (3, 50, 0.8), (2, 100, 0.99)


def scores(estimates, ys, ahead):
    whole = dense.logliks(estimates, ys)
    with np.errstate(invalid="ignore"):
        return (whole - dense.logliks(estimates, [y[:-ahead] for y in ys])) / ahead


def interior(fits):
    """The share of fits that converged inside, with every standard error."""
    finite = np.isfinite(fits.stderr).all(1)
    return np.mean(finite & (fits.status == jv.Status.CONVERGED))


def with_error(x):
    return f"{x.mean():.3f} ± {x.std(ddof=1) / np.sqrt(len(x)):.3f}"


def draw(rng, order, n, bound):
    """A process with uniform partial autocorrelations, and a series from it."""
    ar, ma = np.ones((2, 1))
    for r, s in rng.uniform(-bound, bound, (order, 2)):
        ar, ma = np.append(ar, 0), np.append(ma, 0)
        ar, ma = ar - r * ar[::-1], ma - s * ma[::-1]
    truth = dense.Estimate(-ar[1:], ma[1:], 1.0, rng.normal())
    return truth, truth.mean + lfilter(ma, ar, rng.normal(size=BURN_IN + n))[BURN_IN:]


def excess_losses(order, n, bound, count, seed):
    rng = np.random.default_rng([seed, order, n])
    draws = [draw(rng, order, n + AHEAD, bound) for _ in range(count)]
    truths, ys = zip(*draws, strict=True)
    model, past = jv.ARIMA(order, 0, order), np.stack(ys)[:, :n]
    estimates, shares = {}, {}
    for name, prior in ("maximum", None), ("weak", "weak"):
        fits = jv.fit_batch(model, past, prior=prior, stderr="observed")
        estimates[name], shares[name] = ours.estimates(fits), interior(fits)
    if peers.version("R"):
        workload = Workload("simulated", model.order)
        estimates["R"] = peers.run("R", workload, list(past)).estimates
    best = scores(truths, ys, AHEAD)
    losses = {name: best - scores(x, ys, AHEAD) for name, x in estimates.items()}
    shared = np.isfinite(list(losses.values())).all(0)
    print(f"  {model}, n = {n}, partials to ±{bound}, {shared.sum()} that all fitted")
    for name, loss in losses.items():
        notes = [with_error(loss[shared])]
        if "R" in losses and name != "R":
            notes.append(
                f"{loss[shared].mean() / losses['R'][shared].mean():.0%} of R's"
            )
        if name in shares:
            notes.append(f"{shares[name]:.1%} interior with errors")
        print(f"    {name}: {', '.join(notes)}")


def held_out_gain(k, p, q, count, seed):
    ys, ahead = list(real_vectors.cases(k, count, seed).values()), real_vectors.HELD_OUT
    model, past = jv.VARMA(p, q), padded([y[:-ahead] for y in ys])
    fits = [
        jv.fit_batch(model, past, prior=x, stderr="observed") for x in (None, "weak")
    ]
    plain, weak = (scores(ours.estimates(x), ys, ahead) for x in fits)
    gain = (weak - plain)[np.isfinite(weak - plain)]
    print(
        f"  k = {k}, {model}, {len(gain)} sets: gain {with_error(gain)}, median "
        f"{np.median(gain):.3f}; interior with errors {interior(fits[1]):.1%}, against "
        f"{interior(fits[0]):.1%} at the maximum"
    )


def simulated(options):
    """Excess log loss on the next 24 rows, with the true order fitted."""
    for design in DESIGNS:
        machine.fresh(excess_losses, *design, options.count, options.seed)


def real(options):
    """The prior's gain over the maximum, on the last 8 rows of real vector series."""
    for spec in SPECS:
        machine.fresh(held_out_gain, *spec, options.sets, options.seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=300, help="simulated series")
    parser.add_argument("--sets", type=int, default=60, help="real sets for each model")
    machine.run_parts(parser, [simulated, real])


if __name__ == "__main__":
    main()
