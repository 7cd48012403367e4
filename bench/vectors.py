"""Vector models: a dynamic factor fit beside statsmodels, and seeded Monte Carlo."""

import argparse
import time
import warnings

import jax
import numpy as np

import jaxvarma as jv
from jaxvarma.models.echelon import pattern

from . import machine

# Variables, factors and the order of their autoregression.
FACTOR_SIZES = (4, 1, 2), (10, 2, 1)
VAR = jv.Params([[[0.5, 0.2], [-0.1, 0.6]]], cov=[[1.0, 0.3], [0.3, 1.0]])


def factor_data(rng, k, r, n):
    """Factors with persistence 0.7, centred, with a ragged edge and 3% of gaps."""
    factors = np.zeros((n + 50, r))
    for t in range(1, len(factors)):
        factors[t] = 0.7 * factors[t - 1] + rng.normal(size=r)
    loadings = rng.normal(0, 0.6, (k, r)) + np.eye(k, r)
    y = factors[50:] @ loadings.T + rng.normal(size=(n, k)) * rng.uniform(0.6, 1.4, k)
    y[rng.uniform(size=y.shape) < 0.03], y[-2:, k // 2 :] = np.nan, np.nan
    return y - np.nanmean(y, 0)


def echelon_process(rng, indices):
    """A process with these indices, whose coefficients and roots are not near zero."""
    k, order = len(indices), max(indices)
    where = pattern(indices, order)

    def inverse_roots(blocks):
        companion = np.eye(k * order, k=-k)
        companion[:k] = np.hstack(blocks)
        values = np.linalg.eigvals(companion)
        return values[np.argsort(-abs(values))[: sum(indices)]]

    while True:
        terms = where * rng.uniform(0.3, 0.7, where.shape)
        terms *= rng.choice([-1, 1], where.shape)
        ar, ma = np.split(np.linalg.solve(np.eye(k) - terms[0], terms[1:]), 2)
        poles, zeros = inverse_roots(ar), inverse_roots(-ma)
        stable = max(*abs(poles), *abs(zeros)) < 0.85
        if stable and abs(poles[:, None] - zeros).min() > 0.3:
            return jv.Params(ar, ma, cov=0.3 + 0.7 * np.eye(k))


def simulate(seed, process, count, n):
    keys = jax.random.split(jax.random.key(seed), count)
    return np.asarray(jax.vmap(lambda key: jv.simulate(key, process, n))(keys))


def factor(options):
    """Seconds for one fit with standard errors, and the gain in log-likelihood."""
    from statsmodels.tsa.api import DynamicFactor

    rng = np.random.default_rng(options.seed)
    print("  k  r  p   compile      ours  statsmodels   ratio   least gain")
    for k, r, p in FACTOR_SIZES:
        model, rows = jv.DynamicFactor(r, p, mean=False), []
        ys = [factor_data(rng, k, r, 300) for _ in range(options.fits)]
        first = machine.best_seconds(lambda: jv.fit(model, ys[0]), 1)  # noqa: B023
        for y in ys:
            ours = machine.best_seconds(lambda: jv.fit(model, y), 3)  # noqa: B023
            start = time.perf_counter()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                peer = DynamicFactor(y, r, p).fit(disp=False, maxiter=1000)
            theirs = time.perf_counter() - start
            rows.append((ours, theirs, jv.fit(model, y).loglik - peer.llf))
        (ours, theirs, _), gain = np.mean(rows, 0), np.min(rows, 0)[2]
        times = f"{first:10.1f}{ours:10.4f}{theirs:13.3f}{theirs / ours:8.1f}"
        print(f"{k:3}{r:3}{p:3}{times}{gain:13.1e}")


def bands(options):
    """The share of 95% bands that hold a VAR's true response at steps 0 to 3."""
    ys = simulate(options.seed, VAR, options.samples, 200)
    truth = np.asarray(jv.diagnostics.impulse_response(VAR, 3, orthogonal=True))
    fits = jv.fit_batch(jv.VARX(1), ys, stderr="observed")
    draws = fits.bootstrap(jax.random.key(options.seed), ys, draws=options.draws)
    for name, bootstrap in ("delta method", None), ("bootstrap", draws):
        lower, upper = fits.impulse_response(3, bootstrap=bootstrap).interval()
        shares = ((lower <= truth) & (truth <= upper)).mean(0)[upper[0] > lower[0]]
        spread = f"{shares.min():.1%} to {shares.max():.1%}"
        print(f"{name:14}{shares.mean():.1%}   (each response: {spread})")


def indices(options):
    """The share of samples of 500, from random processes, whose indices are found."""
    rng = np.random.default_rng(options.seed)
    keys = jax.random.split(jax.random.key(options.seed), options.samples // 10)
    for truth in (1, 0), (1, 1), (2, 1), (1, 2), (1, 1, 0):
        ys = np.stack(
            [jv.simulate(key, echelon_process(rng, truth), 500) for key in keys]
        )
        gaps = np.where(rng.uniform(size=ys.shape) < 0.05, np.nan, ys)
        whole, holed = (
            (jv.diagnostics.kronecker_indices(y) == truth).all(1).mean()
            for y in (ys, gaps)
        )
        print(f"{truth!s:12}{whole:6.0%}   with 5% of cells missing {holed:.0%}")


def main():
    machine.pin()
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fits", type=int, default=1, help="factor fits of each size")
    parser.add_argument("--samples", type=int, default=200, help="for the Monte Carlo")
    parser.add_argument("--draws", type=int, default=99, help="in each bootstrap")
    machine.run_parts(parser, [factor, bands, indices])


if __name__ == "__main__":
    main()
