"""The covariance of estimated coefficients."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..likelihood.methods import Method
from ..linalg import diagonal, invert_semidefinite, outer, symmetrize
from ..models.layout import Layout

KINDS = ("observed",)


def coefficient_cov(
    kind: str, layout: Layout, method: Method, coef: Array, y: Array, exog: Array
) -> Float[Array, "h h"]:
    """The covariance of the estimate `coef`.

    A fixed coefficient has zeros. One on a boundary has NaN, and the rest are then
    conditional on it. All are NaN if the information is singular.
    """
    boundary = layout.on_boundary(coef)
    interior = layout.free & ~boundary
    information = -jax.hessian(layout.loglik)(coef, y, exog, method)
    cov, kept = invert_information(information, interior)
    unknown = boundary | (layout.free & jnp.any(interior & ~kept))
    return jnp.where(unknown[:, None] | unknown[None], jnp.nan, cov)


def invert_information(
    information: Float[Array, "h h"], among: Bool[Array, " h"]
) -> tuple[Float[Array, "h h"], Bool[Array, " h"]]:
    """A generalised inverse over some coefficients, and which ones it could keep."""
    keep = among & (diagonal(information) > 0)
    cov, _, kept = invert_semidefinite(
        jnp.where(outer(keep, keep), symmetrize(information), 0)
    )
    return cov, kept
