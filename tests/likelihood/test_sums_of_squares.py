"""The conditional, profile and corrected sums of squares."""

import itertools

import jax
import numpy as np
import pytest

import jaxvarma as jv
from tests import oracle

QUICK = [(2, 1, 2)]
SLOW = [(1, 3, 1), (0, 0, 1), (3, 0, 1), (0, 2, 2), (2, 2, 1), (1, 1, 3), (1, 14, 1)]
GRID = QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in SLOW]


def shephard_recursion(params, y, skip=0):
    """Whitened residuals and their derivatives in the initial state, by a loop."""
    ar, ma, cov = oracle.matrices(params)
    k = len(cov)
    m = max(len(ar), len(ma) + 1) * k
    T, h = np.eye(m, k=k), np.eye(m, k)
    T[: len(ar) * k, :k], h[k : (len(ma) + 1) * k] = (
        x.reshape(-1, k) for x in (ar, ma)
    )
    D, rows = np.hstack([np.zeros((m, 1)), T]), []
    for t, x in enumerate((y - params.mean).reshape(-1, k)):
        v = np.hstack([x[:, None], np.zeros((k, m))]) - D[:k]
        D = T @ (D + (np.eye(m, k) if t < skip else h) @ v)
        rows.append(np.linalg.solve(np.linalg.cholesky(cov), v))
    v = np.vstack(rows[skip:])
    constant = len(v) * (np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] / k)
    return v[:, 0], v[:, 1:], constant


def expected_loglik(params, y, method, presample="zero"):
    if method == "css":
        return oracle.dense_loglik(params, y)
    skip = len(params.ar) if presample == "observed" else 0
    e, V, constant = shephard_recursion(params, y, skip)
    if method == "profile":
        e = e - V @ np.linalg.lstsq(V, e, rcond=1e-10)[0]
    return -(constant + e @ e) / 2


@pytest.mark.parametrize(
    "options",
    [
        {"method": "css"},
        {"method": "profile"},
        {"method": "conditional"},
        {"method": "conditional", "presample": "observed"},
    ],
    ids=lambda options: "-".join(options.values()),
)
@pytest.mark.parametrize(("p", "q", "k"), GRID)
@pytest.mark.grid
@pytest.mark.slow
def test_value_and_score(p, q, k, options):
    rng = np.random.default_rng([p, q, k])
    params = oracle.random_params(rng, p, q, k)
    y = oracle.sample(rng, params, 20)
    y[:2] = y[-1:] = np.nan
    expected = expected_loglik(params, y[2:-1], **options)
    assert jv.loglik(params, y, **options) == pytest.approx(expected, rel=1e-9)
    plain = jv.score(params, y, derivative="autodiff", **options)
    oracle.assert_close(jv.score(params, y, **options), plain, 1e-8)


@pytest.mark.parametrize("method", ["css", "profile"])
def test_zero_trailing_coefficients_and_short_series(method):
    rng = np.random.default_rng(0)
    params = oracle.random_params(rng, 2, 1, 2)
    y = oracle.sample(rng, params, 20)
    params.ar[0] *= 0.3
    params.ar[1] = 0
    for rows in 20, 1:
        y[rows:] = np.nan
        expected = expected_loglik(params, y[:rows], method)
        assert jv.loglik(params, y, method) == pytest.approx(expected, rel=1e-9)


def test_non_invertible_ma_is_right_or_refused():
    rng = np.random.default_rng(0)
    refused = []
    for root, other in itertools.product(
        [1, 1.01, 1.03, 1.05, 1.1, 1.5, 40], [0, 0.5, 1]
    ):
        params = jv.Params([0.5], [root + other, root * other], cov=1.0)
        y = oracle.sample(rng, params, 200)
        try:
            value = jv.loglik(params, y, "css")
        except ValueError as error:
            assert "not invertible" in str(error)
            refused.append(root)
        else:
            assert value == pytest.approx(oracle.dense_loglik(params, y), rel=1e-9)
    assert min(refused) > 1.01
    assert refused.count(1.5) == 3


def test_gaps_are_refused_by_name():
    params, y = jv.Params([0.5], cov=1.0), np.array([1.0, np.nan, 2.0])
    with pytest.raises(ValueError, match=r"cannot take gaps.*'kalman'"):
        jv.loglik(params, y, "css")
    assert np.isnan(jax.jit(lambda y: jv.loglik(params, y, "css"))(y))
