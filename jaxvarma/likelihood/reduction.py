"""The likelihood from autocovariances, with no loop over time.

Filtered by its AR polynomial, a series has a band covariance, which in blocks as large
as the band is tridiagonal. Cyclic reduction eliminates every other block at once, and
so ends in log n rounds (Heller, "Some aspects of the cyclic reduction algorithm for
block tridiagonal linear systems"). The way back gives z = A⁻¹w and the band of A⁻¹,
and the derivative of the log-likelihood in A is (z z' - A⁻¹) / 2.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.linalg import invert, invert_definite, matmul, matvec, outer, pad_to
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.blocks import take
from .kernel import Weight
from .moments import Moments

# The blocks on the diagonal; those below them, the last being zero; and a vector.
System = tuple[Float[Array, "N b b"], Float[Array, "N b b"], Float[Array, "N b"]]


def evaluate(process: Moments, series: Series) -> tuple:
    """The terms and the backward sweep of a series without gaps."""
    seen = series.observed[:, 0]
    system, pull_back = jax.vjp(
        functools.partial(_system, seen=seen), process, series.x
    )
    logdet, quadratic, solve = _reduce(system)
    terms = Terms(seen.sum().astype(logdet.dtype), logdet, quadratic)

    def backward(weight: Weight) -> tuple[Moments, Array]:
        own, below, z = solve()
        own = (weight * outer(z, z) - own) / 2
        return pull_back((own, weight * outer(_next(z), z) - below, -weight * z))

    return terms, backward


def _reduce(system: System) -> tuple[Array, Array, Callable[[], System]]:
    """log det A and w'A⁻¹w, and a function for the same blocks of A⁻¹ with A⁻¹w."""
    D, E, w = system
    inverse, logdets = jax.vmap(invert_definite)(D[::2])
    own = matvec(inverse, w[::2])
    logdet, quadratic = logdets.sum(), jnp.sum(own * w[::2])
    if len(D) == 1:
        return logdet, quadratic, lambda: (inverse, E, own)
    # An even block's regressions on its odd neighbours.
    left, right = matmul(inverse, _previous(E[1::2])), matmul(inverse, E[::2].mT)
    rest = (
        D[1::2] - matmul(E[::2], right) - matmul(E[1::2].mT, _next(left)),
        -_next(matmul(E[::2], left)),
        w[1::2] - matvec(E[::2], own) - matvec(E[1::2].mT, _next(own)),
    )
    more_logdet, more_quadratic, solve_rest = _reduce(rest)

    def solve() -> System:
        G, below, z = solve_rest()
        across = _previous(below)
        to_left = -matmul(left, _previous(G)) - matmul(right, across)
        to_right = -matmul(left, across.mT) - matmul(right, G)
        even = (
            inverse - matmul(to_left, left.mT) - matmul(to_right, right.mT),
            to_right.mT,
            own - matvec(left, _previous(z)) - matvec(right, z),
        )
        return jax.tree.map(_interleaved, even, (G, _next(to_left), z))

    return logdet + more_logdet, quadratic + more_quadratic, solve


def _system(process: Moments, x: Float[Array, "n 1"], seen: Array) -> System:
    """The covariance of w = φ(L) x from zeros, with an identity in the padding."""
    (ar, moments), p = process, len(process.ar)
    size = max(p + len(moments) - 1, 1)
    count = 1 << max(-(-len(x) // size) - 1, 0).bit_length()
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    x = w = pad_to(x[:, 0], count * size)
    D = jnp.broadcast_to(take(moments, abs(lags)), (count, size, size))
    if p:
        w -= sum(ar[j] * jnp.pad(x, (j + 1, 0))[: len(x)] for j in range(p))
        D = jnp.concatenate([_first_block(process, lags)[None], D[1:]])
    seen = pad_to(seen, count * size).reshape(count, size)
    D = jnp.where(outer(seen, seen), D, jnp.eye(size, dtype=x.dtype)[None])
    E = jnp.where(outer(_next(seen), seen), take(moments, size + lags)[None], 0)
    return D, E, jnp.where(seen, w.reshape(count, size), 0)


def _first_block(process: Moments, lags: np.ndarray) -> Float[Array, "b b"]:
    """Φ Γ Φ', where Φ filters from zeros and Γ is the covariance of x.

    The spectrum is u / φ and its mirror image, as in `chandrasekhar`. So Γ is Φ⁻¹ U
    and its transpose, for the lower triangular Toeplitz matrix U of u.
    """
    phi = jnp.pad(-process.ar, (1, 0), constant_values=1)
    j = np.arange(max(len(phi), len(process.autocovariances)))
    equations = take(phi, j[None] + j[:, None]) + take(phi, j[None] - j[:, None])
    u = matvec(invert(equations)[0], pad_to(process.autocovariances, len(j)))
    half = matmul(take(u, lags), take(phi, lags).T)
    return half + half.T


def _next(x: Array) -> Array:
    return pad_to(x[1:], len(x))


def _previous(x: Array) -> Array:
    return _next(x[::-1])[::-1]


def _interleaved(even: Array, odd: Array) -> Array:
    return jnp.stack([even, odd], axis=1).reshape(-1, *even.shape[1:])
