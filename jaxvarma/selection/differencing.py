"""How often to difference: seasonal strength for D, then the KPSS test for d.

These are a few passes over one series, in NumPy, so they compile nothing.
"""

import functools
import math

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from ..models.regression import rounding_after
from ..process.polynomials import difference

Values = Float[np.ndarray, " n"]

# The upper 5% point of the KPSS statistic for stationarity about a level.
KPSS_CRITICAL = 0.463
# The seasonal strength above which a seasonal difference is taken, as in R's forecast.
STRONG_SEASON = 0.64
# The cycles over which the seasonal pattern is averaged.
_CYCLES = 11
# STL's passes: two suffice, unless gaps have to be filled in as it goes.
_PASSES, _PASSES_WITH_GAPS = 2, 10
# A regression or a smoother leaves up to this many roundings in an exact fit.
_ROUNDINGS = 64
# A regressor is explained once it has only this power of the precision's epsilon left,
# which is a third of its digits, as in a fit.
_INDEPENDENT = 2 / 3


def choose_differences(
    y: Float[np.ndarray, "n k"],
    exog: Float[np.ndarray, "n m"],
    period: int,
    orders: tuple[int | None, int | None],
    limits: tuple[int, int],
    mean: bool = False,
) -> tuple[int, int]:
    """(d, D), keeping those of `orders` that are given; `limits` bounds the others.

    The tests see the residuals of a regression on `exog`. Several variables are
    differenced only as often as all of them need: a model in levels can carry a unit
    root, whereas one difference too many leaves it non-invertible. A difference is not
    chosen if it would remove a regressor that varies, or a `mean` that is required.
    """
    d, D = orders
    columns = [residuals(column, exog) for column in y.T] if None in orders else []
    varying = observed_span(y, exog)
    varying = varying[:, np.ptp(varying, axis=0) > 0]

    def harmless(lags: tuple[int, ...], lag: int, wanted: int) -> int:
        """How many of the wanted differences at this lag can follow `lags`."""
        if mean:
            wanted = min(wanted, 1 - len(lags))
        if not (wanted and varying.size):
            return wanted
        more = (lags + (lag,) * n for n in range(wanted + 1))
        ranks = [independent_columns(varying, x, mean).sum() for x in more]
        return ranks[1:].count(ranks[0])

    if D is None:
        D = min(_seasonal_differences(x, period, limits[1]) for x in columns)
        D = harmless((1,) * (d or 0), period, D)
    if d is None:
        lags = (period,) * D
        d = harmless(
            lags, 1, min(_plain_differences(x, lags, limits[0]) for x in columns)
        )
    return d, D


def independent_columns(
    exog: Float[np.ndarray, "n m"], lags: tuple[int, ...], mean: bool
) -> Bool[np.ndarray, " m"]:
    """Which regressors, once differenced, add to the earlier ones and to any mean."""
    spread = np.ptp(exog, axis=0)
    X = differenced(exog, lags) / np.where(
        spread > 0, spread, np.abs(exog[0]) + (exog[0] == 0)
    )
    X = np.c_[np.ones((len(X), int(mean))), X].astype(np.float64)
    least = float(np.finfo(exog.dtype).eps) ** _INDEPENDENT * math.sqrt(len(X))
    ranks = [0] + [
        int(np.linalg.matrix_rank(X[:, : j + 1], least)) if len(X) else 0
        for j in range(X.shape[1])
    ]
    return np.diff(ranks)[int(mean) :] > 0


def estimable(
    seen: Bool[np.ndarray, " n"],
    exog: Float[np.ndarray, "n m"],
    lags: tuple[int, ...],
    mean: bool | None,
) -> Bool[np.ndarray, " m"]:
    """Which regressors the observed rows can estimate, after these differences.

    A constant one counts only where there is to be no mean, since a change in it would
    otherwise move the whole level. The first few leave room for a mean and a variance.
    """
    (rows,) = np.nonzero(seen)
    latest = rows[np.searchsorted(rows, np.arange(rows[0], rows[-1] + 1), "right") - 1]
    X = exog[latest] if lags else exog[rows]
    X = X if mean is False else X * (np.ptp(X, axis=0) > 0)
    kept = independent_columns(X, lags, bool(mean))
    return kept & (kept.cumsum() <= len(rows) - sum(lags) - 2)


