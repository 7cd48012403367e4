import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxvarma.likelihood.information.fisher import expected_information
from tests import oracle
from tests import statespace_oracle as dense

slow = pytest.mark.slow
information = jax.jit(expected_information, static_argnames="gaps")


def check(process, y, moments, **options):
    """`moments` gives the mean and covariance of contrasts free of a diffuse start."""
    rng, step = np.random.default_rng(0), 1e-6
    directions = jax.tree.map(lambda x: rng.normal(size=(4, *np.shape(x))), process)

    def moved(i, size):
        return moments(jax.tree.map(lambda x, d: x + size * d[i], process, directions))

    pairs = [zip(moved(i, step), moved(i, -step), strict=True) for i in range(4)]
    slopes = [[(up - down) / (2 * step) for up, down in pair] for pair in pairs]
    d_mean, d_cov = map(np.array, zip(*slopes, strict=True))
    inverse = np.linalg.inv(moments(process)[1])
    scaled = inverse @ d_cov
    expected = (
        np.einsum("aij,bji->ab", scaled, scaled) / 2 + d_mean @ inverse @ d_mean.T
    )
    oracle.assert_close(information(process, directions, y, **options), expected, 1e-7)


@pytest.mark.parametrize(
    ("k", "differences", "gaps"),
    [
        (1, (1, 2), True),
        pytest.param(1, (1, 2), False, marks=slow),
        pytest.param(2, (), True, marks=slow),
    ],
)
def test_params_match_the_dense_formula(k, differences, gaps):
    rng, n = np.random.default_rng(1), 16
    params = oracle.random_params(rng, 1, 2, k, differences)
    y = oracle.sample(rng, params, n, gaps=0.2 * gaps)
    y[0] = np.nan
    params = dataclasses.replace(params, mean=rng.normal(size=y.shape))
    D, d = np.eye(n), sum(differences)
    for lag in differences:
        D = D[lag:] - D[:-lag]
    contrasts = scipy.linalg.null_space(
        np.kron(D, np.eye(k))[:, np.isnan(y).ravel()].T
    ).T

    def moments(params):
        cov = oracle.dense_cov(params, n - d)
        return contrasts @ params.mean[d:].ravel(), contrasts @ cov @ contrasts.T

    check(params, y, moments, gaps=gaps)


@slow
@pytest.mark.parametrize(("varying", "start"), [("", "stationary"), ("dZT", "mixed")])
def test_state_space_matches_the_dense_formula(varying, start):
    model, y = dense.random_case(2, varying, start)
    mean, X, cov = dense.moments(model, y)
    weights = np.linalg.solve(cov, X).T
    delta = np.linalg.solve(weights @ X, weights @ (y[~np.isnan(y)] - mean))
    contrasts = scipy.linalg.null_space(X.T).T

    def moments(model):
        mean, X, cov = dense.moments(model, y)
        return contrasts @ (mean + X @ delta), contrasts @ cov @ contrasts.T

    check(model, y, moments)
