"""The referee: a dense Gaussian density that shares no code with any contestant."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular


class Estimate(NamedTuple):
    """y[t] - mean = sum_i ar[i] (y[t-i] - mean) + e[t] + sum_j ma[j] e[t-j].

    Seasonal factors are multiplied out, and y is the differenced series. A `cov` of
    None stands for the variance that is best for the other estimates.
    """

    ar: np.ndarray
    ma: np.ndarray
    cov: np.ndarray | float | None
    mean: np.ndarray | float


def autocovariances(ar, ma, cov, n):
    """Cov(y[t+h], y[t]) for h < n, from the companion form's Lyapunov equation."""
    p, q, k = len(ar), len(ma), len(cov)
    m = k * max(p, q + 1)
    T, R = np.eye(m, k=k), np.eye(m, k)
    T[: p * k, :k] = ar.reshape(-1, k)
    R[k : (q + 1) * k] = ma.reshape(-1, k)
    if np.abs(np.linalg.eigvals(T)).max() >= 1:
        raise np.linalg.LinAlgError("The AR part is not stationary.")
    P = np.linalg.solve(np.eye(m * m) - np.kron(T, T), (R @ cov @ R.T).ravel())
    cross, gamma = P.reshape(m, m)[:, :k], np.empty((n, k, k))
    for h in range(n):
        gamma[h] = cross[:k]
        cross = T @ cross
    return gamma


def loglik(estimate, y, differences=()):
    """The log-density of the observed cells; -inf for a missing or invalid estimate."""
    if estimate is None:
        return -np.inf
    for lag in differences:
        y = y[lag:] - y[:-lag]
    y = y.reshape(len(y), -1)
    n, k = y.shape
    ar, ma = (np.reshape(a, (-1, k, k)) for a in (estimate.ar, estimate.ma))
    cov = np.eye(k) if estimate.cov is None else np.reshape(estimate.cov, (k, k))
    seen = ~np.isnan(y.ravel())
    try:
        gamma = autocovariances(ar, ma, cov, n)
        two_sided = np.concatenate([gamma[:0:-1].mT, gamma])
        blocks = two_sided[np.subtract.outer(np.arange(n), np.arange(n)) + n - 1]
        S = blocks.transpose(0, 2, 1, 3).reshape(n * k, n * k)
        L = np.linalg.cholesky(S if seen.all() else S[np.ix_(seen, seen)])
    except np.linalg.LinAlgError:
        return -np.inf
    centred = (y - estimate.mean).ravel()[seen]
    z = solve_triangular(L, centred, lower=True, check_finite=False)
    scale = np.mean(z**2) if estimate.cov is None else 1.0
    value = -0.5 * np.sum(np.log(2 * np.pi * scale * np.diag(L) ** 2) + z**2 / scale)
    return float(value) if np.isfinite(value) else -np.inf


def logliks(estimates, ys, differences=()):
    """`loglik` of each estimate. There may be more series than estimates."""
    pairs = zip(estimates, ys, strict=False)
    return np.array([loglik(estimate, y, differences) for estimate, y in pairs])
