"""Seasonal ARIMA and VARMA models."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .family import ArmaModel, Lags, Seasonal

# Quarters. A rising tuple that reaches this lag is taken as lags without a warning.
_SHORTEST_SEASON = 4


class ARIMA(ArmaModel):
    """A seasonal ARIMA model of one variable, with regressors x in its mean.

        u[t] = y[t] - mean - drift t - x[t] β,
        φ(L) Φ(Lˢ) (1 - L)^d (1 - Lˢ)^D u[t] = θ(L) Θ(Lˢ) e[t],

    where φ(L) = 1 - Σ ar_i Lⁱ and θ(L) = 1 + Σ ma_j Lʲ. The coefficients are named
    ar1, ma1, sar1, sma1, mean or drift, x1 and cov.

    Args:
        p: The AR order, or the lags to include, such as [1, 12].
        d: The number of differences.
        q: The MA order, or the lags to include.
        order: (p, d, q) in one argument, as R and statsmodels write it.
        seasonal: (P, D, Q, s).
        mean: Whether to fit a mean or, if d + D = 1, a drift per time step. By
            default only an undifferenced model has one.
        fixed: Values, by name, of coefficients that are not to be estimated.

    Examples:
        >>> import jaxvarma as jv
        >>> jv.ARIMA(order=(0, 1, 1), seasonal=(0, 1, 1, 12))
        ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12))
    """

    vector = False

    def __init__(
        self,
        p: Lags = 0,
        d: int = 0,
        q: Lags = 0,
        *,
        order: Sequence[Lags] | None = None,
        seasonal: Seasonal | None = None,
        mean: bool | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self._describe(_order("pdq", (p, d, q), order), seasonal, mean, fixed)

    @classmethod
    def from_specification(cls, specification: dict[str, Any]) -> Self:
        options = {k: v for k, v in specification.items() if k != "diagonal_ma"}
        return super().from_specification(options)

    def _check_row(self, row: tuple[int, ...]) -> None:
        if row:
            raise ValueError(
                f"ARIMA takes one variable, of shape (n,); got rows of shape {row}. "
                "Use VARMA for several variables, or fit_batch for several series."
            )

    def __repr__(self) -> str:
        return f"ARIMA({self.p}, {self.d}, {self.q}{self._options()})"


class VARMA(ArmaModel):
    """The model of `ARIMA` with matrix coefficients; k is read from the data.

    Entries are named ar1[i,j], mean[i], x1[i] and cov[i,j] with j ≤ i, counted from
    zero. With both orders positive the coefficients may be unidentified.

    Args:
        p: The AR order, or the lags to include.
        q: The MA order, or the lags to include.
        order: (p, q) in one argument, as statsmodels writes it.
        d: The number of differences of every variable.
        seasonal: (P, D, Q, s).
        mean: Whether to fit a mean or, if d + D = 1, a drift per time step.
        fixed: Values, by name, of coefficients that are not to be estimated.
        diagonal_ma: Whether to fix the MA matrices at zero off their diagonals.

    Examples:
        >>> import jaxvarma as jv
        >>> jv.VARMA(order=(2, 1), d=1)
        VARMA(2, 1, d=1)
    """

    vector = True

    def __init__(
        self,
        p: Lags = 0,
        q: Lags = 0,
        *,
        order: Sequence[Lags] | None = None,
        d: int = 0,
        seasonal: Seasonal | None = None,
        mean: bool | None = None,
        fixed: Mapping[str, float] | None = None,
        diagonal_ma: bool = False,
    ) -> None:
        p, q = _order("pq", (p, q), order)
        self._describe((p, d, q), seasonal, mean, fixed, diagonal_ma)

    def _check_row(self, row: tuple[int, ...]) -> None:
        if len(row) != 1 or not row[0]:
            raise ValueError(
                f"VARMA takes a series of shape (n, k); got rows of shape {row}. Use "
                "ARIMA for one variable, or fit_batch for several series."
            )

    def __repr__(self) -> str:
        d = f", d={self.d}" if self.d else ""
        return f"VARMA({self.p}, {self.q}{d}{self._options()})"


def _order(names: str, separate: tuple, together: Sequence[Lags] | None) -> tuple:
    """The orders, whether they were given one by one or as `order`."""
    spelled = f"({', '.join(names)})"
    first, *rest = separate
    alone = all(np.ndim(x) == 0 and x == 0 for x in rest)
    if together is not None:
        if not (alone and np.ndim(first) == 0 and first == 0):
            raise ValueError(f"Give either order={spelled} or its parts, not both.")
        sized = hasattr(together, "__len__") and not isinstance(together, str)
        if not sized or len(together) != len(names):
            raise ValueError(f"order must be {spelled}; got {together!r}.")
        return tuple(together)
    if alone and _reads_like_order(first, len(names)):
        advice = f"For the order {spelled} write order={first}"
        if 0 in first or len(set(first)) < len(first):
            raise ValueError(
                f"p must be an order, or distinct lags counted from 1. {advice}."
            )
        warnings.warn(
            f"The tuple {first} is taken as the AR lags to include. {advice}; for "
            f"those lags, without this warning, {list(first)}.",
            stacklevel=3,
        )
    return separate


def _reads_like_order(p: object, length: int) -> bool:
    if not (isinstance(p, tuple) and len(p) == length):
        return False
    if not all(isinstance(x, int | np.integer) for x in p):
        return False
    # Lags are written in rising order, and are chosen to reach a season.
    return list(p) != sorted(set(p)) or max(p) < _SHORTEST_SEASON
