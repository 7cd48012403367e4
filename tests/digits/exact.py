"""Likelihoods and gradients to 60 digits, by the textbook filter in mpmath."""

import jax
import mpmath
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxvarma as jv

mp = mpmath.mp.clone()
mp.dps = 120  # Half are lost near a unit root.
# The step of a forward difference, and the deviation of a normal prior that stands for
# a flat one.
STEP, FLAT = mp.mpf(10) ** -40, mp.mpf(10) ** 25
exactly = np.frompyfunc(lambda x: mp.mpf(float(x)), 1, 1)


def solve(a, b):
    """Gaussian elimination on arrays of objects."""
    both = np.hstack([a, b])
    for j in range(len(a)):
        best = j + np.argmax(abs(both[j:, j]))
        both[[j, best]] = both[[best, j]]
        both[j] = both[j] / both[j, j]
        for i in np.flatnonzero(both[:, j] != 0):
            if i != j:
                both[i] = both[i] - both[i, j] * both[j]
    return both[:, len(a) :]


def stationary(T, W):
    """By doubling, which has digits to spare here."""
    for _ in range(40):
        W, T = W + T @ W @ T.T, T @ T
        if abs(T).max() < mp.mpf(10) ** -50:
            return W
    raise ValueError("not stationary")


def predictions(Z, S, T, W, P, y):
    """The error and variance of each observed cell in turn, for a diagonal S."""
    a = exactly(np.zeros(len(T)))
    for row in y:
        for z, noise, value in zip(Z, S.diagonal(), row, strict=True):
            if not np.isnan(value):
                M = P @ z
                v, F = mp.mpf(float(value)) - z @ a, z @ M + noise
                a, P = a + M * (v / F), P - np.outer(M, M / F)
                yield v, F
        a, P = T @ a, T @ P @ T.T + W


def equations(process):
    """Z, S, T, W and the first covariance, of a process with a mean of zero."""
    if isinstance(process, jv.StateSpace):
        Z, T, W = process.Z, process.T, (process.Q + process.Q.T) / 2
        S = np.zeros((len(Z),) * 2, int) if process.S is None else process.S
        P = stationary(T, W) if process.P0 is None else (process.P0 + process.P0.T) / 2
        return Z, S, T, W, P
    cov = np.atleast_2d(process.cov)
    k, d, cov = len(cov), sum(process.differences), (cov + cov.T) / 2
    ar, ma = (np.reshape(x, (-1, k)) for x in (process.ar, process.ma))
    m = max(len(ar), len(ma) + k)
    T, R = (exactly(x) for x in (np.eye(m + d, k=k), np.eye(m + d, k)))
    T[:, m:], T[m:], T[: len(ar), :k], R[k : k + len(ma)] = 0, 0, ar, ma
    W, Z = R @ cov @ R.T, exactly(np.eye(k, m + d))
    P = stationary(T, W)
    if d:
        # One variable: the last d levels follow the state of the differences.
        polynomial = [1]
        for lag in process.differences:
            polynomial = np.convolve(polynomial, np.r_[1, np.zeros(lag - 1), -1])
        Z[0, m:] = exactly(-polynomial[1:])
        T[m], T[m + 1 :, m:] = Z[0], exactly(np.eye(d - 1, d))
        P[m:, m:] = FLAT * FLAT * exactly(np.eye(d))
    return Z, np.zeros((k, k), int), T, W, P


def _loglik(process, y):
    cells = list(predictions(*equations(process), np.reshape(y, (len(y), -1))))
    total = -sum(mp.log(2 * mp.pi * F) + v * v / F for v, F in cells) / 2
    d = sum(getattr(process, "differences", ()))
    return total + d * mp.log(2 * mp.pi * FLAT * FLAT) / 2


def _in_objects(process, entries):
    leaves, tree = jax.tree.flatten(process)
    parts = np.split(entries, np.cumsum([np.size(x) for x in leaves])[:-1])
    return tree.unflatten(
        [x.reshape(np.shape(leaf)) for x, leaf in zip(parts, leaves, strict=True)]
    )


def loglik(process, y):
    return float(_loglik(_in_objects(process, exactly(flat(process))), y))


def slope(process, y, direction):
    """The derivative along a flat direction in the process."""
    entries = exactly(flat(process))
    moved = entries + STEP * exactly(direction)
    ends = [_loglik(_in_objects(process, x), y) for x in (entries, moved)]
    return float((ends[1] - ends[0]) / STEP)


def flat(process):
    return np.asarray(ravel_pytree(jax.tree.map(np.float64, process))[0])
