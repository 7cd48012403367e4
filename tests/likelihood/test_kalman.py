import decimal
import itertools

import jax
import numpy as np
import pytest

import jaxvarma as jv
from tests import oracle

QUICK = [(0, 0, 1), (2, 2, 1), (0, 3, 2)]
GRID = [
    pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
    for case in itertools.product(range(4), range(4), (1, 2, 3))
]


def check(params, y):
    expected = oracle.dense_loglik(params, y)
    assert jv.loglik(params, y) == pytest.approx(expected, rel=1e-9)
    score = jv.score(params, y)
    oracle.assert_close(score, jv.score(params, y, derivative="autodiff"), 1e-8)
    numeric = oracle.finite_differences(lambda p: oracle.dense_loglik(p, y), params)
    oracle.assert_close(score, numeric, 1e-5)


@pytest.mark.parametrize(("p", "q", "k"), GRID)
@pytest.mark.grid
@pytest.mark.slow
def test_value_and_score_match_the_dense_density(p, q, k):
    rng = np.random.default_rng([p, q, k])
    for gaps, rows in (0, 12), (0.3, 12), (0, 2), (0, 1):
        params = oracle.random_params(rng, p, q, k)
        y = oracle.sample(rng, params, 12, gaps)
        y[rows:] = np.nan
        check(params, y)


@pytest.mark.slow
def test_fewer_rows_than_the_order():
    rng = np.random.default_rng(0)
    params = oracle.random_params(rng, 3, 3)
    check(params, oracle.sample(rng, params, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "q", "k", "differences"), [(1, 1, 1, (1, 4)), (1, 2, 2, (1, 1))]
)
@pytest.mark.grid
def test_gaps_under_differencing_are_integrated_out(p, q, k, differences):
    rng = np.random.default_rng(1)
    params = oracle.random_params(rng, p, q, k, differences)
    y = oracle.sample(rng, params, 24, 0.15)
    y[0], y[2] = np.nan, np.nan
    check(params, y)
    assert jax.jit(jv.loglik)(params, y) == pytest.approx(jv.loglik(params, y))


@pytest.mark.parametrize(
    ("dtype", "unit"),
    [("float64", 1e100), ("float64", 1e-100), ("float32", 1e12), ("float32", 1e-12)],
)
def test_no_variance_is_squared(dtype, unit):
    y = oracle.sample(np.random.default_rng(0), jv.Params([0.6], [0.3], cov=1.0), 12)
    expected = oracle.dense_loglik(jv.Params([0.6], [0.3], cov=1.0), y)
    scaled = jv.Params([0.6], [0.3], cov=unit**2), unit * y
    value = jv.loglik(*jax.tree.map(lambda x: jax.numpy.asarray(x, dtype), scaled))
    assert value == pytest.approx(expected - 12 * np.log(unit), rel=1e-6)


@pytest.mark.slow
def test_large_matrices_that_nearly_cancel_keep_their_digits():
    ar = np.array([[300, -300.3], [299.5, -299.8]])
    ma = np.array([[-300, 300.1], [-299.7, 299.8]])
    params = jv.Params([ar], [ma], cov=np.eye(2))
    y = jv.simulate(jax.random.key(0), params, 12)
    # The innovations algorithm, in more digits than any float has.
    with decimal.localcontext(prec=60):
        A, B, x = (np.vectorize(decimal.Decimal)(np.asarray(v)) for v in (ar, ma, y))
        term, P, mean, expected = A + B, 0, 0, -y.size * np.log(2 * np.pi) / 2
        for _ in range(200):
            term, P = A @ term, P + term @ term.T
        for row in x:
            (a, b), (_, d) = P + np.eye(2, dtype=int)
            inverse, v = np.array([[d, -b], [-b, a]]) / (a * d - b * b), row - mean
            expected -= float((a * d - b * b).ln() + v @ inverse @ v) / 2
            mean, P = A @ row + B @ inverse @ v, B @ B.T - B @ inverse @ B.T
    assert jv.loglik(params, y) == pytest.approx(expected, abs=1e-4)
