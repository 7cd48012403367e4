"""`information`, against closed forms and derivatives of dense densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.filters.calls import _guarded
from tests import oracle, statespace_oracle

Y, THETA = np.sin(np.arange(9.0) ** 2), np.array([0.6, 0.3])
KINDS = "expected", "observed", "opg"


def ar1(theta):
    return jv.Params(ar=theta[:1], cov=jnp.exp(theta[1]))


def ar1_expected(phi, n=9):
    cross = phi / (1 - phi**2)
    return [[2 * cross**2 + (n - 1) / (1 - phi**2), cross], [cross, n / 2]]


def slopes(function, theta, step=1e-4):
    steps = step * np.eye(len(theta))
    return np.array([function(theta + e) - function(theta - e) for e in steps]) / (
        2 * step
    )


def by_differences(kind, rows, theta):
    """A kind of information from `rows(theta)`, the log-densities of the rows."""
    if kind == "opg":
        return (scores := slopes(rows, theta)) @ scores.T
    return -slopes(lambda x: slopes(rows, x).sum(1), theta)


@pytest.mark.parametrize("kind", KINDS)
def test_an_autoregression_has_its_closed_form_away_from_the_maximum(kind):
    def rows(theta):
        variances = np.exp(theta[1]) / np.r_[1 - theta[0] ** 2, np.ones(8)]
        errors = Y - theta[0] * np.r_[0, Y[:-1]]
        return -(np.log(variances) + errors**2 / variances) / 2

    with jax.enable_x64(False):
        found = jv.information(ar1, THETA.tolist(), Y, kind)
    assert isinstance(found, np.ndarray) and found.dtype == np.float64
    expected = kind == "expected"
    truth = ar1_expected(0.6) if expected else by_differences(kind, rows, THETA)
    np.testing.assert_allclose(found, truth, 1e-6)


def test_a_closure_is_read_anew_without_compiling_again():
    def build(theta):
        return ar1(theta + np.array([shift, 0]))

    sizes = set()
    for shift in 0.0, 0.2:
        found = jv.information(build, THETA, Y)
        np.testing.assert_allclose(found, ar1_expected(0.6 + shift))
        sizes.add(_guarded._cache_size())
    jv.information(lambda theta: ar1(theta), THETA, Y)
    assert sizes == {_guarded._cache_size()}


def test_float32_is_kept_and_a_traced_closure_may_be_invalid():
    theta, y = jnp.zeros(2, "float32"), jnp.asarray(Y, "float32")

    def at(shift):
        return jv.information(lambda theta: ar1(theta + shift), theta, y)

    found = jax.jit(jax.vmap(at))(jnp.array([0.6, 1.1], "float32"))
    assert found.dtype == np.float32 and np.isnan(found[1]).all()
    np.testing.assert_allclose(found[0], ar1_expected(0.6), 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ar1, THETA, Y, "sandwich"), "kind must be"),
        ((ar1(THETA), THETA, Y), "build must be a function"),
        ((ar1, 0.5, Y), "theta must be a vector"),
        ((ar1, [THETA], Y), "theta must be a vector"),
        ((lambda theta: theta, THETA, Y), "must return a Params or a StateSpace"),
        ((ar1, THETA, np.c_[Y, Y]), r"y must have shape \(n,\)"),
        ((ar1, THETA, np.r_[Y, np.inf]), "infinite in row 9"),
        ((ar1, [1.1, 0.0], Y), "not stationary"),
        ((ar1, [1.1, 0.0], Y, "observed"), "not stationary"),
    ],
)
def test_a_wrong_call_says_why(arguments, message):
    with pytest.raises(ValueError, match=message):
        jv.information(*arguments)


def differenced(theta):
    a, b, c = theta
    ma, cov = [[[a * b, 0.2], [0.0, b]]], [[1 + c**2, c], [c, 2.0]]
    return jv.Params(ma=ma, cov=cov, mean=[a, c**2], differences=(1,))


def varying(theta):
    a, b, c = theta
    Z = jnp.stack([jnp.ones((9, 2)), 1 + a * np.c_[Y, Y**2]], axis=2)
    T, Q = [[1.0, 0.0], [0.0, a * b]], [[b**2, 0.0], [0.0, 1.0]]
    fixed = {"c": np.zeros(2), "R": np.eye(2), "a0": np.zeros(2), "P0": np.eye(2)}
    S, d = jnp.exp(c) * np.eye(2), [0.0, b]
    return jv.StateSpace(d=d, Z=Z, S=S, T=T, Q=Q, diffuse=(0,), **fixed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["expected", "observed"])
@pytest.mark.parametrize("build", [differenced, varying])
def test_several_variables_with_gaps_agree_with_the_dense_density(build, kind):
    theta, y = np.array([0.5, 0.4, -0.3]), np.c_[Y, Y[::-1]]
    y[3], y[6, 1] = np.nan, np.nan
    dense = oracle.dense_loglik if build is differenced else statespace_oracle.loglik

    def observed(y):
        def rows(theta):
            return np.array([dense(jax.tree.map(np.asarray, build(theta)), y)])

        return by_differences("observed", rows, theta)

    if kind == "observed":
        truth = observed(y)
    else:
        # It is quadratic in y, so its mean is that over ± the columns of a root.
        mean, cov = dense_moments(jax.tree.map(np.asarray, build(theta)), y)
        root = np.linalg.cholesky(len(cov) * cov).T
        points = np.tile(y, (2 * len(cov), 1, 1))
        points[:, ~np.isnan(y)] = mean + np.r_[root, -root]
        truth = np.mean([observed(x) for x in points], axis=0)
    oracle.assert_close(jv.information(build, theta, y, kind), truth, 1e-5)


def dense_moments(process, y):
    """The mean and covariance of the observed cells, from any one start."""
    if isinstance(process, jv.StateSpace):
        return statespace_oracle.moments(process, y)[::2]
    sums = np.kron(np.tri(len(y)), np.eye(2))[~np.isnan(y).ravel()]
    cov = sums @ oracle.dense_cov(process, len(y)) @ sums.T
    return sums @ np.tile(process.mean, len(y)), cov


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_its_inverse_at_an_estimate_is_the_covariance_of_a_fit(kind):
    def build(theta):
        return jv.Params(ar=theta[:1], cov=theta[1], differences=(1,))

    y = jv.datasets.macro()["unemp"]
    fit = jv.fit(jv.ARIMA(1, 1, 0), y, stderr=kind)
    found = jv.information(build, fit.coef, y.iloc[::-1], kind)
    oracle.assert_close(np.linalg.inv(found), fit.coef_cov, 1e-6)
