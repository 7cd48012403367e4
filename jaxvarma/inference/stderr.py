"""The covariance of estimated coefficients.

With H the negative Hessian of the log-likelihood and S the score of each row:

    "observed"   H⁻¹                "opg"        (S'S)⁻¹
    "expected"   (E H)⁻¹            "sandwich"   H⁻¹ S'S H⁻¹

H belongs to the likelihood that was maximised, and S and E H to the exact one. A
prior's curvature is added to each matrix that is inverted, which makes H⁻¹ the
covariance of the normal approximation to the posterior.

"johansen" is for cointegrating relations, which are estimated so much more precisely
than the rest that each is taken as known for the other's H⁻¹.
"""

import functools
from collections.abc import Callable
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.lanes import hardware
from .._core.linalg import (
    at,
    cholesky,
    diagonal,
    invert_definite,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
    put,
    sandwich,
    solve_lower,
    symmetrize,
)
from .._core.loops import keep_arrays
from .._core.precision import Tree
from .._core.types import StderrKind
from ..filters.series import count_gaps
from ..likelihood.information.fisher import expected_information
from ..likelihood.information.forward import directional_scores, suits_tangents
from ..likelihood.registry import Method
from ..likelihood.routes import routes_for
from ..models import density
from ..models.layout import Layout
from ..optimize.objective import Mask
from ..process.validation import is_valid
from .basis import standardize

KINDS: tuple[str, ...] = get_args(StderrKind)

# More derivatives than this are taken one by one, since each holds a whole tape.
DIRECTIONS = 64
# A coefficient is on a boundary if it is within this many standard errors of one.
_NEAR_CONSTRAINT = 0.01
# However far from a maximum, a pivot above this share of its diagonal entry is real.
_RIDGE = 1e-4
# On a curved ridge, the least pivot stays within this many times the remaining slope.
_RIDGE_SLOPES = 100
# Near a unit root, the information is right to eps to this power of its diagonal.
_TRUSTED = 1 / 2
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
    free: Mask,
    padded: bool = False,
) -> Float[Array, "h h"]:
    """The covariance of the estimate `coef`, for a model that may be `padded`.

    A fixed coefficient has zeros. One on a boundary has NaN, and the rest are then
    conditional on it. All are NaN if the information is singular or indefinite.
    """
    if kind == "johansen":
        inputs = "observed", layout, method, coef, y, exog
        return _apart(lambda free: coefficient_cov(*inputs, free), layout, free)
    frame = standardize(layout, coef, y, exog, free, method)
    free, boundary = jnp.asarray(free), layout.on_boundary(coef) & free
    coef, y, unit, _, basis = frame

    def rows(function: Callable, basis: Array) -> Array:
        process, directions = derivatives(
            lambda coef: density.with_regression(layout, coef, exog), coef, basis.T
        )
        result = function(process, directions, y, method.gap_limit != 0)
        if method.care != "always":
            return result
        return jnp.where(suits_tangents(process, y), result, jnp.nan)

    def measure(basis: Array) -> tuple[Array, Array]:
        """The slope and the information along a basis."""
        slope = jnp.zeros_like(coef)
        if kind == "expected":
            information = rows(expected_information, basis)
        elif kind == "opg":
            information = _gram(rows(directional_scores, basis))
        else:
            score = jax.grad(
                lambda coef: _loglik(layout, method, padded, coef, y, exog)
            )
            # With a vector of directions in each entry, scalars would gain little.
            with keep_arrays(True):
                if padded and layout.k == 1:
                    slope, curvature = _along_free(score, coef, basis, free)
                else:
                    slope, curvature = derivatives(score, coef, basis.T)
            slope, information = matvec(basis.T, slope), -matmul(curvature, basis)

        if layout.prior is not None:
            prior = jax.grad(lambda coef: layout.log_prior(frame.restore(layout, coef)))
            pull, curvature = derivatives(prior, coef, basis.T)
            if kind in ("observed", "sandwich"):
                slope += matvec(basis.T, pull)
            information -= matmul(curvature, basis)
        return slope, information

    slope, information = measure(basis)
    if not layout.knows_boundary:
        boundary = _at_constraint(layout, coef, basis, information)
    interior = free & ~boundary
    if method.care == "always":
        basis = matmul(basis, _whitener(information, interior))
        slope, information = measure(basis)
    cov, kept = invert_information(information, interior)
    singular = jnp.any(interior & ~kept)
    if not layout.knows_boundary:
        singular |= _on_ridge(layout, information, slope, interior, y)
    if kind == "sandwich":
        cov = _gram(matmul(rows(directional_scores, basis), cov))

    cov = symmetrize(sandwich(basis, cov)) * unit[:, None] * unit[None]
    if layout.recentres:
        cov = sandwich(jax.jacfwd(layout.shifted)(coef * unit, frame.level), cov)
    # A variance that the dtype cannot hold must not pass for a fixed coefficient's.
    fits = (diagonal(cov) >= jnp.finfo(cov.dtype).tiny) & jnp.isfinite(diagonal(cov))
    unknown = boundary | (free & (singular | ~fits))
    cov = jnp.where(unknown[:, None] | unknown[None], jnp.nan, symmetrize(cov))
    return jnp.where(free[:, None] & free[None], cov, 0)


