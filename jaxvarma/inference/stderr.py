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

from .._core.lanes import in_lanes
from .._core.linalg import (
    cholesky,
    diagonal,
    invert_definite,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
    sandwich,
    symmetrize,
)
from .._core.loops import keep_arrays
from ..filters.series import count_gaps, prepare
from ..likelihood import autoregression
from ..likelihood.information.fisher import expected_information
from ..likelihood.information.forward import directional_scores
from ..likelihood.kernel import kernel_loglik
from ..likelihood.registry import Method
from ..models.layout import Layout
from ..process.params import Params, mean_rows, to_arma
from ..process.validation import is_valid
from .basis import standardize

KINDS = ("observed", "expected", "opg", "sandwich")

# More derivatives than this are taken one by one, since each holds a whole tape.
DIRECTIONS = 64
# A coefficient is on a boundary if it is within this many standard errors of one.
_NEAR_CONSTRAINT = 0.01
# However far from a maximum, a pivot above this share of its diagonal entry is real.
_RIDGE = 1e-4
# On a curved ridge, the least pivot stays within this many times the remaining slope.
_RIDGE_SLOPES = 100
# From this order a factorisation is much faster than a sweep, and is used unless a
# pivot is one that the sweep would drop: below this power of the precision's epsilon.
_LARGE, _CLEAR = 128, 2 / 3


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
    both, information = outer(keep, keep), symmetrize(information)

    def sweep() -> tuple[Array, Array]:
        cov, _, kept = invert_semidefinite(jnp.where(both, information, 0))
        return cov, kept

    if len(keep) < _LARGE:
        return sweep()
    filled = jnp.where(both, information, jnp.eye(len(keep), dtype=information.dtype))
    pivots = diagonal(cholesky(lax.stop_gradient(filled))) ** 2
    clear = float(jnp.finfo(pivots.dtype).eps) ** _CLEAR * diagonal(filled)

    def factor() -> tuple[Array, Array]:
        return jnp.where(both, invert_definite(filled)[0], 0), keep

    return lax.cond(jnp.all(pivots > clear), factor, sweep)


def _loglik(
    layout: Layout, method: Method, coef: Array, y: Array, exog: Array
) -> Array:
    """The log-likelihood, by a shortcut if it is an autoregression's exact one.

    That spares each of many derivatives a filter over the whole series.
    """
    process = layout.process_over(coef, len(y))
    plain = isinstance(process, Params) and len(process.ar) and not len(process.ma)
    if not (plain and layout.time_rows is None and method.algorithm.exact):
        return layout.loglik(coef, y, exog, method)
    assert isinstance(process, Params)
    errors = (y - layout.regression(coef, exog)).reshape(len(y), layout.k)

    def shortcut(gaps: bool) -> Array:
        mean = mean_rows(process, len(y))
        series = prepare(errors, mean, process.differences, False)
        kernel = autoregression.kernel(gaps)
        return kernel_loglik(kernel, to_arma(process), series, analytic=True)

    def whole() -> Array:
        return layout.loglik(coef, y, exog, method)

    if method.gap_limit == 0:
        return shortcut(False)
    # The shortcut for gaps has loops of unknown length, which suit neither lanes nor
    # the reverse derivative that a caller with traced data may want.
    if method.gap_limit and not (process.differences or in_lanes.value):
        return shortcut(True)
    return lax.cond(count_gaps(~jnp.isnan(errors)) > 0, whole, lambda: shortcut(False))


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
    floor = jnp.minimum(_RIDGE_SLOPES * jnp.sqrt(squares.sum() / count), _RIDGE)
    return ~jnp.all(
        diagonal(cholesky(information)) ** 2 > floor * diagonal(information)
    )
