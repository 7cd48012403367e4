"""Guerrero's choice of a Box-Cox power, for NumPy or JAX arrays."""

import math

import jax
import numpy as np

from .._core.checks import is_traced
from .._core.types import AnyArray, namespace

# The range of "auto", which is that of R's forecast package. At -1 and below, the
# inverse has too heavy a tail to forecast with.
_LOWEST, _HIGHEST = -0.9, 2.0
# Each round of the search for a power narrows it 4 times, and these leave 1e-5.
_ROUNDS, _GRID = 9, 9
# A negative power bounds z. It is kept only if forecasts this many cycles ahead, of
# seasons or else of single rows, stay this many deviations short of the bound.
_CYCLES, _ROWS, _DEVIATIONS = 4, 10, 3


def guerrero(y: AnyArray, period: int, axes: int) -> AnyArray:
    """The power that makes the deviation within a season most nearly constant.

    It minimises the coefficient of variation of deviation / mean^(1 - λ) over the
    seasons that end with the data, each of at least two rows (Guerrero, "Time-series
    analysis supported by power transformations"). It is 1 for two seasons or less, and
    for data that are not all positive.
    """
    xp, lag, period = namespace(y), period, max(period, 2)
    y = data = xp.moveaxis(jax.lax.stop_gradient(y) if is_traced(y) else y, axes, -1)
    n = y.shape[-1] // period * period
    if not n:
        return xp.ones(y.shape[:-1], y.dtype)
    seen = (y > 0) & xp.isfinite(y)
    # Counted back from the last value, so that padding changes nothing.
    back = np.arange(n, dtype=np.int32).reshape((1,) * (y.ndim - 1) + (n,))
    rows = (
        y.shape[-1]
        - 1
        - seen[..., ::-1].argmax(-1, keepdims=True).astype(np.int32)
        - back
    )
    whole = (rows >= seen.argmax(-1, keepdims=True).astype(np.int32)).reshape(
        *y.shape[:-1], -1, period
    )
    seen = xp.take_along_axis(seen, xp.maximum(rows, 0), -1).reshape(whole.shape)
    y = xp.take_along_axis(y, xp.maximum(rows, 0), -1).reshape(whole.shape)
    # In units of the largest value, squares stay in range at any scale.
    y = xp.where(seen, y, 0)
    largest = y.max((-2, -1), keepdims=True)
    level, deviation = mean_and_deviation(y / xp.where(largest > 0, largest, 1), seen)
    usable = whole.all(-1) & (seen.sum(-1) > 1)
    logs = xp.log(xp.where(usable, level, 1))
    logs = logs - mean_and_deviation(logs, usable)[0][..., None]

    def variation(power: AnyArray) -> AnyArray:
        mean, spread = mean_and_deviation(
            deviation * xp.exp((power[..., None] - 1) * logs), usable
        )
        return spread / xp.where(mean > 0, mean, 1)

    best = xp.full(y.shape[:-2], (_LOWEST + _HIGHEST) / 2, y.dtype)
    half = (_HIGHEST - _LOWEST) / 2
    offsets = np.linspace(-1, 1, _GRID, dtype=y.dtype).reshape(-1, *[1] * best.ndim)
    logs, deviation, usable = logs[None], deviation[None], usable[None]
    for _ in range(_ROUNDS):
        grid = xp.clip(best[None] + half * offsets, _LOWEST, _HIGHEST)
        best = xp.take_along_axis(grid, variation(grid).argmin(0)[None], 0)[0]
        half *= 2 / (_GRID - 1)
    informative = (usable & (deviation > 0) & (logs != 0)).sum(-1)[0] > 1
    informative &= ((data > 0).sum(-1) > 2 * period) & ~(data <= 0).any(-1)
    best = xp.where((best < 0) & _nears_bound(data, best, lag), 0, best)
    return xp.where(informative, best, 1)


def _nears_bound(y: AnyArray, power: AnyArray, lag: int) -> AnyArray:
    """Whether an interval for y^λ might soon reach zero, where y is infinite.

    Its changes over a cycle are carried on as by a model with two unit roots.
    """
    xp, cycles = namespace(y, power), _CYCLES if lag > 1 else _ROWS
    seen = (y > 0) & xp.isfinite(y)
    largest = xp.max(xp.where(seen, y, 0), -1, keepdims=True)
    ratios = xp.where(seen, y / xp.where(largest > 0, largest, 1), 1)
    w = ratios ** xp.minimum(power, 0)[..., None]
    pairs = seen[..., lag:] & seen[..., :-lag]
    drift, deviation = mean_and_deviation(w[..., lag:] - w[..., :-lag], pairs)
    spread = _DEVIATIONS * deviation * math.sqrt(cycles**3 / 3)
    return spread + cycles * xp.maximum(-drift, 0) > 1


def mean_and_deviation(x: AnyArray, among: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Those of the marked entries along the last axis."""
    xp = namespace(x)
    count = among.sum(-1).astype(x.dtype)
    mean = xp.where(among, x, 0).sum(-1) / xp.maximum(count, 1)
    squares = (xp.where(among, x - mean[..., None], 0) ** 2).sum(-1)
    return mean, xp.sqrt(squares / xp.maximum(count - 1, 1))
