"""The exact likelihood of a complete VAR, from p rows and its cross-products.

The products cost O(n p k²) once, and an evaluation then does not depend on n. They are
those of v[t] = (r[t], x[t-1], …, x[t-p], 1), where r holds the residuals of a rough
estimate C. Those of x[t] itself would cancel away the digits of a series in levels.
For the matrices A and the errors x + m, a later row's shock is

    e[t] = W v[t],    W = (I, C - A, (I - Σ A[i]) m).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import invert_definite, matmul, matvec, outer, pad_to, put, sandwich
from .._core.pytree import pytree
from ..filters.series import Series, span
from ..filters.terms import Terms
from ..process.blocks import join, take
from ..process.convolution import convolve, correlate
from ..process.params import Arma
from . import kalman
from .kernel import Backward, Weight


@pytree
@dataclasses.dataclass(frozen=True)
class CrossProducts:
    """A complete series, as this kernel takes it.

    Attributes:
        x: The shift m of every row, in which the kernel gives a derivative.
        head: The first p rows.
        observed: Which of those count.
        centre: The rough estimate C.
        gram: Σ v v' over the later rows.
    """

    x: Float[Array, "1 k"]
    head: Float[Array, "p k"]
    observed: Bool[Array, "p k"]
    centre: Float[Array, "p k k"]
    gram: Float[Array, "m m"]

    @classmethod
    def of(cls, series: Series, centre: Float[Array, "p k k"]) -> "CrossProducts":
        x, p, rows = series.x.T[:, None], len(centre), span(series.observed)
        time = lax.iota(jnp.int32, x.shape[-1])[None, None]
        r = jnp.where((time >= p) & (time < rows), x - convolve(centre, x), 0)
        own = correlate(r, r, 1, start=0)[0], join(correlate(r, x, p)[None]), r.sum(2)
        own = jnp.concatenate(own, axis=1)
        gram = put(put(lag_gram(x[:, 0], rows, p), own, 0, 0), own.T, 0, 0)
        shift = jnp.zeros_like(series.x[:1])
        return cls(shift, series.x[:p], series.observed[:p], centre, gram)


def evaluate(arma: Arma, data: CrossProducts) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep."""
    k, count, shift = len(arma.cov), data.gram[-1, -1], data.x[0]
    first = Series(jnp.where(data.observed, data.head + data.x, 0), data.observed)
    head, head_back = kalman.evaluate(arma, first)
    identity = jnp.eye(k, dtype=shift.dtype)
    at_one, change = identity - arma.ar.sum(0), join((data.centre - arma.ar)[None])
    W = jnp.concatenate([identity, change, matvec(at_one, shift)[:, None]], axis=1)
    products = matmul(W, data.gram)
    squares, (precision, logdet) = matmul(products, W.T), invert_definite(arma.cov)
    rest = Terms(count * k, count * logdet, jnp.sum(precision * squares))

    def backward(weight: Weight) -> tuple[Arma, Array]:
        """The later rows' quadratic tr(Σ⁻¹ W G W') has the slope 2 Σ⁻¹ W G in W."""
        d_head, d_rows = head_back(weight)
        d_W = -weight * matmul(precision, products)
        d_ar = -as_blocks(d_W[:, k:-1]) - outer(d_W[:, -1], shift)[None]
        d_cov = (weight * sandwich(precision, squares) - count * precision) / 2
        d_shift = matvec(at_one.T, d_W[:, -1])
        d_shift += jnp.where(data.observed, d_rows, 0).sum(0)
        return Arma(d_head.ar + d_ar, d_head.ma, d_head.cov + d_cov), d_shift[None]

    return jax.tree.map(jnp.add, head, rest), backward


def lag_gram(
    x: Float[Array, "k n"], rows: Int[Array, ""], p: int
) -> Float[Array, "m m"]:
    """Σ v v' over p ≤ t < rows, for v = (x[t], x[t-1], …, x[t-p], 1).

    Summed over all times, with zeros outside the rows, the lags' part is block
    Toeplitz. The p windows that overhang each end are then taken out.
    """
    n, rows = x.shape[1], jnp.maximum(rows, p)
    sums = correlate(x[:, None], x[:, None], p + 1, start=0)
    i, j = np.indices((p + 1, p + 1))
    toeplitz = join(take(sums, j - i) + take(sums.mT, np.where(i > j, i - j, -1)))
    padded = pad_to(x.T, n + p)
    ends = padded[:p], lax.dynamic_slice_in_dim(padded, rows - p, p)
    places = (i - j)[:p], (i - j)[:p] + p
    windows = jnp.concatenate(list(map(take, ends, places))).reshape(2 * p, -1)
    totals = jnp.tile(x.sum(1), p + 1) - windows.sum(0)
    last = jnp.append(totals, (rows - p).astype(x.dtype))
    lags = toeplitz - matmul(windows.T, windows)
    return jnp.concatenate([jnp.concatenate([lags, totals[:, None]], 1), last[None]])


def as_blocks(row: Float[Array, "k m"]) -> Float[Array, "p k k"]:
    """The square blocks of one block row."""
    return row.reshape(len(row), -1, len(row)).swapaxes(0, 1)
