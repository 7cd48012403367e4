"""The exact likelihood of one variable that is given by its autocovariances.

A sum of independent parts, such as a trend and a season, is an ARMA process whose MA
coefficients only a spectral factorisation would give. Its autocovariances are linear in
the parts' variances, and are all that a likelihood needs.

Their rounding is never forgotten, and a double MA unit root magnifies it n⁴ times. So
`routes` takes these kernels only for searches, on short series and in float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.lanes import longest
from .._core.linalg import outer, pad_to, sandwich
from ..filters.arma import ArmaSystem
from ..filters.series import Series
from ..process.conversion import starting_levels, transition_column
from ..process.stationary import stationary_state
from . import chandrasekhar, kalman
from .kernel import Weight


class Moments(NamedTuple):
    """φ(L) x is a moving average with these autocovariances, from lag 0 on."""

    ar: Float[Array, " p"]
    autocovariances: Float[Array, " lags"]


def complete(process: Moments, series: Series, rows: Array | None = None) -> tuple:
    """The terms and the backward sweep without gaps, by Chandrasekhar's recursion."""
    terms, backward = chandrasekhar.from_moments(*process, series, rows)

    def pulled_back(weight: Weight) -> tuple[Moments, Array]:
        d_ar, d_moments, d_x = backward(weight)
        return Moments(d_ar, d_moments), d_x

    return terms, pulled_back


def with_gaps(process: Moments, series: Series, rows: Array | None = None) -> tuple:
    """The same by the filter of `filters.arma`, whose transition is only a shift."""
    system, pull_back = jax.vjp(lambda x: _system(x, series.differences), process)
    rows = None if rows is None else longest(rows)
    terms, backward = kalman.from_system(system, series, rows)

    def pulled_back(weight: Weight) -> tuple[Moments, Array]:
        d_system, d_x = backward(weight)
        return pull_back(d_system)[0], d_x

    return terms, pulled_back


def _system(process: Moments, differences: tuple[int, ...]) -> ArmaSystem:
    """The likelihood knows Q only by the sums along its diagonals.

    So the autocovariances can be its first row and column, though that is no
    covariance matrix.
    """
    ar, moments = process.ar[:, None, None], process.autocovariances
    own = max(len(ar), len(moments) - 1, 1)
    r = max(len(ar) + sum(differences), own)
    first = jnp.eye(r + 1, dtype=moments.dtype)[0]
    row = pad_to(moments, r + 1) - first * moments[0] / 2
    Q = outer(first, row) + outer(row, first)
    P = jnp.zeros((own, own), Q.dtype)
    if len(ar):
        column = pad_to(process.ar, own)[:, None]
        loadings = jnp.hstack([column, jnp.eye(own, dtype=Q.dtype)])
        P = stationary_state(column, sandwich(loadings, Q[: own + 1, : own + 1]))
    a = jnp.hstack([jnp.zeros((r, 1), Q.dtype), *starting_levels(ar, differences, r)])
    return ArmaSystem(transition_column(ar, differences, r), Q, a, pad_to(P, r, r))
