"""The filter of a long autoregression, which needs only the ends of complete data.

After p complete rows the state is known, so each later row adds a plain residual to the
likelihood, and the last p rows alone give the final state.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import invert_definite
from ..process.convolution import convolve, transform
from ..process.params import FilterState, Params, mean_rows, mean_varies, to_arma
from . import arma
from .series import first_row, prepare
from .terms import Terms

# A filter over fewer cells times states² than this takes under a tenth of a second,
# which is less than the shortcut takes to compile.
_COSTLY = 1 << 26


def final_state(
    params: Params, y: Float[Array, "n k"], rows: Array, gaps: bool
) -> tuple[Terms, FilterState]:
    """`arma.final_state`, by the shortcut if it applies and is worth while."""
    p, (n, k) = len(params.ar), y.shape
    reach, seen = p + sum(params.differences), ~jnp.isnan(y)
    costly = p and n * k * (reach * k) ** 2 > _COSTLY and n > 2 * reach
    if gaps or len(params.ma) or mean_varies(params) or not costly:
        return arma.final_state(params, y, rows, gaps)

    def window(start: Array) -> tuple[Terms, FilterState]:
        part = lax.dynamic_slice_in_dim(y, start, reach)
        return arma.final_state(params, part, jnp.int32(reach), False)

    def by_ends() -> tuple[Terms, FilterState]:
        terms, states = lax.map(window, jnp.stack([first_row(seen), end - reach]))
        series = prepare(y, mean_rows(params, n), params.differences, False)
        ar, _, cov = to_arma(params)
        x, (precision, logdet) = series.x.T[:, None], invert_definite(cov)
        later = series.observed[:, 0] & (lax.iota(jnp.int32, len(series.x)) >= p)
        e = jnp.where(later[None, None], x - convolve(ar, x), 0)
        count = later.sum().astype(y.dtype)
        rest = count * k, count * logdet, jnp.sum(e * transform(precision, e))
        total = Terms(*(a[0] + b for a, b in zip(terms, rest, strict=True)))
        return total, jax.tree.map(lambda x: x[1], states)

    # Empty rows at the end leave the state uncertain, which takes the filter.
    end = span(seen)
    known = (end == rows) & (end - first_row(seen) >= reach)
    return lax.cond(known, by_ends, lambda: arma.final_state(params, y, rows, False))


def span(observed: Bool[Array, "n k"]) -> Int[Array, ""]:
    """The number of rows up to the last that holds a value."""
    counts = lax.iota(jnp.int32, len(observed))[:, None] + 1
    return jnp.max(jnp.where(observed, counts, 0))
