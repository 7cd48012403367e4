"""The value and score that a search asks for, by the fastest exact route.

For a small state that is the Kalman filter on scalars. For a large one it is the
corrected sum of squares, whose steps are linear in the state's size, unless the
series has gaps.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.maps import in_lanes
from ..filters.arma import is_small
from ..filters.series import Series
from ..process.params import Arma
from . import css, kalman
from .kernel import Kernel
from .registry import Method


def value_and_score(
    method: Method, arma: Arma, series: Series, profiled: bool
) -> tuple[Array, Array, tuple[Arma, Array]]:
    """The log-likelihood, the scale of the covariance, and the score.

    If `profiled`, the covariance is multiplied by the best scale, and the value is
    short of a constant. Cannot be differentiated in reverse mode.
    """

    def run(kernel: Kernel) -> tuple[Array, Array, tuple[Arma, Array]]:
        terms, backward = kernel(arma, series)
        if not profiled:
            return terms.loglik, jnp.ones_like(terms.count), backward(1.0)
        scale = terms.quadratic / terms.count
        value = -(terms.logdet + terms.count * jnp.log(scale)) / 2
        return value, scale, backward(1 / scale)

    if method.name not in ("auto", "kalman"):
        return run(method.kernel)
    observed, k = series.observed, len(arma.cov)
    counts = lax.iota(jnp.int32, len(observed))[:, None] + 1
    rows = jnp.max(jnp.where(observed, counts, 0))
    general = functools.partial(kalman.evaluate, rows=None if in_lanes.value else rows)
    states = k * max(len(arma.ar), len(arma.ma))
    if method.name == "kalman" or is_small(states, 1, k):
        return run(general)
    # A search can do with fewer digits: the reported likelihood is the filter's.
    complete = functools.partial(css.evaluate, digits=1 / 2)
    if method.gap_limit == 0:
        return run(complete)
    if method.gap_limit is not None or series.differences:
        return run(general)
    gaps = jnp.sum(observed, dtype=jnp.int32) < rows * k
    return lax.cond(gaps, lambda: run(general), lambda: run(complete))
