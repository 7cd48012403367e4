"""The map with the lanes last, against `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxvarma._core import linalg
from jaxvarma._core.unstable.simd import AXIS, simd_map
from jaxvarma.process.stationary import lyapunov
from tests import oracle


def moves(x, i):
    table = jnp.pad(x[::2], (1, 3)).reshape(2, -1).T[::-1]
    return jnp.concatenate([table, np.ones((1, 2))]), jnp.tile(x[:2], 2), list(x[:0])


def reductions(x, i):
    table = x.reshape(8, 6)
    return table.sum(0), table.prod(1), x.max(), (x > 2).any(), x.argmax(), x.cumsum()


def slices(x, i):
    short, long = (lax.dynamic_slice_in_dim(x, i, size) for size in (3, 40))
    alike = lax.dynamic_slice_in_dim(x, 0 * i + 2, 40)
    return short, long, alike, lax.dynamic_update_slice(x, x[:2], (i,)), x.at[i].set(0)


def branches(x, i):
    own = lax.switch(i, [jnp.sin, jnp.cos, jnp.zeros_like], x)
    return own, lax.cond(lax.pmax(i, AXIS) > 2, lambda: x, lambda: jnp.ones(48))


def loops(x, i):
    uneven = lax.while_loop(
        lambda c: c[0] < i, lambda c: (c[0] + 1, c[1] * x), (0 * i, x)
    )
    # The second part of the carry comes to vary only by way of the first.
    late = lax.scan(lambda c, y: ((c[0] + y, c[0]), c[1]), (0.0, 0.0), x, reverse=True)
    return uneven, late, lax.fori_loop(0, 3, lambda j, c: c + x[j], 0.0)


def solves(x, i):
    T = x[:9].reshape(3, 3) / 8
    return jax.grad(lambda T: lyapunov(T, jnp.eye(3)).sum())(T), linalg.invert(T), T @ T


@pytest.mark.parametrize(
    "function", [moves, reductions, slices, branches, loops, solves]
)
def test_it_equals_vmap(function, caplog):
    caplog.set_level("INFO", "jaxvarma.cache")
    inputs = np.random.default_rng(0).normal(size=(48, 4)), np.int32([2, 0, 5, 1])
    expected = jax.jit(jax.vmap(function, -1, -1, axis_name=AXIS))(*inputs)
    oracle.assert_close(jax.jit(simd_map(function))(*inputs), expected, 1e-12)
    assert not caplog.text
