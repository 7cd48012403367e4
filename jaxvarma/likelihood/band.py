"""The Cholesky factorisation Ω = L L' of a block-band matrix, and what it yields.

Ω has a dense head of p blocks, and then a Toeplitz tail with q block diagonals
below the main one. Eliminating the head, or one row of the tail, changes only the
next q rows, so every sweep carries a window of m = q·k numbers a side. Time is
O(n q² k³) and memory O(n q k²). If q = 0 the tail repeats one block: nothing is swept.

Rows from `rows` on are padding, and are left out of Ω.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..linalg import cholesky, matmul, pad_to, solve_lower
from ..process.lags import Columns, lagged_products


class Band(NamedTuple):
    """A symmetric matrix by its lower part, or a derivative in one."""

    head: Float[Array, "h h"]  # h = p·k
    link: Float[Array, "m h"]  # the blocks beneath the head
    diagonals: Float[Array, "q+1 k k"]  # block (t, t-j) of the tail


class Column(NamedTuple):
    """One block column of L."""

    pivot: Float[Array, "... k k"]  # the block on the diagonal
    root: Float[Array, "... k k"]  # its inverse, zero in rows of padding
    below: Float[Array, "... m k"]


class Factor(NamedTuple):
    """L. The tail has a leading axis of time, unless q = 0."""

    head: Column
    tail: Column
    active: Bool[Array, " t"]  # which rows of the tail are not padding
    logdet: Float[Array, ""]  # of Ω; not finite unless Ω is positive definite


def decompose(band: Band, n: int, rows: Array) -> Factor:
    """Factorise the first `rows` of n ≥ p block rows."""
    k = band.diagonals.shape[-1]
    m, p = len(band.link), len(band.head) // k
    active = lax.iota(jnp.int32, n) < rows.astype(jnp.int32)
    cells, active = jnp.repeat(active[:p], k), active[p:]
    head = _eliminate(band.head, band.link, cells)
    column = band.diagonals.reshape(m + k, k)

    def step(taken: Array, active: Array) -> tuple[Array, Column]:
        # `taken` is what earlier columns subtract from the next q block rows.
        rest = column - pad_to(taken[:, :k], m + k)
        new = _eliminate(rest[:k], rest[k:], active[None])
        return pad_to(taken[k:, k:], m, m) + matmul(new.below, new.below.T), new

    if m:
        _, tail = lax.scan(step, matmul(head.below, head.below.T), active)
        logs = jnp.where(active, _log_diagonal(tail.pivot).sum(1), 0)
    else:
        tail = _eliminate(column, column[k:], jnp.ones(1, bool))
        logs = jnp.where(active, _log_diagonal(tail.pivot).sum(), 0)
    logdet = logs.sum() + jnp.where(cells, _log_diagonal(head.pivot), 0).sum()
    return Factor(head, tail, active, 2 * logdet)


def substitute_forward(factor: Factor, w: Columns) -> Columns:
    """L⁻¹ w, which is zero in the padding."""
    (_, c, k), (m, h) = w.shape, factor.head.below.shape
    first = matmul(_side_by_side(w[: h // k]), factor.head.root.T)

    def step(taken: Array, row: tuple[Column, Array]) -> tuple[Array, Array]:
        column, w = row
        z = matmul(w - taken[:, :k], column.root.T)
        return pad_to(taken[:, k:], c, m) + matmul(z, column.below.T), z

    if m:
        taken = matmul(first, factor.head.below.T)
        _, rest = lax.scan(step, taken, (factor.tail, w[h // k :]))
    else:
        rest = _every_row(factor, w[h // k :], factor.tail.root.T)
    return jnp.concatenate([_row_by_row(first, k), rest])


def substitute_back(factor: Factor, z: Columns) -> Columns:
    """L'⁻¹ z, which is zero in the padding."""
    (_, c, k), (m, h) = z.shape, factor.head.below.shape

    def step(later: Array, row: tuple[Column, Array]) -> tuple[Array, Array]:
        column, z = row
        u = matmul(z - matmul(later, column.below), column.root)
        return jnp.concatenate([u, later], axis=1)[:, :m], u

    later = jnp.zeros((c, m), z.dtype)
    if m:
        later, rest = lax.scan(step, later, (factor.tail, z[h // k :]), reverse=True)
    else:
        rest = _every_row(factor, z[h // k :], factor.tail.root)
    _, first = step(later, (factor.head, _side_by_side(z[: h // k])))
    return jnp.concatenate([_row_by_row(first, k), rest])


def band_score(factor: Factor, U: Columns, V: Columns) -> Band:
    """The derivative in Ω of -(log det Ω + tr(W w'Ω⁻¹w)) / 2, for U = Ω⁻¹w, V = U W.

    It is (V U' - Ω⁻¹) / 2, summed over the places where each block of the band
    occurs. Those off the diagonal occur transposed as well.
    """
    k, (m, h) = U.shape[-1], factor.head.below.shape
    p, q = h // k, m // k
    inverse = _sum_inverse(factor)
    first = _side_by_side(U[:p])
    head = matmul(_side_by_side(V[:p]).T, first) - inverse.head
    link = matmul(_side_by_side(pad_to(V[p : p + q], q)).T, first) - inverse.link
    diagonals = lagged_products(V[p:], U[p:], range(q + 1)) - inverse.diagonals
    return Band(head / 2, link, jnp.concatenate([diagonals[:1] / 2, diagonals[1:]]))


def _sum_inverse(factor: Factor) -> Band:
    """Z = Ω⁻¹ within the band, with each diagonal of the tail summed.

    Z L = L'⁻¹ is upper triangular. So with R the inverse pivot of column t,
    K = below · R, and Z₊ the window of the next q block rows (Takahashi's recursion),

        Z[t+1…t+q, t] = -Z₊ K,        Z[t, t] = R'R + K'Z₊K.
    """
    m, k = factor.tail.below.shape[-2:]

    def extend(window: Array, column: Column) -> tuple[Array, Array]:
        K = matmul(column.below, column.root)
        below = -matmul(window, K)
        return matmul(column.root.T, column.root) - matmul(K.T, below), below

    def step(carry: tuple[Array, Array], column: Column) -> tuple[tuple, None]:
        window, total = carry
        corner, below = extend(window, column)
        left = jnp.concatenate([corner, below])
        right = jnp.concatenate([below.T, window])
        return (jnp.concatenate([left, right], axis=1)[:m, :m], total + left), None

    window, total = (jnp.zeros(s, factor.logdet.dtype) for s in [(m, m), (m + k, k)])
    if m:
        (window, total), _ = lax.scan(step, (window, total), factor.tail, reverse=True)
    else:
        total = factor.active.sum().astype(total.dtype) * extend(window, factor.tail)[0]
    return Band(*extend(window, factor.head), total.reshape(-1, k, k))


def _eliminate(corner: Array, below: Array, active: Array) -> Column:
    pivot = cholesky(corner)
    root = solve_lower(pivot, jnp.eye(len(pivot), dtype=pivot.dtype))
    root = jnp.where(active[:, None], root, 0)
    return Column(pivot, root, matmul(below, root.T))


def _log_diagonal(pivots: Array) -> Array:
    k = pivots.shape[-1]
    return jnp.log(pivots.reshape(*pivots.shape[:-2], k * k)[..., :: k + 1])


def _every_row(factor: Factor, x: Columns, matrix: Array) -> Columns:
    product = matmul(x.reshape(-1, len(matrix)), matrix).reshape(x.shape)
    return jnp.where(factor.active[:, None, None], product, 0)


def _side_by_side(x: Float[Array, "p c k"]) -> Float[Array, "c h"]:
    p, c, k = x.shape
    return x.swapaxes(0, 1).reshape(c, p * k)


def _row_by_row(x: Float[Array, "c h"], k: int) -> Float[Array, "p c k"]:
    c, h = x.shape
    return x.reshape(c, h // k, k).swapaxes(0, 1)
