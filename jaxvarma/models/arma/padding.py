"""An ordinary ARIMA or VARMA model padded into one of a few large ones.

The small model is the large one with its last lags and regressors at zero, so its
polynomials and filter state are the leading entries of the large one's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..layout import Layout
from ..padding import Padding, positions
from .factors import Factors
from .hannan_rissanen import RegressionLags
from .starts import start_table

# The most starts that a shared program has room for.
CAPACITY = 16
# The orders p and q of the large models, for one variable and for several. An
# autoregression in several has a route of its own, which needs no filter.
_ORDERS, _VECTOR_ORDERS = [(5, 5)], [(4, 0), (1, 1), (2, 1)]
# Their seasonal orders P and Q, and the longest periods that they take.
_SEASONAL_ORDER, _PERIODS = 2, (12, 24)
# Their regressors. With several variables, each spare one is k coefficients.
_REGRESSORS, _VECTOR_REGRESSORS = (4, 16), (0, 4)
# With more variables, the spare coefficients cost more time than a program does.
_VARIABLES = 4


class PaddedStarts(NamedTuple):
    """The small model's `start_table` and lags, in the large one's places."""

    table: Float[Array | np.ndarray, "capacity h"]
    lags: RegressionLags


class Room(NamedTuple):
    """The options of a large model, and its regressors."""

    p: int
    q: int
    P: int
    Q: int
    period: int
    fixed: dict[str, float]
    regressors: int


def room_for(layout: Layout, factors: Factors, complete: bool) -> Room | None:
    """The large model that holds this one, or None unless it is an ordinary one."""
    if not _is_ordinary(layout, factors):
        return None
    p, q, P, Q = (factor.order for factor in factors)
    table = _VECTOR_ORDERS if layout.row else _ORDERS
    columns = _VECTOR_REGRESSORS if layout.row else _REGRESSORS
    orders = next((x for x in table if p <= x[0] and q <= x[1]), None)
    regressors = next((x for x in columns if layout.regressors <= x), None)
    period, seasonal = factors.sar.period, _SEASONAL_ORDER * factors.seasonal
    if complete:
        period = next((x for x in _PERIODS if period <= x), None) if seasonal else 1
    if not (orders and period) or regressors is None or max(P, Q) > _SEASONAL_ORDER:
        return None
    # A factor with fixed or absent lags moves by its entries, not by its partial
    # autocorrelations. One more lag that is fixed makes the large factor do so too. The
    # restriction sets it to zero; the value here says whether any fixed lag is not.
    larger, fixed = [*orders, seasonal, seasonal], {}
    for i, factor in enumerate(factors):
        if not factor.is_whole(layout):
            larger[i] += 1
            values = layout.fixed_values[layout.parts[factor.name]]
            fixed[f"{factor.name}{larger[i]}"] = float(values.any())
    p, q, P, Q = larger
    return Room(p, q, P, Q, period, fixed, regressors)


def nest(
    small: tuple[Layout, Factors],
    large: tuple[Layout, Factors],
    starts: int | None,
    capacity: int = CAPACITY,
) -> Padding:
    """One layout within another, with its own starts and period."""
    (layout, factors), (outer, outer_factors), k = small, large, small[0].k
    places, own = positions(layout, outer), start_table(layout, factors, starts)
    table = np.zeros((capacity, len(outer.names)))
    table[: len(own), places] = own
    lags, room = RegressionLags.of(factors, k), RegressionLags.of(outer_factors, k)
    # Room for seasonal lags even where the large model's coincide with others.
    spare = len(room.long) + sum(f.order for f in outer_factors[2:]) - len(lags.long)
    blocks = np.zeros_like(room.own)
    blocks[places[: len(lags.own) * k**2 : k**2] // k**2] = lags.own
    padded = PaddedStarts(table, RegressionLags(np.pad(lags.long, (0, spare)), blocks))
    padding = Padding.of(layout, outer, padded, len(own), stop_early=starts is None)
    if "period" in outer.parts:
        padding.restriction.fixed_values[outer.parts["period"]] = factors.sar.period
    return padding


def _is_ordinary(layout: Layout, factors: Factors) -> bool:
    """Whether the layout's search can move in the coordinates of a larger one's.

    A fixed variance changes the coordinates, and a prior that is not indifferent to
    lags of zero and to differencing would change the answer.
    """
    if not layout.is_free("cov"):
        return False
    whole = all(factor.is_whole(layout) for factor in factors)
    if layout.row and (factors.seasonal or not (whole and 1 < layout.k <= _VARIABLES)):
        return False
    if layout.prior is not None:
        return whole and layout.prior.kind == "weak"
    # The large model keeps a moving MA factor inside the circle, and this may not be.
    return all(
        f.moves(layout) or np.abs(layout.fixed_values[layout.parts[f.name]]).sum() < 1
        for f in (factors.ma, factors.sma)
    )
