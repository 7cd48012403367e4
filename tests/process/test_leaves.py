"""What the constructors of processes make of plain numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv

Y = np.array([1.0, 4.0, 4.0])


@pytest.mark.parametrize("one", [1, np.int32(1), np.array(1), jnp.array(1)], ids=type)
def test_integers_have_gradients(one):
    # For white noise the scores are Σ (y - mean) and Σ ((y - mean)² - 1) / 2.
    slope = jax.grad(jv.loglik)(jv.Params(cov=one, mean=2), Y)
    assert (slope.cov, slope.mean) == pytest.approx((3, 3))


@pytest.mark.parametrize(
    ("process", "names"),
    [
        (jv.Params(cov=1.0, mean=2.0), ("cov", "mean")),
        (jv.StateSpace(d=2, Z=1, T=0, Q=1.0, P0=1), ("d",)),
    ],
)
def test_equinox_sees_python_numbers(process, names):
    equinox = pytest.importorskip("equinox")
    slope = equinox.filter_grad(jv.loglik)(process, Y)
    assert jax.tree.structure(slope) == jax.tree.structure(process)
    assert [getattr(slope, name) for name in names] == pytest.approx([3] * len(names))


@pytest.mark.parametrize(
    ("batch", "axes"),
    [
        (
            jv.Params([0.5], [0.1], cov=1.0, mean=np.zeros(3)),
            jv.Params(None, None, cov=None, mean=0),
        ),
        (jv.StateSpace(Z=1, T=0.5, Q=np.ones(3)), jv.StateSpace(Z=None, T=None, Q=0)),
        (jv.StateSpace(Z=np.ones(3), T=0.5, Q=1), jv.StateSpace(Z=0, T=None, Q=None)),
    ],
)
def test_a_process_of_integers_still_names_axes(batch, axes):
    assert jax.eval_shape(jax.vmap(jv.loglik, (axes, None)), batch, Y).shape == (3,)
