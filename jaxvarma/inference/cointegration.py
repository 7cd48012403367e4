"""Johansen's tests of the number of cointegrating relations.

The p-values come from gamma distributions with the mean and variance of the limiting
ones, as tabulated by Doornik, "Approximations to the asymptotic distributions of
cointegration tests". Concrete data are handled by NumPy, and compile nothing.
"""

import dataclasses

import jax
import jax.scipy.special
import numpy as np

from .._core.checks import check_choice, check_count, is_traced
from .._core.limits import PLAINLY_LONG
from .._core.pytree import pytree
from .._core.text import Table, to_html, to_text
from .._core.types import AnyArray, namespace
from ..models.effects import lagged
from ..models.vecm import CASES, reduced_rank

# With d common trends, the weights of d², d, √d, 1, [d = 1] and [d = 2] in the mean and
# in the variance of each statistic, for the cases in their order.
_TRACE = (
    [(2, -1.00, 0, 0.07, 0.07, 0), (3, -0.33, 0, -0.55, 0, 0)],
    [(2, 2.01, 0, 0, 0.06, 0.05), (3, 3.60, 0, 0.75, -0.40, -0.30)],
    [(2, 1.05, 0, -1.55, -0.50, -0.23), (3, 1.80, 0, 0, -2.80, -1.10)],
    [(2, 4.05, 0, 0.50, -0.23, -0.07), (3, 5.70, 0, 3.20, -1.30, -0.50)],
    [(2, 2.85, 1.35, -5.10, -0.10, -0.06), (3, 4.00, 0, 0.80, -5.80, -2.66)],
)
_MAX_EIGENVALUE = (
    [
        (0, 6.0019, -2.7764, -2.7558, 0.67185, 0.11490),
        (0, 1.8806, 14.714, -15.499, 1.1136, 0.070508),
    ],
    [
        (0, 5.9498, -2.3669, 0.43402, 0.04836, 0.018198),
        (0, 2.2231, 12.058, -7.9064, 0.58592, -0.034324),
    ],
    [
        (0, 5.8271, -1.5666, -1.6487, -1.6118, -0.25949),
        (0, 2.0785, 13.074, -9.7846, -3.3680, -0.24528),
    ],
    [
        (0, 5.8658, -1.7552, 2.5595, -0.34443, -0.077991),
        (0, 1.9955, 12.841, -5.5428, 1.2425, 0.41949),
    ],
    [
        (0, 5.6364, -0.21447, -0.90531, -3.5166, -0.47966),
        (0, 2.0899, 12.393, -5.3303, -7.1523, -0.25260),
    ],
)
MOMENTS = {"trace": _TRACE, "max_eigenvalue": _MAX_EIGENVALUE}

# A correlation within eps to this power of 1 has lost half of its digits, and stands
# for an identity in the data.
_IDENTITY = 0.5
# A column is independent of the earlier ones if it keeps a third of its digits.
_DEPENDENT = 2 / 3


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Johansen:
    """Johansen's tests. Entry r of each array tests that the rank is at most r.

    Attributes:
        trace: The likelihood-ratio statistics against rank k.
        trace_pvalue: Their p-values.
        max_eigenvalue: The statistics against rank r + 1.
        max_eigenvalue_pvalue: Their p-values.
        eigenvalues: The squared canonical correlations, the largest first.
        rank: The first rank that the trace test does not reject, or else k; -1 for a
            series of a batch that cannot be tested.
        nobs: The rows that were used.
    """

    trace: AnyArray
    trace_pvalue: AnyArray
    max_eigenvalue: AnyArray
    max_eigenvalue_pvalue: AnyArray
    eigenvalues: AnyArray
    rank: AnyArray
    nobs: AnyArray

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.trace) != 1:
            return f"Johansen(rank={self.rank})"
        return to_text(self._table())

    def _repr_html_(self) -> str | None:
        return to_html(self._table()) if np.ndim(self.trace) == 1 else None

    def _table(self) -> Table:
        table = [["rank", "trace", "p", "max eigenvalue", "p"]]
        for r, trace in enumerate(self.trace):
            table.append([f"{r} (chosen)" if r == self.rank else str(r)])
            table[-1] += f"{trace:.2f}", f"{self.trace_pvalue[r]:.3f}"
            table[-1] += [f"{self.max_eigenvalue[r]:.2f}"]
            table[-1] += [f"{self.max_eigenvalue_pvalue[r]:.3f}"]
        return table


def johansen(
    y: AnyArray, lags: int, deterministic: str, exog: AnyArray, size: float
) -> Johansen:
    """The tests on one NumPy or JAX series of shape (n, k); NaN if it is unusable.

    A row is used if it and the lags + 1 rows before it are complete.
    """
    check_choice("deterministic", deterministic, CASES)
    lags, case = check_count(lags, "lags", 0, "lags"), CASES[deterministic]
    xp, k = namespace(y), y.shape[1]
    if lags > PLAINLY_LONG and k * lags >= len(y):
        raise ValueError(f"y is too short for {lags:,} lags: it has {len(y):,} rows.")
    used = lagged(~xp.isnan(y), range(lags + 2)).all(1) & ~xp.isnan(exog).any(1)
    nobs = used.sum().astype(np.int32)
    sound = nobs >= k * (lags + 2) + exog.shape[1] + sum(map(len, case))
    sound &= ~xp.isinf(y).any() & ~xp.isinf(exog).any()
    y, X = (xp.where(xp.isfinite(x), x, 0) for x in (y, exog))
    with np.errstate(all="ignore"):
        try:
            values = reduced_rank(y, X, used, lags, case)[0]
        except np.linalg.LinAlgError:
            values = xp.full(k, np.nan, y.dtype)
        sound &= _independent(xp.where(used[1:, None], y[1:] - y[:-1], 0))
        sound &= values[0] < 1 - float(np.finfo(y.dtype).eps) ** _IDENTITY
        values = xp.where(sound, values, np.nan)
        largest = -nobs.astype(y.dtype) * xp.log1p(-values)
    trace, trends = xp.cumsum(largest[::-1])[::-1], np.arange(k, 0, -1)
    p = pvalue("trace", deterministic, trends, trace)
    rank = xp.where(sound, xp.cumprod((p < size).astype(np.int32)).sum(), -1)
    q = pvalue("max_eigenvalue", deterministic, trends, largest)
    return Johansen(trace, p, largest, q, values, rank.astype(np.int32)[()], nobs)


def pvalue(
    test: str, deterministic: str, trends: np.ndarray, statistic: AnyArray
) -> AnyArray:
    """The chance of a larger statistic, for each number of common trends."""
    d, weights = trends, MOMENTS[test][list(CASES).index(deterministic)]
    terms = np.stack([d**2, d, d**0.5, d**0, d == 1, d == 2])
    mean, variance = (np.array(weights) @ terms).astype(statistic.dtype)
    if isinstance(statistic, jax.Array):
        return jax.scipy.special.gammaincc(
            mean**2 / variance, statistic * mean / variance
        )
    from scipy.special import gammaincc

    return gammaincc(mean**2 / variance, statistic * mean / variance)


def _independent(x: AnyArray) -> AnyArray:
    """Whether no column is a combination of the earlier ones."""
    xp = namespace(x)
    R = xp.linalg.qr(xp.pad(x, ((0, x.shape[1]), (0, 0))), mode="r")
    floor = float(np.finfo(x.dtype).eps) ** _DEPENDENT * xp.linalg.norm(R, axis=0)
    return xp.all(xp.abs(xp.diagonal(R)) > floor)
