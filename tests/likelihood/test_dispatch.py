"""The value that a search sees."""

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core.lanes import Lanes
from jaxvarma._core.maps import map_lanes
from jaxvarma.filters.series import Series
from jaxvarma.likelihood import kalman
from jaxvarma.likelihood.dispatch import search_likelihood
from jaxvarma.likelihood.registry import Method
from jaxvarma.likelihood.routes import Structure
from jaxvarma.process.params import to_arma
from tests import oracle

slow = pytest.mark.slow


def evaluate(method, arma, y):
    series = Series(jax.numpy.nan_to_num(y), y == y)
    structure = Structure(len(arma.cov), len(arma.ar), len(arma.ma), invertible=True)
    return search_likelihood(structure, method, False, series)((arma, series.x))


@jax.jit
def searched(params, y):
    return evaluate(Method("auto"), to_arma(params), y)[0]


@pytest.mark.parametrize(
    ("dtype", "variances", "rel"),
    [(np.float64, [1e-36, 1, 1e36], 1e-12), (np.float32, [1e-8, 1, 1e8], 1e-5)],
)
def test_it_is_the_dense_density_over_a_wide_range_of_variances(dtype, variances, rel):
    y = np.random.default_rng(0).normal(size=(45, 1))
    y[[3, 20, 43, 44]] = np.nan
    for cov in variances:
        params, scaled = jv.Params(ar=[0.6], ma=[0.3], cov=float(cov)), y * cov**0.5
        expected = oracle.dense_loglik(params, scaled[:, 0])
        narrow = jax.tree.map(lambda x: np.asarray(x, dtype), (params, scaled))
        assert searched(*narrow) == pytest.approx(expected, rel=rel)


def test_negative_variances_do_not_cancel_in_pairs():
    params = jv.Params(ar=[0.6], ma=[0.3], cov=1.0)
    negative = jax.tree.map(np.negative, params)
    assert np.isfinite(searched(params, np.ones((16, 1))))
    assert np.isnan(searched(negative, np.ones((16, 1))))


def assert_is_exact(processes, ys, hardware, max_gaps=0, tolerance=1e-9):
    """Values against the dense density, and scores against the filter's."""
    x = np.stack(ys).reshape(len(ys), len(ys[0]), -1)
    armas = jax.tree.map(lambda *a: np.stack(a), *map(to_arma, processes))

    def search(arma, x):
        value, _, score = evaluate(Method("auto", max_gaps), arma, x)
        return value, score

    def filtered(arma, x):
        series = Series(jax.numpy.nan_to_num(x), x == x)
        d_arma, d_x = kalman.evaluate(arma, series)[1](1.0)
        return d_arma, jax.numpy.where(series.observed, d_x, 0)

    lanes = None if hardware == "cpu" else Lanes(len(ys), hardware)
    mapped = jax.jit(lambda *inputs: map_lanes(lambda x: search(*x), inputs, lanes))
    values, (d_arma, d_x) = mapped(armas, x)
    scores = d_arma, np.where(np.isnan(x), 0, d_x)
    dense = [oracle.dense_loglik(*pair) for pair in zip(processes, ys, strict=True)]
    np.testing.assert_allclose(values, dense, rtol=tolerance)
    oracle.assert_close(scores, jax.jit(jax.vmap(filtered))(armas, x), 100 * tolerance)


def of_unequal_lengths(p, q, k, gaps=0.0):
    rng = np.random.default_rng(p + q)
    drawn = (oracle.random_params(rng, p, q, k) for _ in range(4))
    processes = [jv.Params(x.ar, x.ma, cov=x.cov) for x in drawn]
    ys = [oracle.sample(rng, process, 70, gaps) for process in processes]
    for y, rows in zip(ys, (70, 33, 2, 1), strict=True):
        y[0], y[rows:] = 0.5, np.nan
    return processes, ys


@pytest.mark.grid
@pytest.mark.parametrize(
    ("p", "q"),
    [(2, 3), *(pytest.param(*x, marks=slow) for x in [(1, 0), (0, 1), (4, 1)])],
)
@pytest.mark.costly
def test_one_variable_on_scalars(p, q):
    assert_is_exact(*of_unequal_lengths(p, q, 1), "cpu")


@pytest.mark.grid
@pytest.mark.parametrize(
    ("p", "q", "k", "gaps"),
    [
        (1, 1, 1, 0),
        *(pytest.param(*x, marks=slow) for x in [(1, 9, 1, 0), (2, 1, 2, 0)]),
        pytest.param(1, 1, 2, 0.1, marks=slow),
    ],
)
@pytest.mark.parametrize("hardware", ["accelerator", "cpu lanes"])
def test_lanes(p, q, k, gaps, hardware):
    assert_is_exact(*of_unequal_lengths(p, q, k, gaps), hardware, 999 if gaps else 0)


@slow
@pytest.mark.parametrize("hardware", ["cpu", "cpu lanes", "accelerator"])
def test_roots_on_the_circle(hardware):
    roots = [1, -1], [1, 0.5], [-1, 0], np.exp([1j, -1j]), [1, 1]
    processes = [jv.Params([0.5], np.poly(x).real[1:], cov=2.0) for x in roots]
    shocks = np.random.default_rng(0).normal(size=102)
    ys = [np.convolve(shocks, np.r_[1, x.ma], "valid") for x in processes]
    assert_is_exact(processes, ys, hardware, tolerance=1e-7)
