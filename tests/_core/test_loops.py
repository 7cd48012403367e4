import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvarma._core import linalg, loops
from tests import oracle


def step(T, carry, row):
    """Moves, products, quotients, and constants that are folded away."""
    (a, P), (x, seen) = carry, row
    P = linalg.mirror(0.5 * linalg.matmul(T, P) + linalg.outer(a, a) * np.eye(3))
    a = seen * linalg.matvec(P, a) / (4 + a * a) - (1 - seen) * a + linalg.pad_to(x, 3)
    return (a, P), (a[1:] * x, P[:0], linalg.dot(a, a))


@pytest.mark.parametrize("rows", [None, 4])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_on_scalars_equals_the_scan_on_arrays(rows, reverse):
    rng = np.random.default_rng(0)
    init = rng.normal(size=3), np.eye(3)
    xs = rng.normal(size=(6, 2)), 1.0 * (rng.uniform(size=6) < 0.7)
    T = jnp.eye(3, k=1)
    head = jax.tree.map(lambda x: x[:rows], xs)
    carry, ys = jax.lax.scan(functools.partial(step, T), init, head, reverse=reverse)
    expected = carry, jax.tree.map(lambda y: linalg.pad_to(y, 6), ys)

    @jax.jit
    def run(init, xs, rows):
        return loops.scan(step, T, init, xs, scalars=True, rows=rows, reverse=reverse)

    oracle.assert_close(run(init, xs, rows), expected, 1e-14)
