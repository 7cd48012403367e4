"""Starting values δ under a flat prior, which a filter carries as extra columns.

Prediction errors are linear in (1, δ), so δ is estimated by least squares at the end
(de Jong, "The diffuse Kalman filter").
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.linalg import invert_semidefinite, matmul, matvec, outer


class DiffuseState(NamedTuple):
    """The generalised least-squares estimate of δ."""

    gls: Float[Array, " j+1"]  # (1, δ), which combines the columns
    cov: Float[Array, "j j"]
    logdet: Float[Array, ""]  # of the information about δ
    rank: Array
    null: Float[Array, "j j"]  # spans what no cell reveals

    def weigh(
        self, x: Float[Array, "r c"], weight: Array | float = 1.0
    ) -> Float[Array, "r c"]:
        """x M, where M is the posterior mean of (1, δ)(1, δ)'.

        `weight` multiplies the part of M due to the mean. M itself is not formed,
        since it would square the cancellation in x (1, δ) for data far from zero.
        """
        if not len(self.cov):
            return weight * x
        variance = jnp.pad(matmul(x[:, 1:], self.cov), ((0, 0), (1, 0)))
        return weight * outer(matvec(x, self.gls), self.gls) + variance


def estimate(
    gram: Float[Array, "j j+1"],
    seen: Bool[Array, " j"] | None = None,
    precisions: Float[Array, " j"] | None = None,
) -> DiffuseState:
    """Solve for δ from the last rows of the errors' weighted Gram matrix.

    Entries that are not `seen` count as unrevealed, whatever rounding left in them.
    Any `precisions` are those of a prior about zero, in place of the flat one.
    """
    if not len(gram):
        one, empty = jnp.ones(1, gram.dtype), gram[:, 1:]
        return DiffuseState(one, empty, jnp.zeros((), gram.dtype), jnp.int32(0), empty)
    if seen is not None:
        gram = jnp.where(seen[:, None] & jnp.append(True, seen)[None, :], gram, 0)
    if precisions is not None:
        gram += jnp.pad(jnp.diag(precisions), ((0, 0), (1, 0)))
    cov, logdet, kept = invert_semidefinite(gram[:, 1:])
    gls = jnp.concatenate([jnp.ones(1, gram.dtype), -matvec(cov, gram[:, 0])])
    null = jnp.eye(len(cov), dtype=gram.dtype) - matmul(cov, gram[:, 1:])
    rank = kept.sum(dtype=jnp.int32)
    return DiffuseState(gls, cov, logdet, rank, jnp.where(kept[None], 0, null))
