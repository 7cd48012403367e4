import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.process.factorization import factorize, ma_covariances
from tests import oracle


def covariances(ma, cov):
    return oracle.autocovariances(jv.Params(ma=ma, cov=cov), len(ma) + 1)


def inverse_roots(ma):
    q, k, _ = ma.shape
    T = np.eye(q * k, k=-k)
    T[:k] = -np.hstack(list(ma))
    return np.abs(np.linalg.eigvals(T))


@pytest.mark.parametrize(("q", "k"), [(0, 2), (2, 1), (2, 2)])
def test_an_invertible_process_is_recovered_in_any_units(q, k):
    _, ma, cov = oracle.matrices(
        oracle.random_params(np.random.default_rng(q), 0, q, k)
    )
    W = covariances(ma, cov)
    oracle.assert_close(jax.jit(ma_covariances)(ma, cov), W, 1e-12)
    oracle.assert_close(factorize(W), (ma, cov), 1e-11)
    units = np.array([1e9, 1e-9])[:k]
    found, noise = map(np.asarray, factorize(W * np.outer(units, units)))
    rescaled = found * np.outer(1 / units, units), noise / np.outer(units, units)
    oracle.assert_close(rescaled, (ma, cov), 1e-11)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("radius", [0.9999, 1.0, 3.0])
def test_roots_are_brought_onto_or_outside_the_circle(k, radius):
    rng = np.random.default_rng(k)
    for _ in range(50):
        ma = -oracle.random_polynomial(rng, 2, k, radius)
        W = covariances(ma, np.eye(k) + 0.5)
        found, cov = map(np.asarray, factorize(W))
        oracle.assert_close(covariances(found, cov), W, 1e-10)
        expected = np.minimum(inverse_roots(ma), 1 / inverse_roots(ma)).max()
        assert inverse_roots(found).max() == pytest.approx(expected, abs=3e-7)


def test_a_double_unit_root_keeps_its_covariances():
    W = covariances(np.array([-2.0, 1.0]).reshape(2, 1, 1), np.eye(1))
    oracle.assert_close(covariances(*map(np.asarray, factorize(W))), W, 1e-10)


@pytest.mark.parametrize("W", [[1, 0.500001, 0], [1, 0.2, 0.9], [-1, 0, 0], [0, 0, 0]])
def test_impossible_covariances_give_nan(W):
    assert np.isnan(oracle.flat(factorize(np.reshape(W, (3, 1, 1)) * 1.0))).all()


def test_the_derivative_inverts_that_of_the_covariances():
    rng = np.random.default_rng(0)
    _, ma, cov = oracle.matrices(oracle.random_params(rng, 0, 1, 2))
    weights = rng.normal(size=ma.shape), cov

    def round_trip(ma, cov):
        found = factorize(ma_covariances(ma, cov))
        return sum(jnp.sum(a * b) for a, b in zip(found, weights, strict=True))

    oracle.assert_close(jax.jit(jax.grad(round_trip, (0, 1)))(ma, cov), weights, 1e-9)
