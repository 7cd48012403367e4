"""Starts after the regression estimate: cancelling pairs of roots.

An ARMA likelihood has several peaks, and most of the extra ones have an AR root
that nearly cancels an MA root close to the unit circle. A start that gives both
sides the same root is white noise, and rolls into the peak near that root.
"""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...process.polynomials import to_partials
from ..layout import Layout
from .charts import chart_of
from .factors import Factors

# The starts of a vector model with an MA part, for up to so many variables. A run
# costs about k⁵, so larger models keep only the most fruitful.
_VECTOR_STARTS = {4: 10, 8: 6, math.inf: 3}
# Those of a vector autoregression, whose peaks differ only in the mean.
_VAR_STARTS = 4


def start_table(
    layout: Layout, factors: Factors, count: int | None
) -> Float[np.ndarray, "count h"]:
    """The coordinates of the starts, with NaN where they take the initial estimate."""
    shape = count or default_count(layout, factors), len(layout.names)
    table = np.full(shape, np.nan)
    charts = [chart_of(layout, f, layout.free, layout.fixed_values) for f in factors]
    for row, start in zip(table[1:], _other_starts(layout, factors), strict=False):
        for chart, partials in zip(charts, start, strict=True):
            if partials is not None:
                row[layout.parts[chart.factor.name]] = chart.from_partials(partials)
    return table


def has_restarts(layout: Layout, factors: Factors) -> bool:
    """Whether the model's later starts are those of `restarts`, made from its data."""
    shrinks = not layout.fixed_values[: layout.linear.start].any()
    return layout.k > 1 and bool(factors.ar.lags) and not factors.seasonal and shrinks


def default_count(layout: Layout, factors: Factors) -> int:
    """How many starts a model gets unless the caller says.

    An autoregression in one variable has one peak. The more roots that can cancel, the
    more peaks.
    """
    ar, ma, sar, sma = (len(f.lags) for f in factors)
    if has_restarts(layout, factors):
        most = next(count for k, count in _VECTOR_STARTS.items() if layout.k <= k)
        return most if ma else _VAR_STARTS if layout.blocks["mean"] else 1
    if ma + sma == 0:
        return 1
    if layout.k > 1:
        return 2
    return (2, 3, 7, 12)[min(ar, ma, 3)] + 2 * bool(sar and sma)


def _other_starts(
    layout: Layout, factors: Factors
) -> Iterator[list[np.ndarray | None]]:
    """An endless supply of starts, as the partial autocorrelations of each factor.

    None leaves a factor at its initial estimate.
    """
    ar, ma, sar, sma = orders = [f.order for f in factors]

    def start(plain: ArrayLike | None, seasonal: ArrayLike | None = None) -> list:
        pairs = zip((plain, plain, seasonal, seasonal), orders, strict=True)
        return [None if x is None else np.pad(x, (0, n))[:n] for x, n in pairs]

    zero_first = layout.k > 1 or not (ar and ma)
    if layout.k > 1 and (ar or sar):
        # Cancelling matrices are unidentified in every direction, so runs are slow.
        yield [None, np.zeros(ma), None, np.zeros(sma)]
    if zero_first:
        yield start([0.0], [0.0])
    if ar and ma:
        yield start([0.95])
        yield start([-0.95], [0.9] if sar and sma else None)
    if sar and sma:
        yield start(None, [-0.9])
    if min(ar, ma) > 1:
        # Complex pairs by their angle; with room for it, a real root comes along.
        angles = 30, 150, 90, 60, 120, 90, 45, 135, 15, 165
        reals = 0.9, -0.9, 0, -0.9, 0.9, -0.9, 0, 0, 0.9, -0.9
        for angle, real in zip(np.radians(angles), reals, strict=True):
            if angle == np.radians(60) and min(ar, ma) == 2:
                yield start([0.0], [0.0])  # Where other programs begin.
            roots = 0.9 * np.exp(1j * angle * np.array([1, -1]))
            roots = [*roots, real] if min(ar, ma) > 2 else roots
            yield start(to_partials(-np.poly(roots).real[1:]))
    if not zero_first and min(ar, ma) != 2:
        yield start([0.0], [0.0])
    rng = np.random.default_rng(0)
    while True:
        yield start(*np.sin(rng.uniform(-1.3, 1.3, (2, max(orders) + 1))))
