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

from .._core.linalg import cholesky, matmul, pad_to, solve_lower
from ..process.convolution import correlate, transform

Columns = Float[Array, "k c n"]  # c series side by side


class Band(NamedTuple):
    """A symmetric matrix by its lower part, or a derivative in one."""

    head: Float[Array, "h h"]  # h = p·k
    link: Float[Array, "m h"]  # the blocks beneath the head
    diagonals: Float[Array, "q+1 k k"]  # block (t, t-j) of the tail


class Panel(NamedTuple):
    """One block column of L."""

    pivot: Float[Array, "... k k"]  # the block on the diagonal
    root: Float[Array, "... k k"]  # its inverse, zero in rows of padding
    below: Float[Array, "... m k"]


class BandFactor(NamedTuple):
    """L. The tail has a leading axis of time, unless q = 0."""

    head: Panel
    tail: Panel
    active: Bool[Array, " t"]  # which rows of the tail are not padding
    logdet: Float[Array, ""]  # of Ω; not finite unless Ω is positive definite


def toeplitz_band(diagonals: Float[Array, "blocks k k"]) -> Band:
    """The band that has no head."""
    blocks, k, _ = diagonals.shape
    link = jnp.zeros(((blocks - 1) * k, 0), diagonals.dtype)
    return Band(link[:0], link, diagonals)


def decompose(band: Band, n: int, rows: Array) -> BandFactor:
    """Factorise the first `rows` of n ≥ p block rows."""
    k = band.diagonals.shape[-1]
    m, p = len(band.link), len(band.head) // k
    active = lax.iota(jnp.int32, n) < rows.astype(jnp.int32)
    cells, active = jnp.repeat(active[:p], k), active[p:]
    head = _eliminate(band.head, band.link, cells)
    column = band.diagonals.reshape(m + k, k)

    def step(taken: Array, active: Array) -> tuple[Array, Panel]:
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
    return BandFactor(head, tail, active, 2 * logdet)


def substitute_forward(factor: BandFactor, w: Columns) -> Columns:
    """L⁻¹ w, which is zero in the padding."""
    k, (m, h) = len(w), factor.head.below.shape
    first, rest = matmul(factor.head.root, _stack(w[..., : h // k])), w[..., h // k :]

    def step(taken: Array, row: tuple[Panel, Array]) -> tuple[Array, Array]:
        panel, w = row
        z = matmul(panel.root, w - taken[:k])
        return pad_to(taken[k:], m) + matmul(panel.below, z), z

    if m:
        taken = matmul(factor.head.below, first)
        _, rest = lax.scan(step, taken, (factor.tail, jnp.moveaxis(rest, -1, 0)))
        rest = jnp.moveaxis(rest, 0, -1)
    else:
        rest = jnp.where(
            factor.active[None, None], transform(factor.tail.root, rest), 0
        )
    return jnp.concatenate([_unstack(first, k), rest], axis=-1)


def substitute_back(factor: BandFactor, z: Columns) -> Columns:
    """L'⁻¹ z, for a z that is zero in the padding."""
    (k, c, _), (m, h) = z.shape, factor.head.below.shape
    later, rest = jnp.zeros((m, c), z.dtype), z[..., h // k :]

    def step(later: Array, row: tuple[Panel, Array]) -> tuple[Array, Array]:
        panel, z = row
        u = matmul(panel.root.T, z - matmul(panel.below.T, later))
        return jnp.concatenate([u, later])[:m], u

    if m:
        rows = factor.tail, jnp.moveaxis(rest, -1, 0)
        later, rest = lax.scan(step, later, rows, reverse=True)
        rest = jnp.moveaxis(rest, 0, -1)
    else:
        rest = transform(factor.tail.root.T, rest)
    _, first = step(later, (factor.head, _stack(z[..., : h // k])))
    return jnp.concatenate([_unstack(first, k), rest], axis=-1)


def band_score(factor: BandFactor, U: Columns, V: Columns) -> Band:
    """The derivative in Ω of -(log det Ω + tr(W w'Ω⁻¹w)) / 2, for U = Ω⁻¹w, V = U W.

    It is (V U' - Ω⁻¹) / 2, summed over the places where each block of the band
    occurs. Those off the diagonal occur transposed as well.
    """
    k, (m, h) = len(U), factor.head.below.shape
    p, q = h // k, m // k
    inverse = _sum_inverse(factor)
    corner = matmul(pad_to(_stack(V[..., : p + q]), h + m), _stack(U[..., :p]).T)
    head, link = corner[:h] - inverse.head, corner[h:] - inverse.link
    diagonals = correlate(V[..., p:], U[..., p:], q + 1, start=0) - inverse.diagonals
    return Band(head / 2, link, jnp.concatenate([diagonals[:1] / 2, diagonals[1:]]))


def _sum_inverse(factor: BandFactor) -> Band:
    """Z = Ω⁻¹ within the band, with each diagonal of the tail summed.

    Z L = L'⁻¹ is upper triangular. So with R the inverse pivot of column t,
    K = below · R, and Z₊ the window of the next q block rows (Takahashi's recursion),

        Z[t+1…t+q, t] = -Z₊ K,        Z[t, t] = R'R + K'Z₊K.
    """
    m, k = factor.tail.below.shape[-2:]

    def extend(window: Array, panel: Panel) -> tuple[Array, Array]:
        K = matmul(panel.below, panel.root)
        below = -matmul(window, K)
        return matmul(panel.root.T, panel.root) - matmul(K.T, below), below

    def step(carry: tuple[Array, Array], panel: Panel) -> tuple[tuple, None]:
        window, total = carry
        corner, below = extend(window, panel)
        left = jnp.concatenate([corner, below])
        right = jnp.concatenate([below.T, window])
        return (jnp.concatenate([left, right], axis=1)[:m, :m], total + left), None

    window, total = (jnp.zeros(s, factor.logdet.dtype) for s in [(m, m), (m + k, k)])
    if m:
        (window, total), _ = lax.scan(step, (window, total), factor.tail, reverse=True)
    else:
        total = factor.active.sum().astype(total.dtype) * extend(window, factor.tail)[0]
    return Band(*extend(window, factor.head), total.reshape(-1, k, k))


def _eliminate(corner: Array, below: Array, active: Array) -> Panel:
    pivot = cholesky(corner)
    root = solve_lower(pivot, jnp.eye(len(pivot), dtype=pivot.dtype))
    root = jnp.where(active[:, None], root, 0)
    return Panel(pivot, root, matmul(below, root.T))


def _log_diagonal(pivots: Array) -> Array:
    k = pivots.shape[-1]
    return jnp.log(pivots.reshape(*pivots.shape[:-2], k * k)[..., :: k + 1])


def _stack(x: Float[Array, "k c p"]) -> Float[Array, "h c"]:
    k, c, p = x.shape
    return jnp.moveaxis(x, -1, 0).reshape(p * k, c)


def _unstack(x: Float[Array, "h c"], k: int) -> Float[Array, "k c p"]:
    h, c = x.shape
    return jnp.moveaxis(x.reshape(h // k, k, c), 0, -1)
