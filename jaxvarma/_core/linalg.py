"""Matrix arithmetic that compiles well at every size.

XLA turns a CPU loop into one kernel only if its body is elementwise: a single `@`
or LAPACK call makes it dispatch every operation of every step. So small matrices
go through broadcasts and short loops here, and large ones through library calls.
All of it is differentiable by JAX.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree, Shaped

from .entries import Operand
from .lanes import hardware, wide
from .types import AnyArray, namespace

# `with avoid_library(True)` raises the sizes from which a library is called.
avoid_library = jax.make_user_context(False)
# `with elementwise(True)` spares short sums and transposes, each of which would be a
# kernel of its own on an accelerator.
elementwise = jax.make_user_context(False)
# This many steps compile faster written out than as a loop.
FEW = 3
# The longest sum that `elementwise` code writes out.
_WRITTEN_OUT = 16
# A longer one in a CPU's lanes adds this many terms for each time that it is stored.
_GROUP = 4
# A dependent column keeps about eps of its squared length through rounding. Eps to this
# power leaves room for that to accumulate.
_DEPENDENT = 2 / 3


def matmul(a: Operand, b: Operand) -> Operand:
    """The product over the last two axes; leading axes broadcast.

    Two NumPy arrays stay in NumPy, and compile nothing.
    """
    if namespace(a, b) is np:
        return a @ b
    rank = max(a.ndim, b.ndim)
    a, b = (x.reshape((1,) * (rank - x.ndim) + x.shape) for x in (a, b))
    if a.shape[-1] == 1:
        return a * b
    left, right = a[..., :, :, None], b[..., None, :, :]
    if elementwise.value and 0 < a.shape[-1] <= _WRITTEN_OUT:
        first, *rest = (left[..., i, :] * right[..., i, :] for i in range(a.shape[-1]))
        return sum(rest, first)
    if hardware.value == "cpu lanes" and a.shape[-1] > _WRITTEN_OUT:
        return _accumulated(left, right)
    if math.prod(jnp.broadcast_shapes(left.shape, right.shape)) < _large_product():
        return jnp.sum(left * right, axis=-2)
    return jnp.matmul(a, b, precision="highest")


def _accumulated(left: Array, right: Array) -> Array:
    """Σ left · right along axis -2, in a loop that never holds many products."""
    groups, rest = divmod(left.shape[-2], _GROUP)

    def terms(first: Array | int, count: int) -> list[Array]:
        return [
            at(left, first + i, -2) * at(right, first + i, -2) for i in range(count)
        ]

    def add(group: Array, total: Array) -> Array:
        return sum(terms(group * _GROUP, _GROUP), total)

    total = sum(terms(groups * _GROUP, rest), jnp.zeros_like(terms(0, 1)[0]))
    return lax.fori_loop(0, groups, add, total)


def matvec(a: Operand, x: Operand) -> Operand:
    """The product of a matrix and a vector; leading axes broadcast."""
    return matmul(a, x[..., None])[..., 0]


def dot(u: Operand, v: Operand) -> Operand:
    """u'v."""
    return matvec(u[None], v)[0]


def outer(u: AnyArray, v: AnyArray) -> Array:
    """u v' over the last axis."""
    return u[..., :, None] * v[..., None, :]  # pyright: ignore[reportReturnType]


def sandwich(a: Array, x: Array) -> Array:
    """a x a'."""
    return matmul(matmul(a, x), a.mT)


def symmetrize(a: Array) -> Array:
    """(a + a') / 2."""
    return (a + a.mT) / 2


