"""Independent truth in NumPy and SciPy: dense densities and random test cases."""

import jax
import numpy as np
import scipy.linalg

import jaxvarma as jv


def matrices(params):
    """(ar, ma, cov) with matrix blocks."""
    k = len(np.atleast_2d(params.cov))
    cov = np.reshape(params.cov, (k, k))
    ar, ma = (np.reshape(x, (len(x), k, k)) for x in (params.ar, params.ma))
    return np.asarray(ar), np.asarray(ma), np.asarray(cov + cov.T) / 2


def autocovariances(params, count):
    """Cov(x[t], x[t-j]) for j < count, from a state that stacks lags of x and e."""
    ar, ma, cov = matrices(params)
    k, p, q = len(cov), max(len(ar), 1), len(ma)
    T, R = np.eye((p + q) * k, k=-k), np.zeros(((p + q) * k, k))
    T[p * k : (p + 1) * k] = 0
    for i, block in [*enumerate(ar), *enumerate(ma, p)]:
        T[:k, i * k : (i + 1) * k] = block
    R[:k] = np.eye(k)
    if q:
        R[p * k : (p + 1) * k] = np.eye(k)
    lagged = scipy.linalg.solve_discrete_lyapunov(T, R @ cov @ R.T)[:, :k]
    result = np.empty((count, k, k))
    for j in range(count):
        result[j], lagged = lagged[:k], T @ lagged
    return result


def dense_cov(params, n):
    """The covariance of n rows of the stationary process, stacked time by time."""
    gamma = autocovariances(params, n)
    lag = np.subtract.outer(np.arange(n), np.arange(n))
    blocks = np.where((lag >= 0)[..., None, None], gamma[abs(lag)], gamma[abs(lag)].mT)
    k = gamma.shape[-1]
    return blocks.transpose(0, 2, 1, 3).reshape(n * k, n * k)


def gaussian_logpdf(x, cov):
    factor = np.linalg.cholesky(cov)
    z = np.linalg.solve(factor, x)
    return -(len(x) * np.log(2 * np.pi) + z @ z) / 2 - np.log(np.diag(factor)).sum()


def dense_loglik(params, y):
    """The log-density of the observed cells.

    With differences, that of the differenced series with missing levels integrated
    out; they must all be identified.
    """
    y = np.asarray(y, float)
    k = len(np.atleast_2d(params.cov))
    n, d = len(y), sum(params.differences)
    mean = np.broadcast_to(params.mean, y.shape).reshape(n, k)[d:].ravel()
    y = y.ravel()
    seen = ~np.isnan(y)
    S = dense_cov(params, n - d)
    if not d:
        return gaussian_logpdf((y - mean)[seen], S[np.ix_(seen, seen)])
    D = np.eye(n)
    for lag in params.differences:
        D = D[lag:] - D[:-lag]
    D = np.kron(D, np.eye(k))
    w, X = D[:, seen] @ y[seen] - mean, D[:, ~seen]
    information = X.T @ np.linalg.solve(S, X)
    w = w - X @ np.linalg.solve(information, X.T @ np.linalg.solve(S, w))
    volume = X.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(information)[1]
    return gaussian_logpdf(w, S) + volume / 2


def finite_differences(function, tree, step=1e-5):
    """The central-difference gradient of a scalar function, shaped like `tree`."""
    leaves, structure = jax.tree.flatten(tree)
    x = flat(tree)
    edges = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def rebuild(x):
        parts = zip(np.split(x, edges), leaves, strict=True)
        return structure.unflatten([a.reshape(np.shape(b)) for a, b in parts])

    changes = [
        function(rebuild(x + h)) - function(rebuild(x - h))
        for h in step * np.eye(len(x))
    ]
    return rebuild(np.array(changes) / (2 * step))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def assert_close(actual, expected, tolerance):
    """Two pytrees agree, relative to the largest entry of the second."""
    actual, expected = flat(actual), flat(expected)
    assert np.isfinite(expected).all()
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def random_polynomial(rng, order, k, radius):
    """Gaussian matrices, rescaled so that the largest inverse root is `radius`."""
    blocks = rng.normal(size=(order, k, k))
    if not order:
        return blocks
    T = np.eye(order * k, k=-k)
    T[:k] = np.hstack(list(blocks))
    shrink = radius / np.abs(np.linalg.eigvals(T)).max()
    return blocks * shrink ** np.arange(1, order + 1)[:, None, None]


def random_params(rng, p, q, k=1, differences=()):
    """A stationary, invertible process; k = 1 gives the shapes for one variable."""
    ar = random_polynomial(rng, p, k, rng.uniform(0.3, 0.9))
    ma = -random_polynomial(rng, q, k, rng.uniform(0.3, 0.9))
    root = rng.normal(size=(k, k))
    cov, mean = root @ root.T / k + 0.5 * np.eye(k), rng.normal(size=k)
    if k == 1:
        ar, ma, cov, mean = ar[:, 0, 0], ma[:, 0, 0], cov[0, 0], mean[0]
    return jv.Params(ar, ma, cov=cov, mean=mean, differences=differences)


def sample(rng, params, n, gaps=0.0):
    """n rows drawn from the dense covariance, with a share of cells missing."""
    row = np.shape(params.cov)[:1]
    factor = np.linalg.cholesky(dense_cov(params, n))
    y = (factor @ rng.normal(size=len(factor))).reshape(n, *row) + np.asarray(
        params.mean
    )
    for lag in params.differences:
        for t in range(lag, n):
            y[t] += y[t - lag]
    return np.where(rng.uniform(size=y.shape) < gaps, np.nan, y)
