"""Seeded processes with up to five roots between 0.9 and 0.999, and their data."""

import numpy as np
import scipy.linalg
import scipy.signal

import jaxvarma as jv


def roots(rng, count, size):
    """`size` inverse roots, of which `count` are near the circle."""
    found = []
    while len(found) < count:
        radius = 1 - 10 ** rng.uniform(-3, -1)
        kind = rng.choice(["real", "negative", "complex"], p=[0.5, 0.2, 0.3])
        if kind == "complex" and len(found) + 2 <= count:
            z = radius * np.exp(1j * rng.uniform(0.1, 3))
            found += [z, z.conjugate()]
        else:
            found.append(-radius if kind == "negative" else radius)
    return [*found, *rng.uniform(-0.6, 0.6, size - count)]


def lags(inverse_roots):
    return -np.poly(inverse_roots)[1:].real


def series(rng, ar, ma, rows):
    shocks = rng.normal(size=10_000)
    return scipy.signal.lfilter(np.r_[1, ma], np.r_[1, -ar], shocks)[-rows:]


def arma(rng, rows):
    ar, ma = lags(roots(rng, rng.integers(2, 6), 5)), -lags(rng.uniform(-0.7, 0.7, 2))
    return jv.Params(ar, ma, cov=1.0), series(rng, ar, ma, rows)


def seasonal(rng, rows):
    season = np.r_[1, 0, 0, 0, -((1 - 10 ** rng.uniform(-3, -1)) ** 4)]
    ar = -np.convolve(np.poly(roots(rng, rng.integers(1, 3), 2)).real, season)[1:]
    ma = np.convolve([1, rng.uniform(-0.6, 0.6)], [1, 0, 0, 0, rng.uniform(-0.6, 0)])
    return jv.Params(ar, ma[1:], cov=1.0), series(rng, ar, ma[1:], rows)


def var(rng, rows):
    """Two independent autoregressions, mixed."""
    own = [lags(roots(rng, rng.integers(1, most + 1), 3)) for most in (3, 2)]
    mix = np.eye(2) + rng.uniform(-0.5, 0.5, (2, 2))
    ar = [mix @ np.diag(pair) @ np.linalg.inv(mix) for pair in zip(*own, strict=True)]
    y = np.column_stack([series(rng, x, [], rows) for x in own]) @ mix.T
    return jv.Params(np.array(ar), cov=mix @ mix.T), y


def state_space(rng, rows):
    """An autoregression seen with noise, in a state that has been rotated."""
    ar = lags(roots(rng, rng.integers(2, 6), 5))
    U = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    T = U @ scipy.linalg.companion(np.r_[1, -ar]) @ U.T
    Q = np.outer(U[:, 0], U[:, 0]) + 0.01 * np.eye(5)
    y = series(rng, ar, [], rows) + rng.normal(size=rows)
    return jv.StateSpace(Z=U[:, :1].T, T=T, Q=Q, S=np.eye(1)), y[:, None]


FAMILIES = {x.__name__: x for x in (arma, seasonal, var, state_space)}


def draw(family, count, rows, seed=0):
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    return [FAMILIES[family](rng, rows) for _ in range(count)]
