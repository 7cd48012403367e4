import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.filters.series import Series
from jaxvarma.likelihood import whittle
from jaxvarma.likelihood.fourier import fourier_grid, fourier_transform
from jaxvarma.process.params import Arma, to_arma
from tests import oracle

WIDE = [(0, 0, 1), (2, 2, 1), (3, 0, 1), (0, 2, 2)]
GRID = [(1, 2, 2), *(pytest.param(*c, marks=pytest.mark.slow) for c in WIDE)]


def circulant_cov(arma, n):
    """The covariance of the solution of the ARMA equation on a circle of n times."""

    def operator(blocks):
        shifts = (np.roll(np.eye(n), j + 1, 0) for j in range(len(blocks)))
        return sum(map(np.kron, shifts, blocks), np.eye(n * len(arma.cov)))

    root = np.linalg.solve(operator(-arma.ar), operator(arma.ma))
    return root @ np.kron(np.eye(n), arma.cov) @ root.T


@jax.jit(static_argnames="derivative")
def differentiate(params, y, derivative="analytic"):
    function = jax.value_and_grad(jv.loglik, (0, 1))
    return function(params, y, "whittle", derivative=derivative)


@pytest.mark.parametrize(("p", "q", "k"), GRID)
def test_value_and_score_are_those_of_the_circulant_density(p, q, k):
    rng = np.random.default_rng([p, q, k])
    for start, stop in (0, 12), (0, 11), (3, 11), (0, 2), (5, 6):
        params = oracle.random_params(rng, p, q, k)
        x = oracle.sample(rng, params, stop - start)
        y = np.full((12, *x.shape[1:]), np.nan)
        y[start:stop] = x
        cov = circulant_cov(Arma(*oracle.matrices(params)), len(x))
        expected = oracle.gaussian_logpdf((x - params.mean).ravel(), cov)
        with jax.debug_nans(len(x) == 12):
            value, score = differentiate(params, y)
        assert value == pytest.approx(expected, rel=1e-9)
        oracle.assert_close(score, differentiate(params, y, "autodiff")[1], 1e-8)
    assert not oracle.flat(differentiate(params, np.full_like(y, np.nan))).any()


def test_information_matches_the_dense_formula():
    rng = np.random.default_rng(0)
    arma = Arma(*oracle.matrices(oracle.random_params(rng, 2, 1, 2)))
    ar, ma, cov = (rng.normal(size=(5, *a.shape)) for a in arma)
    directions, regressors = Arma(ar, ma, cov + cov.mT), rng.normal(size=(3, 9, 2))

    @jax.jit
    def both(rows):
        process = whittle.information(arma, directions, 9, rows)
        return process, whittle.mean_information(arma, regressors, rows)

    for n in 9, 6:
        inverse = np.linalg.inv(circulant_cov(arma, n))
        # A complex step differentiates to rounding.
        moved = (
            Arma(*(a + 1e-30j * d[i] for a, d in zip(arma, directions, strict=True)))
            for i in range(5)
        )
        changes = np.stack([inverse @ circulant_cov(a, n).imag * 1e30 for a in moved])
        X = regressors[:, :n].reshape(3, -1)
        process, mean = both(n)
        oracle.assert_close(process, np.einsum("aij,bji", changes, changes) / 2, 1e-9)
        oracle.assert_close(mean, X @ inverse @ X.T, 1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-13)])
def test_a_long_padded_transform_keeps_its_accuracy(dtype, tolerance):
    x = np.random.default_rng(1).normal(size=(100_000, 1)).astype(dtype)
    run = jax.jit(
        lambda x, rows: fourier_transform(x, fourier_grid(len(x), rows, 1, x.dtype))
    )
    expected = np.fft.rfft(x[:99_991].astype(float), axis=0, norm="ortho")
    oracle.assert_close(run(x, 99_991)[: len(expected)], expected, tolerance)


@pytest.mark.slow
def test_refusals_name_their_cause():
    y = np.arange(8.0)
    with pytest.raises(ValueError, match="Fourier frequency"):
        jv.loglik(jv.Params(ma=[-1.0], cov=1.0), y, "whittle")
    y[3] = np.nan
    with pytest.raises(ValueError, match=r"cannot take gaps.*cholesky"):
        jv.loglik(jv.Params(cov=1.0), y, "whittle")


@pytest.mark.slow
def test_the_weight_scales_only_the_quadratic_form():
    rng = np.random.default_rng(2)
    arma = to_arma(oracle.random_params(rng, 1, 1))

    def run(arma, x):
        terms, backward = whittle.evaluate(arma, Series(x, jnp.ones(x.shape, bool)))
        return -(terms.logdet + 0.3 * terms.quadratic) / 2, backward(0.3)

    x = rng.normal(size=(9, 1))
    oracle.assert_close(*jax.jit(jax.grad(run, (0, 1), has_aux=True))(arma, x), 1e-9)


@pytest.mark.slow
def test_hessians_of_a_padded_batch_match_autodiff():
    rng = np.random.default_rng(3)
    params = oracle.random_params(rng, 1, 1, 2)
    ys = rng.normal(size=(2, 9, 2))
    ys[1, 6:] = np.nan

    def hessians(way):
        hessian = jax.hessian(lambda p, y: jv.loglik(p, y, "whittle", derivative=way))
        return jax.jit(jax.vmap(hessian, (None, 0)))(params, ys)

    oracle.assert_close(hessians("analytic"), hessians("autodiff"), 1e-8)


def test_float32_lowers_for_cuda():
    rng = np.random.default_rng(4)
    params = oracle.random_params(rng, 1, 1, 2)
    inputs = jax.tree.map(jnp.float32, (params, oracle.sample(rng, params, 12)))
    exported = jax.export.export(differentiate, platforms=["cuda"])(*inputs)
    assert {x.dtype for x in exported.out_avals} == {np.dtype(np.float32)}
    assert "callback" not in exported.mlir_module()