def _apart(cov_among: Callable, layout: Layout, free: Mask) -> Float[Array, "h h"]:
    """The relations' covariance given their weights, and the rest's given those."""
    blocks = np.repeat(list(layout.blocks), list(map(len, layout.blocks.values())))
    relations, weights = (np.isin(blocks, x) for x in layout.model.long_run() or ())
    long, short = lax.map(cov_among, jnp.stack([free & ~weights, free & ~relations]))
    return jnp.where(np.outer(relations, relations), long, short)


def derivatives(function: Callable, point: Tree, directions: Tree) -> tuple:
    """A function's value, and its derivatives along directions on a first axis."""

    def derivative(direction: Tree) -> tuple:
        return jax.jvp(function, (point,), (direction,))

    if len(jax.tree.leaves(directions)[0]) <= DIRECTIONS:
        return jax.vmap(derivative, out_axes=(None, 0))(directions)
    values, changes = lax.map(derivative, directions)
    return jax.tree.map(lambda x: x[0], values), changes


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
    layout: Layout, method: Method, padded: bool, coef: Array, y: Array, exog: Array
) -> Array:
    """The log-likelihood, by the kernel that the route names for a Hessian."""
    structure = density.structure(layout, method.gap_limit == 0, padded)
    routes = routes_for(structure, hardware.value, method)
    complete, gaps = (
        functools.partial(density.loglik, layout, coef, y, exog, method.by(x.hessian))
        for x in (routes[0], routes[-1])
    )
    if routes[0].hessian == routes[-1].hessian:
        return gaps()
    seen = ~jnp.isnan(y).reshape(len(y), -1)
    return lax.cond(count_gaps(seen) > 0, gaps, complete)


def _along_free(
    score: Callable, coef: Array, basis: Array, free: Array
) -> tuple[Array, Array]:
    """A score and its derivatives along the free directions, which may be few."""
    order = jnp.cumsum(free, dtype=jnp.int32)

    def add_row(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        j = lax.argmax(order > i, 0, jnp.int32)
        value, row = jax.jvp(score, (coef,), (at(basis, j, 1),))
        return value, put(found[1], row[None], j, jnp.int32(0))

    start = jnp.zeros_like(coef), jnp.zeros_like(basis)
    return lax.fori_loop(jnp.int32(0), order[-1], add_row, start)


def _whitener(information: Array, among: Array) -> Float[Array, "h h"]:
    """Directions along which the information is nearly the identity.

    Near a unit root it is so ill-conditioned that its small part is lost in rounding,
    and must be measured again along these.
    """
    identity = jnp.eye(len(among), dtype=information.dtype)
    ridge = float(jnp.finfo(information.dtype).eps) ** _TRUSTED * identity
    information = jnp.where(outer(among, among), symmetrize(information), identity)
    factor = cholesky(information * (1 + ridge))
    inverse = solve_lower(lax.stop_gradient(factor), identity).T
    return jnp.where(jnp.isfinite(inverse).all(), inverse, identity)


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
    among &= layout.nonlinear
    identity = jnp.eye(len(among), dtype=y.dtype)
    information = jnp.where(outer(among, among), symmetrize(information), identity)
    count = jnp.sum(~jnp.isnan(y)).astype(y.dtype)
    squares = jnp.where(among, slope**2 / diagonal(information), 0)
    floor = jnp.minimum(_RIDGE_SLOPES * jnp.sqrt(squares.sum() / count), _RIDGE)
    return ~jnp.all(
        diagonal(cholesky(information)) ** 2 > floor * diagonal(information)
    )
