"""Least squares on the mean and regressors, which frees a fit from the data's units.

A search sees residuals of unit size and an orthonormal design, whatever offset,
scale or near-collinearity the data came with.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import at, invert, matmul, matvec
from ..filters.series import Series, prepare
from ..process.polynomials import difference


class Regression(NamedTuple):
    """y = X (estimate + basis · u) + scale · (series.x - design · u), for any u.

    Attributes:
        series: The standardised residuals, as kernels take them.
        design: The orthonormalised columns, in the same form.
        sample: The residuals once differenced, for initial estimates.
        rows: How many of its rows hold a value, at least 1.
        scale: The residuals' root mean square, or 1 for an exact fit.
        exact: Whether a variable's residuals are only rounding.
        collinear: The free columns that earlier ones explain.
    """

    series: Series
    design: Float[Array, "k J n"]
    sample: Series
    rows: Float[Array, ""]
    estimate: Float[Array, "k J"]
    basis: Float[Array, "k J J"]
    scale: Float[Array, " k"]
    exact: Bool[Array, " k"]
    collinear: Bool[Array, "k J"]

    def errors(self, u: Float[Array, " h"]) -> Float[Array, "n k"]:
        """The standardised errors at coordinates u."""
        if not u.size:
            return self.series.x
        u = u.reshape(-1, 1, len(self.scale))
        return self.series.x - jnp.sum(self.design.transpose(1, 2, 0) * u, axis=0)

    def coefficients(self, u: Float[Array, " h"]) -> Float[Array, " h"]:
        u = u.reshape(-1, len(self.scale)).T
        return (self.estimate + matvec(self.basis, u)).T.ravel()

    def coordinates(self, coef: Float[Array, " h"]) -> Float[Array, " h"]:
        """The inverse of `coefficients` on the free columns."""
        unused = ~self.basis.any(1, keepdims=True)
        basis = self.basis + jnp.where(
            unused, jnp.eye(unused.shape[2], dtype=coef.dtype)[None], 0
        )
        change = coef.reshape(-1, len(self.scale)).T - self.estimate
        return matvec(lax.map(lambda b: invert(b)[0], basis), change).T.ravel()


def regress(
    y: Float[Array, "n k"],
    X: Float[Array, "n J"],
    free: Bool[Array, " h"],
    pinned: Float[Array, " h"],
    differences: tuple[int, ...],
    gaps: bool,
) -> Regression:
    """Regress each variable on its free columns, after differencing both."""
    (n, k), J = y.shape, X.shape[1]
    free, pinned = free.reshape(J, k).T, pinned.reshape(J, k)
    seen = ~jnp.isnan(y)
    columns = jnp.concatenate(
        [jnp.broadcast_to(X[:, None], (n, k, J)), (y - matmul(X, pinned))[..., None]], 2
    )
    table = jnp.where(seen[..., None], columns, jnp.nan).reshape(n, -1)
    sizes = jnp.sum(jnp.where(jnp.isnan(table), 0, table) ** 2, 0).reshape(k, J + 1)
    series = prepare(table, jnp.zeros_like(table), differences, gaps)
    sample = _differenced(series) if series.differences else series
    seen = sample.observed[:, :: J + 1]
    count = jnp.maximum(seen.sum(0), 1).astype(y.dtype)

    # Row operations chosen on the sample are applied to the series too, and recorded.
    record = jnp.broadcast_to(jnp.eye(J + 1, J, dtype=y.dtype), (k, J + 1, J))
    forms = [sample.x, series.x] if series.differences else [sample.x]
    rows = [x.T.reshape(k, J + 1, len(x)) for x in forms] + [record]
    eps = float(jnp.finfo(y.dtype).eps)
    rows, kept = _orthonormalize(rows, free, (64 * eps) ** 2 * sizes[:, :J], count)

    squares = jnp.sum(rows[0][:, J] ** 2, axis=1)
    # Each difference doubles the rounding that the data came with.
    exact = squares <= (2 ** len(differences) * eps) ** 2 * sizes[:, J]
    scale = jnp.where(exact, 1, jnp.sqrt(jnp.where(exact, 1, squares) / count))
    initial, full = ((x[:, J] / scale[:, None]).T for x in (rows[0], rows[-2]))
    return Regression(
        series=Series(full, series.observed[:, :: J + 1], series.differences),
        design=rows[-2][:, :J],
        sample=Series(initial, seen),
        rows=jnp.maximum(seen.any(1).sum(), 1).astype(y.dtype),
        estimate=pinned.T - rows[-1][:, J],
        basis=rows[-1][:, :J].mT * scale[:, None, None],
        scale=scale,
        exact=exact,
        collinear=free & ~kept,
    )


def _orthonormalize(
    rows: list[Array], free: Array, rounding: Array, count: Array
) -> tuple[list[Array], Array]:
    """Modified Gram-Schmidt on rows[0], of shape (k, J + 1, n), leaving the last row.

    Rows end with a mean square of 1, or as zeros if fixed or collinear.
    """
    J = free.shape[1]
    if J == 0:
        return rows, free
    index = lax.iota(jnp.int32, J + 1)[None, :, None]
    # A column with under a third of its digits left counts as explained.
    lengths = jnp.sum(rows[0][:, :J] ** 2, axis=2)
    floor = jnp.maximum(
        rounding, float(jnp.finfo(count.dtype).eps) ** (4 / 3) * lengths
    )

    def project(rows: list[Array], turn: Array) -> tuple[list[Array], Array]:
        j = turn // 2
        products = jnp.sum(rows[0] * at(rows[0], j, 1)[:, None], axis=2)
        length = at(products, j, 1)
        keep = at(free, j, 1) & (
            (length > at(floor, j, 1)) | ((turn % 2 == 1) & (length > 0))
        )
        inverse = jnp.where(keep, 1 / jnp.where(keep, length, 1), 0)[:, None, None]
        unit = jnp.where(keep, lax.rsqrt(jnp.where(keep, length, 1) / count), 0)

        def apply(x: Array) -> Array:
            pivot = at(x, j, 1)[:, None]
            rest = jnp.where(index > j, x - products[..., None] * inverse * pivot, x)
            return jnp.where(index == j, pivot * unit[:, None, None], rest)

        return [apply(x) for x in rows], keep

    # Each column is projected out twice: once leaves rounding of a large offset behind.
    rows, kept = lax.scan(project, rows, lax.iota(jnp.int32, 2 * J))
    return rows, kept[::2].T


def _differenced(series: Series) -> Series:
    """Differences of a series with gaps: those that touch none, if they are enough.

    Otherwise each gap repeats the value before it, which keeps the scale right. For one
    plain difference that is always done: it is exact, and sees a step across a gap.
    """
    d = sum(series.differences)

    def carry(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        last = jnp.where(row[1], row[0], last)
        return last, last

    zeros = jnp.zeros_like(series.x[0])
    _, filled = lax.scan(carry, zeros, (series.x, series.observed))
    holes = jnp.where(series.observed, 0, 1)
    for lag in series.differences:
        holes = holes[lag:] + holes[:-lag]
    enough = 3 * jnp.sum(holes == 0, axis=0) > jnp.sum(series.observed[d:], axis=0)
    enough &= series.differences != (1,)
    seen = jnp.where(enough[None], holes == 0, series.observed[d:])
    return Series(jnp.where(seen, difference(filled, series.differences), 0), seen)
