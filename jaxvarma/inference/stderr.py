"""The covariance of estimated coefficients.

With H the negative Hessian of the log-likelihood and S the score of each row:

    "observed"   H⁻¹                "opg"        (S'S)⁻¹
    "expected"   (E H)⁻¹            "sandwich"   H⁻¹ S'S H⁻¹

H belongs to the likelihood that was maximised, and S and E H to the exact one. A
prior's curvature is added to each matrix that is inverted, which makes H⁻¹ the
covariance of the normal approximation to the posterior.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import (
    cholesky,
    diagonal,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
    sandwich,
    symmetrize,
)
from .._core.loops import keep_arrays
from ..filters.series import count_gaps, first_row
from ..likelihood.api import process_loglik
from ..likelihood.information.fisher import expected_information
from ..likelihood.information.forward import directional_scores
from ..likelihood.registry import Method
from ..models.layout import Layout
from ..process.params import Params
from ..process.validation import is_valid
from .basis import standardize

KINDS = ("observed", "expected", "opg", "sandwich")

# More derivatives than this are taken one by one, since each holds a whole tape.
DIRECTIONS = 64
# A coefficient is on a boundary if it is within this many standard errors of one.
_NEAR_CONSTRAINT = 0.01
# However far from a maximum, a pivot above this share of its diagonal entry is real.
_RIDGE = 1e-4


def coefficient_cov(
    kind: str,
    layout: Layout,
    method: Method,
    coef: Array,
    y: Array,
    exog: Array,
    active: Bool[Array, " h"] | None = None,
) -> Float[Array, "h h"]:
    """The covariance of the estimate `coef`, of which `active` may fix more.

    A fixed coefficient has zeros. One on a boundary has NaN, and the rest are then
    conditional on it. All are NaN if the information is singular or indefinite.
    """
    free = jnp.asarray(layout.free if active is None else active & layout.free)
    boundary = layout.on_boundary(coef)
    coef, y, unit, basis = standardize(layout, coef, y, exog, free)

    def along(function: Callable, *data: Array) -> tuple:
        """A function of the coefficients, and its derivatives along the basis."""

        def derivative(direction: Array) -> tuple:
            return jax.jvp(lambda coef: function(coef, *data), (coef,), (direction,))

        if len(coef) <= DIRECTIONS:
            return jax.vmap(derivative, in_axes=1, out_axes=(None, 0))(basis)
        values, derivatives = lax.map(derivative, basis.T)
        return jax.tree.map(lambda x: x[0], values), derivatives

    def rows(function: Callable) -> Array:
        process, directions = along(
            lambda coef: layout.process_with_regression(coef, exog)
        )
        return function(process, directions, y, method.gap_limit != 0)

    slope = jnp.zeros_like(coef)
    if kind == "expected":
        information = rows(expected_information)
    elif kind == "opg":
        information = _gram(rows(directional_scores))
    else:
        score = jax.grad(lambda coef: _loglik(layout, method, coef, y, exog))
        # With a vector of directions in each entry, scalars would gain little.
        with keep_arrays(True):
            slope, curvature = along(score)
        slope, information = matvec(basis.T, slope), -matmul(curvature, basis)

    if layout.prior is not None:
        pull, curvature = along(jax.grad(lambda coef: layout.log_prior(coef * unit)))
        if kind in ("observed", "sandwich"):
            slope += matvec(basis.T, pull)
        information -= matmul(curvature, basis)

    if not layout.knows_boundary:
        boundary = _at_constraint(layout, coef, basis, information)
    interior = free & ~boundary
    cov, kept = invert_information(information, interior)
    singular = jnp.any(interior & ~kept)
    if not layout.knows_boundary:
        singular |= _on_ridge(layout, information, slope, interior, y)
    if kind == "sandwich":
        cov = _gram(matmul(rows(directional_scores), cov))

    cov = symmetrize(sandwich(basis, cov)) * unit[:, None] * unit[None]
    # A variance that the dtype cannot hold must not pass for a fixed coefficient's.
    held = (diagonal(cov) >= jnp.finfo(cov.dtype).tiny) & jnp.isfinite(diagonal(cov))
    unknown = boundary | (free & (singular | ~held))
    cov = jnp.where(unknown[:, None] | unknown[None], jnp.nan, symmetrize(cov))
    return jnp.where(free[:, None] & free[None], cov, 0)


def invert_information(
    information: Float[Array, "h h"], among: Bool[Array, " h"]
) -> tuple[Float[Array, "h h"], Bool[Array, " h"]]:
    """A generalised inverse over some coefficients, and which ones it could keep."""
    keep = among & (diagonal(information) > 0)
    cov, _, kept = invert_semidefinite(
        jnp.where(outer(keep, keep), symmetrize(information), 0)
    )
    return cov, kept


def _loglik(
    layout: Layout, method: Method, coef: Array, y: Array, exog: Array
) -> Array:
    """The log-likelihood, by a shortcut if it is that of a large autoregression.

    Without gaps that is the density of the first p rows times the conditional one of
    the rest, which spares each of many derivatives a filter over the whole series.
    """
    process = layout.process_over(coef, len(y))
    if not (
        len(coef) > DIRECTIONS
        and layout.time_rows is None
        and isinstance(process, Params)
        and not len(process.ma)
        and method.algorithm.exact
    ):
        return layout.loglik(coef, y, exog, method)
    errors, seen = y - layout.regression(coef, exog), ~jnp.isnan(y).reshape(len(y), -1)

    def split() -> Array:
        rows = len(process.ar) + sum(process.differences)
        padded = jnp.concatenate([errors, jnp.full_like(errors[:rows], jnp.nan)])
        head = lax.dynamic_slice_in_dim(padded, first_row(seen), min(rows, len(y)))
        rest = process_loglik(process, errors, Method("conditional", 0, "observed"))
        return process_loglik(process, head, Method("kalman", 0)) + rest

    if method.gap_limit == 0:
        return split()
    return lax.cond(
        count_gaps(seen) > 0, lambda: process_loglik(process, errors, method), split
    )


def _gram(x: Float[Array, "n h"]) -> Float[Array, "h h"]:
    return matmul(x.T, x)


def _at_constraint(
    layout: Layout, coef: Array, basis: Array, information: Array
) -> Bool[Array, " h"]:
    """Which of a user's coefficients have an invalid process right beside them."""
    curvature = jnp.abs(diagonal(information))
    steps = _NEAR_CONSTRAINT * basis.T / jnp.sqrt(jnp.maximum(curvature, 1))[:, None]
    moved = coef[None] + jnp.concatenate([steps, -steps])
    valid = jax.vmap(lambda coef: is_valid(layout.process(coef)))(moved)
    return ~valid.reshape(2, -1).all(0) & layout.free


def _on_ridge(
    layout: Layout, information: Array, slope: Array, among: Array, y: Array
) -> Bool[Array, ""]:
    """Whether a user's coefficients are redundant, as a and b are in a · b.

    Beside a curved ridge the Hessian is not singular: its least pivot is about the
    distance to the ridge, which the remaining slope measures.
    """
    own = slice(layout.linear.start)
    among, information = among[own], information[own, own]
    identity = jnp.eye(len(among), dtype=y.dtype)
    information = jnp.where(outer(among, among), symmetrize(information), identity)
    count = jnp.sum(~jnp.isnan(y)).astype(y.dtype)
    squares = jnp.where(among, slope[own] ** 2 / diagonal(information), 0)
    floor = jnp.minimum(100 * jnp.sqrt(squares.sum() / count), _RIDGE)
    return ~jnp.all(
        diagonal(cholesky(information)) ** 2 > floor * diagonal(information)
    )
