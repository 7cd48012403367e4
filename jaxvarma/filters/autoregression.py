"""The filter of a long autoregression, which needs only the ends of complete data.

After p complete rows the state is known, so each later row adds a plain residual to the
likelihood, and the last p rows alone give the final state.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import invert_definite
from ..process.convolution import convolve, transform
from ..process.params import FilterState, Params, mean_rows, to_arma
from . import arma
from .series import first_row, prepare, span
from .terms import Terms


def final_state(
    params: Params, y: Float[Array, "n k"], rows: Array
) -> tuple[Terms, FilterState]:
    """`arma.final_state` for a constant mean and no gaps."""
    p, (n, k) = len(params.ar), y.shape
    reach, seen = p + sum(params.differences), ~jnp.isnan(y)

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
