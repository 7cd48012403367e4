"""Independent truth for state-space models: every variable in one dense Gaussian."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxvarma.process.statespace import StateSpace


class Dense(NamedTuple):
    """Each quantity as a matrix that multiplies (1, δ, independent noises)."""

    y: np.ndarray
    states: np.ndarray
    shocks: np.ndarray
    noise: np.ndarray
    cov: np.ndarray  # of the noises
    diffuse: int


def unroll(model, n):
    """Needs fields in their full shapes, and states that are diffuse by index."""
    k, m = np.shape(model.Z)[-2:]
    g = np.shape(model.Q)[-1]

    def rows(value, default):
        value = default if value is None else np.asarray(value)
        return np.broadcast_to(value, (n, *default.shape))

    d, c = rows(model.d, np.zeros(k)), rows(model.c, np.zeros(m))
    Z, T = rows(model.Z, np.zeros((k, m))), rows(model.T, np.zeros((m, m)))
    S, Q = rows(model.S, np.zeros((k, k))), rows(model.Q, np.zeros((g, g)))
    R = rows(model.R, np.eye(m, g))
    flat = np.arange(m) if model.diffuse is True else list(model.diffuse or ())
    keep = np.diag(~np.isin(np.arange(m), flat)).astype(float)
    a, P, T0 = model.a0, model.P0, keep @ T[0] @ keep
    if a is None:
        a = np.zeros(m)
        if model.c is not None:
            a = np.linalg.solve(np.eye(m) - T0, keep @ c[0])
    if P is None:
        P = scipy.linalg.solve_discrete_lyapunov(T0, keep @ R[0] @ Q[0] @ R[0].T @ keep)
    A = np.eye(m)[:, flat] if model.A0 is None else model.A0
    j, cov = A.shape[1], scipy.linalg.block_diag(P, *Q, *S)
    one, delta, first, shocks, noise = np.split(
        np.eye(1 + j + len(cov)), np.cumsum([1, j, m, n * g])
    )
    shocks, noise = shocks.reshape(n, g, -1), noise.reshape(n, k, -1)
    states = [np.outer(a, one) + A @ delta + first]
    for t in range(n - 1):
        states.append(np.outer(c[t], one) + T[t] @ states[t] + R[t] @ shocks[t])
    y = d[..., None] * one + Z @ np.array(states) + noise
    return Dense(y, np.array(states), shocks, noise, (cov + cov.T) / 2, j)


def moments(model, y):
    """The mean, loadings on δ and covariance of the observed cells."""
    dense = unroll(model, len(y))
    cells = dense.y[~np.isnan(y).reshape(dense.y.shape[:2])]
    mean, X, M = np.split(cells, [1, 1 + dense.diffuse], axis=1)
    return mean[:, 0], X, M @ dense.cov @ M.T


def bordered(X, cov):
    """A matrix whose inverse is the limit of that of cov + κ X X', with borders."""
    return np.block([[cov, X], [X.T, np.zeros((X.shape[1],) * 2)]])


def loglik(model, y):
    mean, X, cov = moments(model, y)
    x = np.append(y[~np.isnan(y)] - mean, np.zeros(X.shape[1]))
    matrix = bordered(X, cov)
    constant = (len(X) - X.shape[1]) * np.log(2 * np.pi)
    logdet = np.linalg.slogdet(matrix)[1]
    return -(constant + logdet + x @ np.linalg.solve(matrix, x)) / 2


def posterior(model, y, name):
    """The mean and covariance of a field of `Dense` at each time, given y."""
    dense, (mean, X, cov) = unroll(model, len(y)), moments(model, y)
    edge = 1 + dense.diffuse
    M = dense.y[~np.isnan(y).reshape(dense.y.shape[:2])][:, edge:]
    target = getattr(dense, name)
    cross = np.concatenate(
        [target[..., edge:] @ dense.cov @ M.T, target[..., 1:edge]], -1
    )
    weights = cross @ np.linalg.inv(bordered(X, cov))
    prior = target[..., edge:] @ dense.cov @ target[..., edge:].mT
    shift = weights[..., : len(X)] @ (y[~np.isnan(y)] - mean)
    return target[..., 0] + shift, prior - weights @ cross.mT


def random_cov(rng, size, rank, *rows):
    root = rng.normal(size=(*rows, size, rank))
    return root @ root.mT


def random_case(seed, varying="", start="stationary", n=12, k=2, m=3, g=2):
    """A model with singular S and R Q R', and data with gaps of every kind."""
    rng = np.random.default_rng(seed)

    def rows(name):
        return (n,) if name in varying else ()

    T = rng.normal(size=(*rows("T"), m, m))
    T *= 0.8 / np.abs(np.linalg.eigvals(T)).max(-1)[..., None, None]
    known = {"a0": rng.normal(size=m), "P0": random_cov(rng, m, m - 1)}
    starts = {
        "stationary": {},
        "known": known,
        "diffuse": {"diffuse": True},
        "mixed": {"diffuse": (1,)},
        "mixed known": {"diffuse": (0, 2), **known},
    }
    model = StateSpace(
        d=rng.normal(size=(*rows("d"), k)),
        Z=rng.normal(size=(*rows("Z"), k, m)),
        S=random_cov(rng, k, max(k - 1, 1), *rows("S")),
        c=rng.normal(size=(*rows("c"), m)),
        T=T,
        R=rng.normal(size=(*rows("R"), m, g)),
        Q=random_cov(rng, g, g + 2, *rows("Q")),
        **starts[start],
    )
    y = 2 * rng.normal(size=(n, k))
    y[0, 0] = y[3] = y[5, -1] = y[6, 0] = y[-1] = np.nan
    return model, y


def local_level(noise, level):
    return StateSpace(Z=1.0, S=noise, T=1.0, Q=level, diffuse=True)


def in_statsmodels(model, y):
    """The smoother's results for a known start; time is statsmodels' last axis."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    smoother = KalmanSmoother(y.shape[1], len(model.a0), model.Q.shape[-1], tolerance=0)
    smoother.bind(np.ascontiguousarray(y))
    names = (
        "obs_intercept design obs_cov state_intercept transition selection state_cov"
    )
    for name, letter in zip(names.split(), "dZScTRQ", strict=True):
        smoother[name] = np.moveaxis(getattr(model, letter), 0, -1).copy()
    smoother.initialize_known(model.a0, model.P0)
    return smoother.smooth()
