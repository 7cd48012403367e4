"""The value and score that a search asks for, by the fastest exact route.

                          one at a time          in an accelerator's lanes
    with gaps             `kalman`               `kalman`
    one variable          `scalar_css`           `css`, with no loop over time
      with many lags      `chandrasekhar`        `css`
    several, small        `kalman`               `css`
    several, large        `css`                  `css`
      with no MA part     `autoregression`       `css`

`autoregression` takes gaps too.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._core.lanes import in_lanes, lanewise
from ..filters.arma import is_small
from ..filters.series import Series
from ..process.params import Arma
from . import autoregression, chandrasekhar, css, kalman, scalar_css
from .kernel import Kernel
from .registry import Method

# The log-likelihood, the scale of the covariance, and the score.
Evaluation = tuple[Array, Array, tuple[Arma, Array]]

# A search can do with half the digits: the reported likelihood is the filter's.
_DIGITS = 1 / 2
_complete = functools.partial(css.evaluate, digits=_DIGITS)
# Beyond this many lags, scalars no longer fit in a CPU's registers, and arrays win.
_SCALAR_LAGS = 6


def value_and_score(
    method: Method, arma: Arma, series: Series, profiled: bool
) -> Evaluation:
    """The log-likelihood, the scale of the covariance, and the score.

    If `profiled`, the covariance is multiplied by the best scale, and the value is
    short of a constant. Cannot be differentiated in reverse mode.
    """
    alone = functools.partial(_alone, method, profiled)
    if not in_lanes.value:
        return alone(arma, series)
    complete = method.name == "auto" and method.gap_limit == 0
    together = functools.partial(
        _run, _complete if complete else method.kernel, profiled
    )
    return lanewise(together, cpu=alone)(arma, series)


def _alone(method: Method, profiled: bool, arma: Arma, series: Series) -> Evaluation:
    """For one series at a time, whose loops may skip its padding, and may branch."""

    def run(kernel: Kernel) -> Evaluation:
        return _run(kernel, profiled, arma, series)

    if method.name not in ("auto", "kalman"):
        return run(method.kernel)
    rows, k = _rows(series), len(arma.cov)
    general = functools.partial(kalman.evaluate, rows=rows)
    states, complete = k * max(len(arma.ar), len(arma.ma)), _complete
    if method.name == "kalman" or series.differences:
        return run(general)
    if k > 1 and not len(arma.ma) and not is_small(states, 1, k):
        return run(autoregression.kernel(gaps=method.gap_limit != 0))
    if method.gap_limit:
        return run(general)
    if k == 1 and 0 < states <= _SCALAR_LAGS:
        complete = functools.partial(scalar_css.evaluate, rows=rows, digits=_DIGITS)
    elif k == 1 and states:
        complete = chandrasekhar.evaluate
    elif is_small(states, 1, k):
        return run(general)
    if method.gap_limit == 0:
        return run(complete)
    gaps = jnp.sum(series.observed, dtype=jnp.int32) < rows * k
    return lax.cond(gaps, lambda: run(general), lambda: run(complete))


def _run(kernel: Kernel, profiled: bool, arma: Arma, series: Series) -> Evaluation:
    terms, backward = kernel(arma, series)
    if not profiled:
        return terms.loglik, jnp.ones_like(terms.count), backward(1.0)
    scale = terms.quadratic / terms.count
    value = -(terms.logdet + terms.count * jnp.log(scale)) / 2
    return value, scale, backward(1 / scale)


def _rows(series: Series) -> Int[Array, ""]:
    """The rows before the padding."""
    counts = lax.iota(jnp.int32, len(series.observed))[:, None] + 1
    return jnp.max(jnp.where(series.observed, counts, 0))
