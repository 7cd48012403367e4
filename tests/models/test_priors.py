"""Posterior modes and their errors, against dense densities and priors by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxvarma as jv
from jaxvarma.models.priors import log_variance_ratio
from tests import oracle

ARMA = jv.ARIMA(1, 0, 1)
NOISE = np.random.default_rng(1).normal(size=60)


def weak_posterior(c, y=NOISE):
    process = jv.Params(c[:1], c[1:2], mean=c[2], cov=c[3])
    return oracle.dense_loglik(process, y) + np.log(1 - c[:2] ** 2).sum()


def derivatives(function, c, step=1e-4):
    """The gradient and the Hessian, by central differences."""
    steps = step * np.eye(len(c))

    def gradient(c):
        return np.array([function(c + e) - function(c - e) for e in steps]) / (2 * step)

    hessian = [gradient(c + e) - gradient(c - e) for e in steps]
    return gradient(c), np.array(hessian) / (2 * step)


def assert_mode(fit, log_posterior):
    gradient, hessian = derivatives(log_posterior, fit.coef)
    assert fit.status == jv.Status.CONVERGED
    np.testing.assert_allclose(gradient * fit.stderr, 0, atol=1e-3)
    oracle.assert_close(fit.coef_cov, np.linalg.inv(-hessian), 1e-4)


@pytest.mark.slow
def test_the_weak_prior_gives_the_dense_mode_and_its_curvature():
    fit = jv.fit(ARMA, NOISE, prior="weak")
    assert_mode(fit, weak_posterior)
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, NOISE))


@pytest.mark.slow
def test_the_weak_prior_ignores_units():
    fit, scaled = (jv.fit(ARMA, y, prior="weak") for y in (NOISE, 1e4 * NOISE + 7))
    units = np.array([1, 1, 1e4, 1e8])
    np.testing.assert_allclose(scaled.coef, fit.coef * units + [0, 0, 7, 0], rtol=1e-6)
    np.testing.assert_allclose(scaled.stderr, fit.stderr * units, rtol=1e-6)


@pytest.mark.costly
def test_a_summary_on_the_boundary_points_to_the_prior():
    fit = jv.fit(ARMA, NOISE)
    assert fit.status == jv.Status.BOUNDARY
    assert "prior='weak' gives one" in " ".join(fit.summary().notes)
    assert "posterior mode" in " ".join(
        jv.fit(ARMA, NOISE, prior="weak").summary().notes
    )


@pytest.mark.costly
def test_a_saved_fit_keeps_its_prior(tmp_path):
    fit = jv.fit(ARMA, NOISE, prior="weak")
    fit.save(tmp_path / "weak.fit")
    loaded = jv.load(tmp_path / "weak.fit")
    assert loaded.prior == fit.prior
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(ValueError, match="prior"):
        loaded.lr_test(jv.fit(jv.ARIMA(1), NOISE))


def test_the_weak_prior_of_a_vector_is_the_same_in_any_linear_coordinates():
    rng = np.random.default_rng(0)
    process, B = oracle.random_params(rng, 2, 0, 3), rng.normal(size=(3, 3))
    variance = oracle.autocovariances(process, 1)[0]
    expected = np.log(np.linalg.det(variance) / np.linalg.det(process.cov))
    for M in np.eye(3), B:
        ar, cov = M @ process.ar @ np.linalg.inv(M), M @ process.cov @ M.T
        assert jax.jit(log_variance_ratio)(ar, cov) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("strong", "prior must be"),
        (lambda process: process.ar, "must return one number"),
        (jv.Minnesota(first_lag=[1, 0]), "one for each of the 1"),
    ],
)
def test_an_unsuitable_prior_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(ARMA, NOISE, prior=prior)


@pytest.mark.slow
def test_the_implicit_derivative_is_that_of_the_mode():
    direction = np.random.default_rng(2).normal(size=len(NOISE))

    def estimate(y):
        return jv.fit(ARMA, y, prior="weak", stderr=None).coef

    coef, change = jax.jit(lambda y: jax.jvp(estimate, (y,), (direction,)))(NOISE)
    joint = derivatives(
        lambda v: weak_posterior(v[:4], NOISE + v[4] * direction), np.append(coef, 0)
    )[1]
    oracle.assert_close(change, -np.linalg.solve(joint[:4, :4], joint[:4, 4]), 1e-4)


@pytest.mark.slow
def test_a_function_sees_the_process_in_the_units_of_the_data(tmp_path):
    def prior(process):
        return -((process.mean - 40) ** 2) / 2 - 30 * jnp.log(process.cov)

    def posterior(c):
        process = jv.Params(c[:1], mean=c[1], cov=c[2])
        return oracle.dense_loglik(process, y) + float(prior(process))

    y = 2 * NOISE + 42
    fit = jv.fit(jv.ARIMA(1), y, prior=prior)
    assert_mode(fit, posterior)
    fit.save(tmp_path / "own.fit")
    assert "prior=prior" in " ".join(jv.load(tmp_path / "own.fit").summary().notes)
    assert jv.load(tmp_path / "own.fit", prior=prior).prior == fit.prior


def vector_process(c, p, q):
    blocks = c[:-5].reshape(p + q, 2, 2)
    return jv.Params(blocks[:p], blocks[p:], mean=c[-5:-3], cov=c[[[-3, -2], [-2, -1]]])


@pytest.mark.slow
def test_the_minnesota_prior_gives_the_dense_mode_and_its_curvature():
    y = np.random.default_rng(3).normal(size=(40, 2)).cumsum(0) * [1, 3]

    def posterior(c):
        process = vector_process(c, 2, 0)
        size = np.sqrt(np.diag(process.cov))
        deviation = 0.2 * np.where(np.eye(2), 1, 0.5 * np.outer(size, 1 / size))
        z = (process.ar - [np.eye(2), np.zeros((2, 2))]) / [deviation, deviation / 2]
        return oracle.dense_loglik(process, y) - np.sum(z**2) / 2

    assert_mode(jv.fit(jv.VARMA(2), y, prior="minnesota"), posterior)


@pytest.mark.slow
def test_the_weak_prior_gives_the_dense_mode_of_a_varma():
    y = np.random.default_rng(4).normal(size=(40, 2))

    def posterior(c):
        process = vector_process(c, 1, 1)
        total = oracle.dense_loglik(process, y)
        for matrix in process.ar[0], process.ma[0]:
            variance = scipy.linalg.solve_discrete_lyapunov(matrix, process.cov)
            total += np.log(np.linalg.det(process.cov) / np.linalg.det(variance))
        return total

    assert_mode(jv.fit(jv.VARMA(1, 1), y, prior="weak"), posterior)
