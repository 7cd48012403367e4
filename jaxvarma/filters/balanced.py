"""The start of the ARMA filter near a unit root.

The first steps of `filters.arma` subtract nearly all of a huge stationary covariance.
Here the filter starts from a covariance of the size of the noise instead. The rest
rides in the state's mean as more columns, after those of any starting levels, and is
integrated out at the end, in the basis of `process.balance`.

A start of zero would do for an invertible MA part, but the filter would then never
learn of a root outside the circle, and the columns would explode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import diagonal, matmul, matvec, pad_to, sandwich
from ..process.balance import balanced_presample
from ..process.params import Arma
from .diffuse import DiffuseState
from .presample import Presample
from .terms import Terms

# The share of its digits that the regression on the columns must keep. It loses any
# only if the data are too few to reveal the state.
_DIGITS = 1 / 3


class Start(NamedTuple):
    """The presample state, as N(0, P) + columns δ with δ ~ N(0, prior)."""

    P: Float[Array, "m m"]
    columns: Float[Array, "m m"]
    prior: Float[Array, "m m"]  # a difference, which need not be definite
    pull_back: Callable[[Array], Arma]  # from a derivative in the prior


class Posterior(NamedTuple):
    """What the data say of the starting levels and of δ."""

    terms: Terms
    state: DiffuseState
    presample: Presample
    errors: Float[Array, " cells"]  # at their estimate


def split_start(arma: Arma) -> Start:
    """The stationary start. Its P and columns are constants to JAX."""
    (U, cov, _), pull_back = balanced_presample(arma)
    noise = jnp.tile(diagonal(lax.stop_gradient(arma.cov)), len(U) // len(arma.cov))
    return Start(sandwich(U, jnp.diag(noise)), U, cov - jnp.diag(noise), pull_back)


def integrate_out(
    start: Start,
    v: Float[Array, "cells c"],
    w: Float[Array, " cells"],
    terms: Terms,
    levels: DiffuseState,
) -> Posterior:
    """Take δ out of the terms and the levels that were found at δ = 0.

    The prediction errors v have the inverse variances w. The levels go first, since
    they would cancel nearly all that the data say about δ.
    """
    j, m = len(levels.cov), len(start.prior)
    X, Y = v[:, 1 : j + 1], v[:, j + 1 :]

    def slopes(Y: Array) -> Array:
        return -matmul(levels.cov, matmul(X.T * w[None], Y))

    moves = jnp.vstack([slopes(Y), jnp.eye(m, dtype=v.dtype)])
    Y, errors = Y + matmul(X, moves[:j]), matvec(v[:, : j + 1], levels.gls)
    weighted = Y.T * w[None]
    first = Presample.of(start.prior, -matvec(weighted, errors), matmul(weighted, Y))
    errors = lax.optimization_barrier(errors + matvec(Y, first.mean))
    terms = terms._replace(quadratic=jnp.sum(w * errors**2))

    presample, nudge = first.refine(-matvec(weighted, errors))
    errors += matvec(Y, nudge) + matvec(X, slopes(errors[:, None])[:, 0])
    state = levels._replace(
        gls=pad_to(levels.gls, 1 + j + m) + jnp.pad(matvec(moves, first.mean), (1, 0)),
        cov=pad_to(levels.cov, j + m, j + m) + sandwich(moves, first.cov),
        null=pad_to(levels.null, j + m, j + m),
    )
    return Posterior(first.correct(terms, _DIGITS, jnp.inf), state, presample, errors)