def kpss(x: Values) -> float:
    """The statistic of Kwiatkowski, Phillips, Schmidt and Shin; large at a unit root.

        Σ_t S[t]² / (n² s²)

    where S is the running sum of x less its mean, and s² the long-run variance with
    Bartlett weights on ⌊3 √n / 13⌋ lags. x must be complete, and not constant.
    """
    n, e = len(x), x - x.mean()
    e = e / np.abs(e).max()
    lags = int(3 * math.sqrt(n) / 13)
    # The squares of moving sums weight the autocovariances as Bartlett does.
    sums = np.convolve(e, np.ones(lags + 1))
    return float(np.sum(np.cumsum(e) ** 2) * (lags + 1) / (n * np.sum(sums**2)))


def seasonal_strength(x: Values, period: int) -> float:
    """1 - Var(remainder) / Var(season + remainder), or 0 if that is negative.

    The parts come from `decompose`, and gaps are left out. A series that is a
    straight line, to rounding, has strength 0.
    """
    trend, season = decompose(x, period)
    seen = ~np.isnan(x)
    detrended = (x - trend)[seen]
    if _is_constant(detrended, np.abs(x[seen]).max()):
        return 0.0
    return max(0.0, float(1 - np.var(detrended - season[seen]) / np.var(detrended)))


def decompose(x: Values, period: int) -> tuple[Values, Values]:
    """The trend and season of at least two cycles, by STL without robustness weights.

    Cleveland, Cleveland, McRae and Terpenning, "STL: a seasonal-trend decomposition
    procedure based on loess". Gaps start as straight lines, and every pass replaces
    them by the trend plus the season.
    """
    n, seen = len(x), ~np.isnan(x)
    time, (cycles, extra) = np.arange(n), divmod(n, period)
    trend_span = math.ceil(1.5 * period / (1 - 1.5 / _CYCLES)) | 1
    level = x[seen].mean()
    filled = np.interp(time, time[seen], x[seen] - level)
    trend = season = np.zeros(n)
    for _ in range(_PASSES if seen.all() else _PASSES_WITH_GAPS):
        table = np.resize(filled - trend, (cycles + 1, period))
        # Each season is smoothed across cycles, and one cycle beyond either end.
        smooth = np.zeros((cycles + 3, period))
        smooth[:, :extra] = _loess(table[:, :extra], _CYCLES, linear=False, beyond=1)
        smooth[:-1, extra:] = _loess(table[:-1, extra:], _CYCLES, False, beyond=1)
        low = cycle = smooth.ravel()[: n + 2 * period]
        for width in period, period, 3:
            low = np.convolve(low, np.ones(width) / width, "valid")
        season = cycle[period:-period] - _loess(low, period | 1, linear=True)
        trend = _loess(filled - season, trend_span, linear=True)
        filled = np.where(seen, filled, trend + season)
    return trend + level, season


def residuals(y: Values, exog: Float[np.ndarray, "n m"]) -> Values:
    """y less its regression, in float64 and in units of its largest value."""
    y, seen = y.astype(np.float64), ~np.isnan(y)
    y /= np.nanmax(np.abs(y)) or 1
    if not exog.size:
        return y
    X = exog[seen].astype(np.float64)
    X -= X.mean(0)
    X /= np.where(X.any(0), np.abs(X).max(0), 1)
    effect = X @ np.linalg.lstsq(X, y[seen] - y[seen].mean())[0]
    y[seen] -= effect
    return np.where(seen, 0, np.nan) if _is_constant(y[seen], 1) else y


