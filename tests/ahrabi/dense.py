"""Ahrabi's densities with every nk × nk matrix written out."""

import numpy as np

import jaxvarma as jv
from jaxvarma import ahrabi
from tests import oracle


def random_process(rng, p, q, k):
    params = oracle.random_params(rng, p, q, k)
    W = oracle.autocovariances(jv.Params(ma=params.ma, cov=params.cov), q + 1)
    W = W.reshape(q + 1, *np.shape(params.cov))
    return params, ahrabi.CovarianceParams(params.ar, covariances=W, mean=params.mean)


def coefficients(params):
    k = np.size(params.mean)
    W = np.reshape(params.covariances, (-1, k, k))
    return oracle.flat((params.ar, W[0][np.tril_indices(k)], W[1:], params.mean))


def moments(coef, p, k, n, domain):
    """The mean and covariance of n rows. The coefficients may be complex."""
    ar, first, later, mean = np.split(
        coef, [p * k * k, p * k * k + k * (k + 1) // 2, len(coef) - k]
    )
    shift = np.eye(n, k=-1) if domain == "time" else np.roll(np.eye(n), 1, 0)

    def operator(blocks):
        terms = enumerate(blocks.reshape(-1, k, k), 1)
        lagged = (np.kron(np.linalg.matrix_power(shift, j), b) for j, b in terms)
        return sum(lagged, np.zeros((n * k, n * k)))

    lower = np.zeros((k, k), coef.dtype)
    lower[np.tril_indices(k)] = first
    noise = np.kron(np.eye(n), lower + np.tril(lower, -1).T)
    noise = noise + operator(later) + operator(later).T
    inverse = np.linalg.inv(np.eye(n * k) - operator(ar))
    return np.tile(mean, n), inverse @ noise @ inverse.T


def loglik(coef, p, y, domain):
    mean, cov = moments(coef, p, y[0].size, len(y), domain)
    return oracle.gaussian_logpdf(y.ravel() - mean, cov)


def score_and_information(coef, p, y, domain):
    """The textbook formulas, with the moments differentiated by a complex step."""
    shape = p, y[0].size, len(y), domain
    mean, cov = moments(coef, *shape)
    moved = [moments(coef + 1e-30j * e, *shape) for e in np.eye(len(coef))]
    d_mean, d_cov = (np.imag(a) * 1e30 for a in zip(*moved, strict=True))
    inverse = np.linalg.inv(cov)
    u, relative = inverse @ (y.ravel() - mean), inverse @ d_cov
    score = d_mean @ u + (d_cov @ u @ u - np.einsum("aii", relative)) / 2
    traces = np.einsum("aij,bji", relative, relative)
    return score, traces / 2 + d_mean @ inverse @ d_mean.T


def hessian(coef, p, y, domain, step=1e-4):
    """Five-point differences of the score."""

    def along(e):
        at = [
            score_and_information(coef + j * step * e, p, y, domain)[0]
            for j in (-2, -1, 1, 2)
        ]
        return np.array([1, -8, 8, -1]) @ at / (12 * step)

    return np.array([along(e) for e in np.eye(len(coef))])
