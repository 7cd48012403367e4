"""Families whose search begins at a regression estimate, with its covariance.

Lags of trending series are nearly collinear, and a cointegrating vector is known far
more sharply than anything else. A search that is told so needs a few steps, where one
that had to learn it would need hundreds.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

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
    symmetrize,
    to_triangle,
)
from ..likelihood.registry import Method
from ..optimize.problem import Point, vanishes
from .base import Model
from .layout import Layout
from .problem import DefaultProblem

# One step solves a linear regression. The others weigh restricted equations by the
# residuals' covariance, and remove the rounding of the normal equations.
_GAUSS_NEWTON_STEPS = 3
# Starts after the first lie about this many standard errors from it.
_SCATTER = 2.0


class Initial(NamedTuple):
    """An estimate of all coefficients, and roughly its covariance."""

    coef: Float[Array, " h"]
    cov: Float[Array, "h h"]


class Initialized(Model):
    """A family of several variables that has an `initial` estimate."""

    vector = True

    @abc.abstractmethod
    def initial(
        self, layout: Any, y: Float[Array, "n k"], exog: Array, guess: Array
    ) -> Initial:
        """The estimate from standardised data.

        Args:
            layout: The result of `bind`.
            y: The series, with NaN in gaps and padding.
            exog: Its regressors.
            guess: The fixed values, a least-squares mean and regression, and zeros.
        """

    def problem(
        self, layout: Layout, y: Array, exog: Array, method: Method
    ) -> "InitializedProblem":
        return InitializedProblem(layout, y, exog, method)

    def variables(self, row: tuple[int, ...]) -> int:
        """The number of variables in a row; ValueError for a scalar.

        Args:
            row: The shape of a row of the data.
        """
        if len(row) != 1 or not row[0]:
            raise ValueError(
                f"{type(self).__name__} takes a series of shape (n, k); got rows of "
                f"shape {row}. Use fit_batch for several series."
            )
        return row[0]


class InitializedProblem(DefaultProblem):
    """The default problem, with its start and curvature from an initial estimate."""

    def __init__(self, layout: Layout, y: Array, exog: Array, method: Method) -> None:
        super().__init__(layout, y, exog, method)
        scale = self.regression.scale
        self.unit = layout.units(scale)
        guess = jnp.asarray(layout.pinned, y.dtype)
        guess = put(guess, self.regression.estimate.T.ravel(), layout.linear.start)
        initial = layout.model.initial(layout, y / scale[None], exog, guess / self.unit)

        def coordinates(coef: Array) -> tuple[Array, Array]:
            u = jnp.where(layout.free, self.coordinates(coef * self.unit), 0)
            return u, u

        J, self.first = jax.jacfwd(coordinates, has_aux=True)(initial.coef)
        self.spread = symmetrize(sandwich(J, initial.cov))

    def starts(self, count: int | None) -> Float[Array, "count h"]:
        if count is None or count == 1:
            return self.first[None]
        moves = np.random.default_rng(0).normal(0, _SCATTER, (count, len(self.first)))
        moves[0], moves[:, ~self.layout.free] = 0, 0
        fixed = np.diag(~self.layout.free).astype(self.first.dtype)
        root = jnp.nan_to_num(cholesky(self.spread + fixed))
        return self.first[None] + matvec(root, jnp.asarray(moves, root.dtype))

    def inverse_hessian(self, u: Array) -> Float[Array, "h h"]:
        return self.spread

    def is_degenerate(self, point: Point, converged: Array) -> Bool[Array, ""]:
        if "cov" not in self.layout.parts:
            return super().is_degenerate(point, converged)
        # As for a VARMA: the least variance of a shock given the others is rounding,
        # or has lost half of the digits in a search that could not finish.
        cov = (self.coefficients(point.u) / self.unit)[self.layout.parts["cov"]]
        least = jnp.min(diagonal(cholesky(from_triangle(cov)))) ** 2
        return vanishes(least, converged)


def least_squares(
    residuals: Callable[[Array], Float[Array, "n k"]],
    used: Bool[Array, " n"],
    coef: Float[Array, " h"],
    free: Bool[Array | np.ndarray, " h"],
    noise: slice,
) -> Initial:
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

    def step(state: Initial, _: None) -> tuple[Initial, None]:
        J, e = jax.jacfwd(errors, has_aux=True)(state.coef)
        identity = jnp.eye(e.shape[1], dtype=e.dtype)
        whiten = solve_lower(cholesky(covariance(e)), identity)
        J = jnp.where(free[None], matmul(whiten, J).reshape(e.size, -1), 0)
        cov = invert_semidefinite(matmul(J.T, J))[0]
        slope = matvec(J.T, matvec(whiten, e).ravel())
        return Initial(state.coef - matvec(cov, slope), cov), None

    state = Initial(coef, jnp.zeros((len(coef), len(coef)), coef.dtype))
    moved, cov = lax.scan(step, state, length=_GAUSS_NEWTON_STEPS)[0]
    S = covariance(errors(moved)[0])
    i, j = np.tril_indices(len(S))
    wishart = (S[i][:, i] * S[j][:, j] + S[i][:, j] * S[j][:, i]) / rows
    moved = jnp.where(free, put(moved, to_triangle(S), noise.start), coef)
    cov = put(cov, wishart, noise.start, noise.start)
    return Initial(moved, jnp.where(outer(free, free), cov, 0))


def regress_on(X: Float[Array, "n c"], y: Float[Array, "n k"]) -> Float[Array, "c k"]:
    """Least-squares coefficients, zero for a column that earlier ones explain."""
    return matmul(invert_semidefinite(matmul(X.T, X))[0], matmul(X.T, y))


def lagged(x: Any, lags: range) -> Any:
    """Shape (n, lags · k): x at each lag in turn, with zeros before its first row."""
    xp = x.__array_namespace__()
    copies = [xp.pad(x, ((lag, 0), (0, 0)))[: len(x)] for lag in lags]
    return xp.concatenate([x[:, :0], *copies], axis=1)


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


def cell_names(stem: str, rows: range, columns: range) -> np.ndarray:
    """stem[i,j] for a block of a matrix."""
    names = [f"{stem}[{i},{j}]" for i in rows for j in columns]
    return np.array(names, str).reshape(len(rows), len(columns))


def lag_names(stem: str, lags: int, k: int) -> np.ndarray:
    """stem1[i,j] and so on, of shape (lags, k, k)."""
    names = [cell_names(f"{stem}{j + 1}", range(k), range(k)) for j in range(lags)]
    return np.array(names, str).reshape(lags, k, k)


def cov_names(k: int) -> np.ndarray:
    """cov[i,j] for j ≤ i, by rows."""
    return cell_names("cov", range(k), range(k))[np.tril_indices(k)]


def from_log_cholesky(u: Float[Array, " h"]) -> Float[Array, " h"]:
    """The triangle of L L', from that of L with logarithms on its diagonal."""
    M = from_triangle(u)
    L = jnp.tril(M, -1) + jnp.diag(jnp.exp(diagonal(M)))
    return to_triangle(matmul(L, L.T))


def to_log_cholesky(cov: Float[Array, " h"]) -> Float[Array, " h"]:
    """The inverse of `from_log_cholesky`."""
    L = cholesky(from_triangle(cov))
    return to_triangle(jnp.tril(L, -1) + jnp.diag(jnp.log(diagonal(L))))