def differenced(x: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """Π(1 - Lˢ) x. A column that only rounding keeps from being constant is made so."""
    if not (lags and x.size):
        return x[sum(lags) :]
    size = np.nanmax(np.abs(x), axis=0, initial=0)
    x = difference(x, lags)
    high = np.nanmax(x, axis=0, initial=-np.inf)
    spread = high - np.nanmin(x, axis=0, initial=np.inf)
    rounding = rounding_after(lags, x.dtype) * size
    constant = np.where(np.abs(high) <= rounding, 0, high)
    return np.where((spread <= rounding) & ~np.isnan(x), constant, x)


def _seasonal_differences(x: Values, period: int, limit: int) -> int:
    for D in range(limit if period > 1 else 0):
        w = _trimmed(differenced(x, (period,) * D))
        seen = ~np.isnan(w)
        # Each season has its own mean, so fewer values would look seasonal by chance.
        # And a season that was never seen could not be forecast.
        seasons = len(np.unique(np.flatnonzero(seen) % period))
        if seen.sum() <= 2 * period or seasons < period:
            return D
        if seasonal_strength(w, period) <= STRONG_SEASON:
            return D
    return limit if period > 1 else 0


def _plain_differences(x: Values, seasonal: tuple[int, ...], limit: int) -> int:
    size, x = np.nanmax(np.abs(x)), differenced(x, seasonal)
    # Closing up the gaps changes the autocorrelations, but not whether x wanders.
    x = x[~np.isnan(x)]
    for d in range(limit):
        if len(x) < 3 or _is_constant(x, size) or kpss(x) <= KPSS_CRITICAL:
            return d
        x = np.diff(x)
    return limit


def observed_span(y: Float[np.ndarray, "n k"], exog: np.ndarray) -> np.ndarray:
    """The regressors from y's first value to its last; the first row fills any gap."""
    (rows,) = np.nonzero(~np.isnan(y).all(1))
    exog = exog[rows[0] : rows[-1] + 1]
    return np.where(np.isfinite(exog), exog, exog[0])


def _trimmed(x: Values) -> Float[np.ndarray, " kept"]:
    (rows,) = np.nonzero(~np.isnan(x))
    return x[rows[0] : rows[-1] + 1] if len(rows) else x[:0]


def _is_constant(x: Values, size: float) -> bool:
    """Whether x varies by no more than the rounding in numbers of this size."""
    return bool(np.ptp(x) <= _ROUNDINGS * np.finfo(x.dtype).eps * size)


def _loess(x: np.ndarray, span: int, linear: bool, beyond: int = 0) -> np.ndarray:
    """Local fits to `span` rows, an odd number, at each row and `beyond` either end."""
    weights = _loess_weights(min(len(x), span), span, linear, beyond)
    if len(x) <= span:
        return weights @ x
    centre = span // 2 + beyond
    inner = sliding_window_view(x, span, axis=0) @ weights[centre]
    return np.concatenate(
        [weights[:centre] @ x[:span], inner, weights[centre + 1 :] @ x[-span:]]
    )


@functools.lru_cache(maxsize=64)
def _loess_weights(n: int, span: int, linear: bool, beyond: int) -> np.ndarray:
    """The smoother of n ≤ span values as a matrix, with tricube weights."""
    offsets = np.arange(n) - np.arange(-beyond, n + beyond)[:, None]
    reach = np.abs(offsets).max(1, keepdims=True) + (span - n) // 2
    weights = (1 - (np.abs(offsets) / reach) ** 3) ** 3
    weights /= weights.sum(1, keepdims=True)
    if not linear:
        return weights
    centre = np.sum(weights * offsets, 1, keepdims=True)
    spread = np.sum(weights * (offsets - centre) ** 2, 1, keepdims=True)
    return weights * (1 - centre * (offsets - centre) / np.where(spread, spread, 1))
