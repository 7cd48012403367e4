"""Least squares on the mean and regressors, which frees a fit from the data's units.

A search sees residuals of unit size and an orthonormal design, whatever offset,
scale or near-collinearity the data came with.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import at, invert, matmul, matvec
from .._core.types import AnyArray
from ..filters.series import Series, prepare
from ..process.polynomials import difference

# The weight of a difference across a gap, looking forward and back. It is enough to
# show a step in the gap, and too little to matter beside any noise or to magnify
# rounding. The two differ, so that they never cancel.
_FORWARD, _BACKWARD = 1 / 64, 1 / 181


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
    fixed: Float[Array, " h"],
    differences: tuple[int, ...],
    gaps: bool,
    before: AnyArray | None,
) -> Regression:
    """Regress each variable on its free columns, after differencing both.

    If the data were differenced or centred beforehand, their rounding is that of
    larger numbers. `before` has the mean squares of those: for the last columns of X,
    and then for each variable.
    """
    (n, k), J = y.shape, X.shape[1]
    free, fixed = free.reshape(J, k).T, fixed.reshape(J, k)
    seen = ~jnp.isnan(y)
    columns = jnp.concatenate(
        [jnp.broadcast_to(X[:, None], (n, k, J)), (y - matmul(X, fixed))[..., None]], 2
    )
    table = jnp.where(seen[..., None], columns, jnp.nan).reshape(n, -1)
    sizes = jnp.sum(jnp.where(jnp.isnan(table), 0, table) ** 2, 0).reshape(k, J + 1)
    if before is not None:
        shared = jnp.pad(before[:-k], (J + k - len(before), 0))
        earlier = jnp.column_stack([jnp.tile(shared, (k, 1)), before[-k:]])
        sizes += earlier * seen.sum(0).astype(y.dtype)[:, None]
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
    exact = squares <= rounding_after(differences, y.dtype) ** 2 * sizes[:, J]
    scale = jnp.where(exact, 1, jnp.sqrt(jnp.where(exact, 1, squares) / count))
    initial, full = ((x[:, J] / scale[:, None]).T for x in (rows[0], rows[-2]))
    return Regression(
        series=Series(full, series.observed[:, :: J + 1], series.differences),
        design=rows[-2][:, :J],
        sample=Series(jnp.where(seen, initial, 0), seen),
        rows=jnp.maximum(seen.any(1).sum(), 1).astype(y.dtype),
        estimate=fixed.T - rows[-1][:, J],
        basis=rows[-1][:, :J].mT * scale[:, None, None],
        scale=scale,
        exact=exact,
        collinear=free & ~kept,
    )


def rounding_after(differences: tuple[int, ...], dtype: np.dtype) -> float:
    """The rounding in differences, as a share of the levels. Each doubles it."""
    return 2 ** len(differences) * float(jnp.finfo(dtype).eps)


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

    def project(rows: list[Array], step: Array) -> tuple[list[Array], Array]:
        j = step // 2
        products = jnp.sum(rows[0] * at(rows[0], j, 1)[:, None], axis=2)
        length = at(products, j, 1)
        keep = at(free, j, 1) & (
            (length > at(floor, j, 1)) | ((step % 2 == 1) & (length > 0))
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
    For more, the rows that are left out hold a little of `_bridged`, which sees it too.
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
    x, seen = difference(filled, series.differences), series.observed[d:]
    if series.differences == (1,):
        return Series(jnp.where(seen, x, 0), seen)
    seen = jnp.where(enough[None], holes == 0, seen)
    return Series(jnp.where(seen, x, _bridged(series)), seen)


def _bridged(series: Series) -> Float[Array, "rows k"]:
    """The differences when each gap goes on as if its own were zero, weighted.

    All are zero for a path that differencing removes. Gaps are crossed from both sides,
    since one near an end has too few values on that side to go on from.
    """
    d, x = sum(series.differences), jnp.where(series.observed, series.x, jnp.nan)
    impulse = np.eye(2 * d + 1)[d]
    weights = -difference(impulse, series.differences)[1:]

    def step(past: Array, row: Array) -> tuple[Array, Array]:
        ahead = sum(float(weights[j]) * past[j] for j in np.flatnonzero(weights))
        known = jnp.where(jnp.isnan(row), ahead, row)
        return jnp.concatenate([known[None], past[:-1]]), row - ahead

    both = jnp.stack([x, x[::-1]], axis=1)
    errors = lax.scan(step, jnp.full_like(both[:d], jnp.nan), both)[1][d:]
    errors = jnp.where(jnp.isnan(errors), 0, errors)
    return _FORWARD * errors[:, 0] + _BACKWARD * errors[::-1, 1]
