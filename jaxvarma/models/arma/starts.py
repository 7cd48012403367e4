"""Starts after the regression estimate: cancelling pairs of roots.

An ARMA likelihood has several peaks, and most of the extra ones have an AR root
that nearly cancels an MA root close to the unit circle. A start that gives both
sides the same root is white noise, and rolls into the peak near that root.

The peaks that those miss have an MA root on the circle itself: a narrow notch in the
spectrum, most often at frequency zero, which fitting a mean has emptied. So the last
starts are notches, and a double root there.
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
# The angles of complex pairs, each with the sign of a real root, or 0 for none.
_PAIRS = (30, 1), (150, -1), (90, 0), (60, -1), (120, 1), (90, -1), (45, 0), (135, 0)
_PAIRS += ((15, 1),)
_NOTCHES = (60, -1), (45, 1), (135, -1)
# The radii of a notch's AR and MA roots.
_NOTCH = 0.97, 0.99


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
    return (2, 3, 9, 16)[min(ar, ma, 3)] + 2 * bool(sar and sma)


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

    def notch(poles: ArrayLike, zeros: ArrayLike) -> list:
        return [start(poles)[0], start(zeros)[1], None, None]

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
        roomy = min(ar, ma) > 2

        def partials(radius: float, angle: int, real: int) -> np.ndarray:
            """Of a complex pair. With room for it, a real root comes along."""
            roots = [*np.exp(1j * np.radians([angle, -angle])), *[real] * roomy]
            return to_partials(-np.poly(radius * np.array(roots)).real[1:])

        for angle, real in _PAIRS[: 9 if roomy else 3]:
            yield start(partials(0.9, angle, real))
        if not roomy:
            yield start([0.0], [0.0])  # Where other programs begin.
        yield start(partials(0.9, 0, 0))
        if not roomy:
            yield notch(*([x] for x in _NOTCH))
        for pair in _NOTCHES if roomy else _PAIRS[1:]:
            yield notch(*(partials(x, *pair) for x in _NOTCH))
    if not zero_first and min(ar, ma) != 2:
        yield start([0.0], [0.0])
    rng = np.random.default_rng(0)
    while True:
        yield start(*np.sin(rng.uniform(-1.3, 1.3, (2, max(orders) + 1))))
