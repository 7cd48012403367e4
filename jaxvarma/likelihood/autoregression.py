"""The exact likelihood of an autoregression, with a filter only where one is needed.

A complete row that follows p complete rows has the plain conditional density. So
without gaps the likelihood is that of the first p rows, times the conditional one of
the rest. With gaps, the filter takes the other rows and their neighbours, spliced
together, and a ragged edge costs it a few rows however long the series is.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._core.linalg import pad_to
from ..filters.series import Series, span
from ..filters.terms import Terms
from ..process.params import Arma
from . import conditional, kalman
from .kernel import Backward, Weight


def complete(arma: Arma, series: Series) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep, for a series without gaps."""
    p = len(arma.ar)
    head, head_back = kalman.evaluate(arma, Series(series.x[:p], series.observed[:p]))
    rest, rest_back = conditional.evaluate(arma, series, presample="observed")

    def backward(weight: Weight) -> tuple[Arma, Array]:
        d_arma, d_x = head_back(weight)
        d_head = d_arma, pad_to(d_x, len(series.x))
        return jax.tree.map(jnp.add, d_head, rest_back(weight))

    return jax.tree.map(jnp.add, head, rest), backward


def spliced(arma: Arma, series: Series) -> tuple[Terms, Backward]:
    """The same with gaps, and no differencing. Has no reverse derivative."""
    p, n = len(arma.ar), len(series.x)
    time, whole = lax.iota(jnp.int32, n), series.observed.all(1)
    inner = time < span(series.observed)
    plain = _is_plain(whole, p)
    # The p rows before a stretch give the filter its state. The p rows after it flush
    # out rounding, which the jump at a splice would magnify.
    kept = inner & (_count_within(inner & ~plain, p, p) > 0)
    places = jnp.cumsum(kept, dtype=jnp.int32)
    sources = jnp.minimum(jnp.searchsorted(places, time + 1), n - 1)
    observed = series.observed[sources] & (time < places[-1])[:, None]
    joined = Series(jnp.where(observed, series.x[sources], 0), observed)

    def given_lags(series: Series, rows: Array) -> tuple[Terms, Backward]:
        rows = jnp.broadcast_to(rows[:, None], series.x.shape)
        return conditional.evaluate(arma, Series(series.x, rows))

    # The filter counts the spliced series' own plain rows too; those are taken back.
    filtered, filtered_back = kalman.evaluate(arma, joined, rows=places[-1])
    extra, extra_back = given_lags(joined, _is_plain(observed.all(1), p))
    rest, rest_back = given_lags(series, plain)

    def backward(weight: Weight) -> tuple[Arma, Array]:
        d_arma, d_x = jax.tree.map(
            jnp.subtract, filtered_back(weight), extra_back(weight)
        )
        d_x = jnp.where(kept[:, None], d_x[jnp.maximum(places - 1, 0)], 0)
        return jax.tree.map(jnp.add, (d_arma, d_x), rest_back(weight))

    return jax.tree.map(lambda a, b, c: a - b + c, filtered, extra, rest), backward


def _is_plain(complete: Bool[Array, " n"], p: int) -> Bool[Array, " n"]:
    """Which rows are complete, as are the p before them."""
    return _count_within(complete, p, 0) > p


def _count_within(marks: Bool[Array, " n"], before: int, after: int) -> Array:
    """The number of marked rows in a window around each."""
    sums = jnp.cumsum(jnp.pad(marks, (before + 1, after)), dtype=jnp.int32)
    return sums[before + after + 1 :] - sums[: len(marks)]