def mirror(a: Operand) -> Operand:
    """The symmetric matrix with a's upper triangle."""
    if isinstance(a, np.ndarray):
        return np.where(np.tri(len(a), dtype=bool), a.T, a)
    if elementwise.value:
        i, j = np.indices(a.shape, np.int32)
        places = np.minimum(i, j) * len(a) + np.maximum(i, j)
        return (
            a.ravel()
            .at[places]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
    return lax.select(np.tri(len(a), dtype=bool), a.T, a)


def diagonal(a: Shaped[Array, "m m"]) -> Shaped[Array, " m"]:
    """The diagonal as a strided slice, which needs no gather."""
    return lax.slice(a.reshape(-1), (0,), (a.size,), (len(a) + 1,))


def pad_to(x: Operand, *sizes: int) -> Operand:
    """Append zeros until the leading axes have these sizes."""
    widths = [(0, size - had, 0) for size, had in zip(sizes, x.shape, strict=False)]
    widths += [(0, 0, 0)] * (x.ndim - len(sizes))
    if x.dtype == object:
        return np.pad(x, [width[:2] for width in widths])
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def at(x: Any, i: Array | int, axis: int = 0) -> Array:
    """x[i] along an axis, for an index that may be traced but is not negative."""
    if isinstance(i, int):
        return x[(slice(None),) * (axis % x.ndim) + (i,)]
    return lax.dynamic_index_in_dim(
        x, i, axis, keepdims=False, allow_negative_indices=False
    )


def put(x: Array, block: Array, *starts: int | Array) -> Array:
    """x with a block replaced, where `x.at[...].set` would scatter."""
    return lax.dynamic_update_slice(x, block, starts)


def cholesky(a: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The lower factor L of a = L L'. Holds NaN unless a is positive definite."""
    m = len(a)
    if m <= 1:
        return a * lax.rsqrt(a)
    if m >= _large_order():
        return jnp.linalg.cholesky(a)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        row = at(rest, j)
        column = jnp.where(_indices(m) >= j, row * lax.rsqrt(at(row, j)), 0)
        return rest - outer(column, column), column

    return _sweep(eliminate, a, _indices(m))[1].T


def solve_lower(
    factor: Float[Array, "m m"], b: Float[Array, "m c"]
) -> Float[Array, "m c"]:
    """L⁻¹ b for a lower triangular L."""
    m = len(factor)
    if m <= 1:
        return b / factor if m else b
    if m >= _large_order():
        return jsl.solve_triangular(factor, b, lower=True)

    def substitute(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = step
        row = at(rest, j) / at(column, j)
        return rest - outer(column, row), row

    return _sweep(substitute, b, (_indices(m), factor.T))[1]


def invert_definite(
    a: Float[Array, "m m"],
) -> tuple[Float[Array, "m m"], Float[Array, ""]]:
    """The inverse and log-determinant of a; not finite unless a is definite."""
    if len(a) == 1:
        return 1 / a, jnp.log(a[0, 0])
    factor = cholesky(a)
    root = solve_lower(factor, jnp.eye(len(a), dtype=a.dtype))
    return matmul(root.T, root), 2 * jnp.sum(jnp.log(diagonal(factor)))


def invert_semidefinite(
    a: Float[Array, "m m"],
) -> tuple[Float[Array, "m m"], Float[Array, ""], Array]:
    """Invert a Gram matrix on the columns that earlier columns do not explain.

    Returns that generalised inverse (zero on the other rows and columns), the
    log-determinant of the part inverted, and which columns it holds.
    """
    m = len(a)
    if m == 0:
        return a, jnp.zeros((), a.dtype), jnp.zeros(0, bool)
    floor = float(jnp.finfo(a.dtype).eps) ** _DEPENDENT * diagonal(a)

    def sweep(a: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        j, least = step
        row, here = at(a, j), _indices(m) == j
        keep = at(row, j) > least
        pivot = jnp.where(keep, at(row, j), 1)
        row = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here[None, :], 0, a)
        return rest - jnp.where(keep, outer(row, row) / pivot, 0), (pivot, keep)

    swept, (pivots, kept) = _sweep(sweep, a, (_indices(m), floor))
    return -swept, jnp.sum(jnp.log(pivots)), kept


def invert(a: Inexact[Array, "m m"]) -> tuple[Inexact[Array, "m m"], Float[Array, ""]]:
    """The inverse of a general matrix and log |det a|, with row pivoting."""
    m = len(a)
    if m <= 1:
        return 1 / a, jnp.sum(jnp.log(jnp.abs(a)))
    if m >= _large_order():
        lu, order = jsl.lu_factor(a)
        inverse = jsl.lu_solve((lu, order), jnp.eye(m, dtype=a.dtype))
        return inverse, jnp.sum(jnp.log(jnp.abs(diagonal(lu))))

    def eliminate(both: Array, j: Array) -> tuple[Array, Array]:
        rows = _indices(m)[:, None]
        sizes = jnp.where(_indices(m) >= j, jnp.abs(at(both, j, 1)), -1)
        best = lax.argmax(sizes, 0, jnp.int32)
        row = at(both, best)
        pivot = at(row, j)
        both = jnp.where(rows == best, at(both, j)[None], both)
        row = (row / pivot)[None]
        return jnp.where(rows == j, row, both - at(both, j, 1)[:, None] * row), pivot

    both = jnp.concatenate([a, jnp.eye(m, dtype=a.dtype)], axis=1)
    both, pivots = _sweep(eliminate, both, _indices(m))
    return both[:, m:], jnp.sum(jnp.log(jnp.abs(pivots)))


def _sweep(step: Callable, init: PyTree, xs: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan` over a matrix's rows. Wide code writes a short one out."""
    if not wide.value or len(jax.tree.leaves(xs)[0]) >= _large_order():
        return lax.scan(step, init, xs)
    ys = []
    for i in range(len(jax.tree.leaves(xs)[0])):
        init, y = step(init, jax.tree.map(lambda x, i=i: x[i], xs))
        ys.append(y)
    return init, jax.tree.map(lambda *y: jnp.stack(y), *ys)


def _indices(m: int) -> Array:
    return lax.iota(jnp.int32, m)


def _large_product() -> int:
    # XLA hands reductions of 4096 elements to a library, as it does `@`.
    return 1 << 24 if avoid_library.value else 4096


def _large_order() -> int:
    # From order 17, LAPACK beats elimination in a loop. An accelerator's library takes
    # a matrix in one pass, where elimination moves all of it for each row.
    return 9 if wide.value else 64 if avoid_library.value else 17


def from_triangle(entries: Float[Array, " h"]) -> Float[Array, "k k"]:
    """The symmetric matrix with this lower triangle, read by rows."""
    # Slices, since the derivative of a gather is a scatter, which compiles badly.
    k = math.isqrt(2 * len(entries))
    rows = [entries[i * (i + 1) // 2 :][: i + 1] for i in range(k)]
    if namespace(entries) is np:
        return mirror(np.column_stack([np.pad(x, (0, k - len(x))) for x in rows]))
    return mirror(jnp.stack([pad_to(row, k) for row in rows], axis=1))


def to_triangle(matrix: Float[Array, "k k"]) -> Float[Array, " h"]:
    """The lower triangle by rows."""
    return jnp.concatenate([matrix[i, : i + 1] for i in range(len(matrix))])
