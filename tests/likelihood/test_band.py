"""The handwritten adjoint of the Cholesky likelihood's covariances."""

import jax
import numpy as np
import pytest

from jaxvarma.likelihood.cholesky import build_band
from jaxvarma.process.params import Arma
from tests import oracle

ORDERS = [(1, 0, 1), (0, 2, 2), (3, 0, 2), (1, 3, 2), (3, 1, 3), (2, 2, 1)]


@pytest.mark.parametrize(
    ("p", "q", "k"),
    [(2, 2, 2), *(pytest.param(*order, marks=pytest.mark.slow) for order in ORDERS)],
)
def test_the_adjoint_of_the_band_is_its_derivative(p, q, k):
    rng = np.random.default_rng(0)
    arma = Arma(*oracle.matrices(oracle.random_params(rng, p, q, k)))
    shapes = jax.eval_shape(lambda arma: build_band(arma)[0], arma)
    weights = jax.tree.map(lambda x: rng.normal(size=x.shape), shapes)

    @jax.jit
    def objective_and_adjoint(arma):
        band, pull_back = build_band(arma._replace(cov=(arma.cov + arma.cov.T) / 2))
        value = sum((x * w).sum() for x, w in zip(band, weights, strict=True))
        return value, pull_back(weights)

    expected = oracle.finite_differences(lambda x: objective_and_adjoint(x)[0], arma)
    oracle.assert_close(objective_and_adjoint(arma)[1], expected, 1e-7)
