"""The observed information of an embedded fit to one complete series, and its inverse.

This is `stderr.coefficient_cov` for the commonest case, arranged for the first fit of a
process, which waits for whatever is compiled. Only the derivatives of the score are a
program. Scaling, the orthonormal basis and the inversion are NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import at, put
from .._core.status import Status
from ..filters.series import Series
from ..likelihood import chandrasekhar
from ..models.arma.layout import ArmaLayout
from ..models.arma.member import GeneralLayout, Member

# A pivot below this power of epsilon, as a share of its diagonal entry, is rounding.
_SINGULAR = 2 / 3


class Inputs(NamedTuple):
    """An estimate and its data, in units in which the shocks have a variance of 1.

    Attributes:
        member: The model.
        coef: Its estimate, with zeros for the mean and regressors.
        columns: An orthonormal design, and then the residuals at the estimate.
        rows: How many of their rows are real.
        order: The places of the coefficients, with the free ones first.
    """

    member: Member
    coef: Float[Array | np.ndarray, " h"]
    columns: Float[Array | np.ndarray, "J+1 n"]
    rows: Int[Array | np.ndarray, ""]
    order: Int[Array | np.ndarray, " h"]

    @classmethod
    def blank(
        cls, member: Member, exog: Float[np.ndarray, "n m"], rows: int = 0
    ) -> "Inputs":
        """Inputs of the right shapes, whose estimate and columns are still zero."""
        (n, m), coef = exog.shape, np.zeros(len(member.free), exog.dtype)
        order = np.argsort(~member.free, kind="stable").astype(np.int32)
        columns = np.zeros((m + 2, n), exog.dtype)
        return cls(member, coef, columns, np.array(rows, np.int32), order)


def information(
    large: ArmaLayout, inputs: Inputs
) -> tuple[Float[Array, "h h"], Bool[Array, " h"]]:
    """Minus the Hessian's rows for free coefficients, and which are on a boundary.

    The score is analytic, so at coef + iε e its imaginary part is ε times its slope
    along e, with no cancellation (Squire and Trapp, "Using complex variables to
    estimate derivatives of real functions"). That is less to compile than `jax.jvp`.
    """
    member, coef, columns, rows, order = inputs
    layout, h = GeneralLayout.of(large, member), len(coef)
    observed = lax.iota(jnp.int32, columns.shape[1])[:, None] < rows
    step = float(jnp.finfo(coef.dtype).eps) ** 2

    def process_and_errors(coef: Array) -> tuple:
        arma = layout.multiply_out(layout.polynomials(coef), coef[-1].reshape(1, 1))
        *design, residuals = columns.astype(coef.dtype)
        effects = map(jnp.multiply, coef[layout.linear], design)
        return arma, (residuals - sum(effects))[:, None]

    def score(coef: Array) -> Array:
        (arma, x), pull_back = jax.vjp(process_and_errors, coef)
        _, backward = chandrasekhar.evaluate(arma, Series(x, observed))
        return pull_back(backward(1.0))[0]

    def add_row(i: Array, matrix: Array) -> Array:
        j = at(order, i)
        axis = (lax.iota(jnp.int32, h) == j).astype(coef.dtype)
        row = -score(lax.complex(coef, step * axis)).imag / step
        return put(matrix, row[None], j, jnp.int32(0))

    zeros, count = jnp.zeros((h, h), coef.dtype), member.free.sum(dtype=jnp.int32)
    matrix = lax.fori_loop(jnp.int32(0), count, add_row, zeros)
    return matrix, layout.on_boundary(jnp.asarray(coef))


def observed_cov(
    program: Callable,
    large: ArmaLayout,
    member: Member,
    coef: Float[np.ndarray, " h"],
    status: Any,
    y: Float[np.ndarray, " n"],
    exog: Float[np.ndarray, "n m"],
) -> Float[np.ndarray, "h h"]:
    """The covariance of an estimate, given `information` compiled for `large`."""
    unknown = np.full((len(coef),) * 2, np.nan, coef.dtype)
    if status >= Status.DEGENERATE:
        return unknown
    free, linear, seen = np.asarray(member.free), large.linear, ~np.isnan(y)
    X = np.column_stack([np.ones_like(y[seen]), exog[seen]])
    rows, variance, moving = len(X), coef[-1], free[linear]
    Q, R = np.linalg.qr(X[:, moving])
    inputs: Any = Inputs.blank(member, exog, rows)
    inputs.columns[:-1][moving, :rows] = Q.T * rows**0.5
    inputs.columns[-1, :rows] = (y[seen] - X @ coef[linear]) / variance**0.5
    inputs.coef[: linear.start], inputs.coef[-1] = coef[: linear.start], 1
    basis, places = np.eye(len(coef), dtype=y.dtype), linear.start + moving.nonzero()[0]
    basis[places[:, None], places] = np.linalg.inv(R) * (rows * variance) ** 0.5
    basis[-1, -1] = variance

    matrix, boundary = map(np.asarray, program(inputs))
    if status == Status.BOUNDARY and not boundary.any():
        return unknown
    interior = free & ~boundary
    basis = basis[:, interior]
    cov = basis @ _inverse(matrix[interior][:, interior]) @ basis.T
    # A variance that the dtype cannot hold must not pass for a fixed coefficient's.
    held = (cov.diagonal() >= np.finfo(y.dtype).tiny) & np.isfinite(cov.diagonal())
    cov = np.where(np.outer(held, held), (cov + cov.T) / 2, np.nan)
    return np.where(np.outer(free, free), cov, 0)


def _inverse(matrix: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """The inverse of a matrix, or NaN unless it is clearly positive definite."""
    matrix = (matrix + matrix.T) / 2
    try:
        pivots = np.linalg.cholesky(matrix).diagonal() ** 2
    except np.linalg.LinAlgError:
        return matrix * np.nan
    floor = np.finfo(matrix.dtype).eps ** _SINGULAR * matrix.diagonal()
    return np.linalg.inv(matrix) if np.all(pivots > floor) else matrix * np.nan
