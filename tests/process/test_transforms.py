import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.tools import constrain_stationary_multivariate

import jaxvarma as jv
from jaxvarma.process.transforms import Transform
from tests import oracle

slow = pytest.mark.slow
SCALAR, VECTOR = Transform(4, 3), Transform(2, 0, 2)
WIDER = [
    pytest.param(transform, marks=slow)
    for transform in (
        Transform(),
        Transform(1, 2, 1, mean=False, differences=[1]),
        Transform(3, 2, 3),
    )
]


def coefficients(transform, u):
    params = transform.constrain(u)
    cov = jnp.atleast_2d(params.cov)
    mean = [params.mean.ravel()] * transform.mean
    lower = cov[np.tril_indices(len(cov))]
    return jnp.concatenate([params.ar.ravel(), params.ma.ravel(), *mean, lower])


def radius(blocks):
    p, k, _ = blocks.shape
    T = np.eye(p * k, k=-k)
    T[:k] = blocks.transpose(1, 0, 2).reshape(k, -1)[: len(T)]
    return np.abs(np.linalg.eigvals(T)).max(initial=0)


def draws(transform):
    """Five points, of which the first is zero."""
    u = np.random.default_rng(transform.size).normal(size=(5, transform.size))
    return u * np.array([0, 0.3, 1, 1, 1.5])[:, None]


@pytest.mark.parametrize("transform", [SCALAR, VECTOR, *WIDER], ids=str)
@pytest.mark.costly
def test_every_vector_gives_a_valid_process_and_comes_back(transform):
    u = draws(transform)
    batch = transform.constrain(u)
    for i in range(len(u)):
        ar, ma, cov = oracle.matrices(jax.tree.map(lambda x, i=i: x[i], batch))
        assert radius(ar) < 1
        assert radius(-ma) < 1
        assert np.linalg.eigvalsh(cov).min() > 0
    np.testing.assert_allclose(transform.unconstrain(batch), u, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [SCALAR, VECTOR, *WIDER], ids=str)
def test_log_jacobian_is_that_of_autodiff(transform):
    u = draws(transform)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda u: coefficients(transform, u))))(u)
    expected = np.linalg.slogdet(jacobians)[1]
    np.testing.assert_allclose(transform.log_jacobian(u), expected, atol=1e-8)


def test_matrices_are_those_of_ansley_and_kohn():
    u = draws(VECTOR)
    batch = VECTOR.constrain(u)
    A = np.hstack(list(u[2, :8].reshape(2, 2, 2)))
    expected, _ = constrain_stationary_multivariate(A, batch.cov[2])
    np.testing.assert_allclose(np.hstack(list(batch.ar[2])), expected, atol=1e-12)


@pytest.mark.parametrize(
    "transform",
    [Transform(2, 1), pytest.param(Transform(2, 1, 2), marks=slow)],
    ids=str,
)
def test_smooth_at_zero_in_float32(transform):
    def total(u):
        return transform.log_jacobian(u) + jnp.sum(coefficients(transform, u) ** 2)

    zero = np.zeros(transform.size)
    gradient = jax.jit(jax.grad(total))(zero.astype(np.float32))
    assert gradient.dtype == np.float32
    expected = oracle.finite_differences(jax.jit(total), zero)
    np.testing.assert_allclose(gradient, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (jv.Params([1.0], [0.3], cov=1.0), "not stationary"),
        (jv.Params([0.5], [-1.0], cov=1.0), "not invertible"),
        (jv.Params([0.5], [0.3], cov=-1.0), "positive definite"),
        (jv.Params([0.5], [0.3], cov=1.0, mean=2.0), "mean zero"),
        (jv.Params([0.5], cov=1.0), "of shapes"),
        (jv.Params([0.5], [0.3], cov=1.0, differences=(1,)), "differences"),
    ],
)
def test_a_process_out_of_range_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        Transform(1, 1, mean=False).unconstrain(params)


@pytest.mark.parametrize(
    ("transform", "mean"), [(SCALAR, 2.0), (VECTOR, 2.0), (VECTOR, [2.0, 3.0])], ids=str
)
def test_a_batch_may_share_its_mean(transform, mean):
    u = draws(transform)
    batch = transform.constrain(u)
    shared = jv.Params(batch.ar, batch.ma, cov=batch.cov, mean=mean)
    for there, back in (
        (transform.unconstrain, transform.constrain),
        (transform.pack, transform.unpack),
    ):
        found = back(there(shared))
        np.testing.assert_allclose(found.ar, batch.ar, atol=1e-7)
        np.testing.assert_array_equal(found.mean, np.full(batch.mean.shape, mean))


def test_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="9 entries"):
        SCALAR.constrain(np.zeros(3))
    with pytest.raises(ValueError, match="k must be"):
        Transform(1, 1, 0)
