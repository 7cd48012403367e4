"""Regressions from which families make their closed-form estimates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import (
    cholesky,
    diagonal,
    from_triangle,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
    put,
    sandwich,
    solve_lower,
    to_triangle,
)

# One step solves a linear regression. The others weigh restricted equations by the
# residuals' covariance, and remove the rounding of the normal equations.
_GAUSS_NEWTON_STEPS = 3
# Columns whose normal equations are shifted by this many roundings can be factored.
_SHIFT = 100
# A column is explained by earlier ones with eps to this power of its square left.
_EXPLAINED = 4 / 3


class ClosedForm(NamedTuple):
    """An estimate of all coefficients, and roughly its covariance."""

    coef: Float[Array, " h"]
    cov: Float[Array, "h h"]


def least_squares(
    residuals: Callable[[Array], Float[Array, "n k"]],
    used: Bool[Array, " n"],
    coef: Float[Array, " h"],
    free: Bool[Array | np.ndarray, " h"],
    noise: slice,
) -> ClosedForm:
    """Generalised least squares over the `used` rows, by Gauss-Newton steps from coef.

    `noise` is where the lower triangle of the residuals' covariance goes.
    """
    rows = jnp.maximum(used.sum(), 1).astype(coef.dtype)

    def errors(coef: Array) -> tuple[Array, Array]:
        e = jnp.where(used[:, None], residuals(coef), 0)
        return e, e

    def covariance(e: Array) -> Array:
        # Keeps a start valid where the regression fits exactly.
        floor = 4 * float(jnp.finfo(e.dtype).eps) * jnp.eye(e.shape[1], dtype=e.dtype)
        return matmul(e.T, e) / rows + floor

    def step(state: ClosedForm, _: None) -> tuple[ClosedForm, None]:
        J, e = jax.jacfwd(errors, has_aux=True)(state.coef)
        identity = jnp.eye(e.shape[1], dtype=e.dtype)
        whiten = solve_lower(cholesky(covariance(e)), identity)
        J = jnp.where(free[None], matmul(whiten, J).reshape(e.size, -1), 0)
        basis, columns = _nearly_orthonormal(J)
        inverse = invert_semidefinite(matmul(columns.T, columns))[0]
        slope = matvec(columns.T, matvec(whiten, e).ravel())
        coef = state.coef - matvec(basis, matvec(inverse, slope))
        return ClosedForm(coef, sandwich(basis, inverse)), None

    state = ClosedForm(coef, jnp.zeros((len(coef), len(coef)), coef.dtype))
    moved, cov = lax.scan(step, state, length=_GAUSS_NEWTON_STEPS)[0]
    S = covariance(errors(moved)[0])
    i, j = np.tril_indices(len(S))
    wishart = (S[i][:, i] * S[j][:, j] + S[i][:, j] * S[j][:, i]) / rows
    moved = jnp.where(free, put(moved, to_triangle(S), noise.start), coef)
    cov = put(cov, wishart, noise.start, noise.start)
    return ClosedForm(moved, jnp.where(outer(free, free), cov, 0))


def _nearly_orthonormal(J: Float[Array, "n h"]) -> tuple[Array, Array]:
    """A basis B and the columns J B, with zeros for any that earlier ones explain.

    Normal equations square the conditioning, which data far from zero cannot afford.
    Shifted, they still give a basis in which a second pass is accurate (Fukaya,
    Kannan, Nakatsukasa, Yamamoto and Yanagisawa, "Shifted Cholesky QR for computing the
    QR factorization of ill-conditioned matrices").
    """
    eps, gram = float(jnp.finfo(J.dtype).eps), matmul(J.T, J)
    shift, squares = _SHIFT * eps, diagonal(gram)
    factor = cholesky(gram + jnp.diag(jnp.where(squares > 0, shift * squares, 1)))
    basis = solve_lower(factor, jnp.eye(len(gram), dtype=J.dtype)).T
    columns = matmul(J, basis)
    kept = jnp.sum(columns**2, axis=0) > eps**_EXPLAINED / shift
    return jnp.where(kept[None], basis, 0), jnp.where(kept[None], columns, 0)


def regress_on(X: Float[Array, "n c"], y: Float[Array, "n k"]) -> Float[Array, "c k"]:
    """Least-squares coefficients, zero for a column that earlier ones explain."""
    return matmul(invert_semidefinite(matmul(X.T, X))[0], matmul(X.T, y))


def interpolate(y: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Straight lines across the gaps, and the nearest value at either end."""

    def nearest(reverse: bool) -> tuple[Array, Array]:
        def step(last: tuple[Array, Array], row: Array) -> tuple[tuple, tuple]:
            gap = jnp.isnan(row)
            last = jnp.where(gap, last[0], row), jnp.where(gap, last[1] + 1, 0)
            return last, last

        zeros = jnp.zeros(y.shape[1], y.dtype)
        values, distances = lax.scan(
            step, (zeros, zeros + jnp.inf), y, reverse=reverse
        )[1]
        return values, 1 / jnp.maximum(distances, 1)

    (before, left), (after, right) = nearest(False), nearest(True)
    total = jnp.where(left + right > 0, left + right, 1)
    return (left * before + right * after) / total


def from_log_cholesky(u: Float[Array, " h"]) -> Float[Array, " h"]:
    """The triangle of L L', from that of L with logarithms on its diagonal."""
    M = from_triangle(u)
    L = jnp.tril(M, -1) + jnp.diag(jnp.exp(diagonal(M)))
    return to_triangle(matmul(L, L.T))


def to_log_cholesky(cov: Float[Array, " h"]) -> Float[Array, " h"]:
    """The inverse of `from_log_cholesky`."""
    L = cholesky(from_triangle(cov))
    return to_triangle(jnp.tril(L, -1) + jnp.diag(jnp.log(diagonal(L))))
