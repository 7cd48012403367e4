"""The exact likelihood that is reported, with the state that forecasts start from."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import diagonal
from ..filters import arma, autoregression
from ..filters.forecast import Filtered, advance_filter
from ..process.conversion import first_parts
from ..process.params import Arma, dimension, mean_varies, to_arma
from ..process.statespace import Process, StateSpace
from ..process.stationary import presample_cov
from ..process.system import initial_state
from ..process.timing import time_window
from .registry import Method
from .routes import Structure, choose_route


def run_filter(
    process: Process, y: Array, rows: Array, gaps: bool, careful: bool = False
) -> Filtered:
    """The exact log-likelihood of the first `rows` rows, and the state after them."""
    process = time_window(process, 0, len(y))
    if isinstance(process, StateSpace):
        parts = first_parts(process) if careful else None
        return advance_filter(process, y, initial_state(process), rows, parts)
    y = y.reshape(len(y), dimension(process))
    structure = Structure.of(process)._replace(rows=len(y))
    kernel = choose_route(structure, gaps, "cpu", Method()).report
    if kernel == "autoregression" and not (careful or mean_varies(process)):
        terms, state = autoregression.final_state(process, y, rows)
    else:
        terms, state = arma.final_state(process, y, rows, gaps, careful)
    ratio = _start_ratio(lax.stop_gradient(to_arma(process)))
    return Filtered(terms.loglik, terms.count, state, ratio)


def _start_ratio(process: Arma) -> Float[Array, ""]:
    """The variance of the process over that of its noise, or inf if that overflows."""
    k = len(process.cov)
    if not len(process.ar):
        return jnp.ones((), process.cov.dtype)
    ratios = diagonal(presample_cov(process)[0])[:k] / diagonal(process.cov)
    return jnp.where(jnp.isnan(ratios), jnp.inf, 1 + jnp.abs(ratios)).max()
