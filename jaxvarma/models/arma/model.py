"""Seasonal ARIMA and VARMA models."""

import abc
import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.checks import check_count
from ...likelihood.memory import Orders
from ...likelihood.registry import Method
from ...process.params import Params
from ..base import Model, as_fixed
from ..layout import Blocks, Size
from .layout import ArmaLayout
from .problem import ArmaProblem
from .vector import problem_class

Lags = int | Sequence[int]

# Quarters. A rising tuple that reaches this lag is taken as lags without a warning.
_SHORTEST_SEASON = 4


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class ArmaModel(Model):
    """What ARIMA and VARMA share. An order is an integer or a tuple of chosen lags."""

    p: Any
    d: int
    q: Any
    seasonal: tuple[Any, int, Any, int]
    mean: bool
    diagonal_ma: bool

    def _describe(
        self,
        order: Sequence[Any],
        seasonal: Sequence[Any] | None,
        mean: bool | None,
        fixed: Mapping[str, float] | None,
        diagonal_ma: bool = False,
    ) -> None:
        if seasonal is None:
            seasonal = 0, 0, 0, 1
        if not hasattr(seasonal, "__len__") or len(seasonal) != 4:
            raise ValueError(f"seasonal must be (P, D, Q, period); got {seasonal!r}.")
        p, d, q = (
            _lags(order[0], "p"),
            check_count(order[1], "d", 0),
            _lags(order[2], "q"),
        )
        P, D, Q = (
            _lags(seasonal[0], "P"),
            check_count(seasonal[1], "D", 0),
            _lags(seasonal[2], "Q"),
        )
        period = check_count(seasonal[3], "The period", 0) if P or D or Q else 1
        if (P or D or Q) and period < 2:
            raise ValueError(f"The seasonal period must be at least 2; got {period}.")
        if mean not in (None, True, False):
            raise ValueError(
                f"mean must be True or False; got {mean!r}. To set its value, use "
                "fixed={'mean': value}."
            )
        if mean and d + D > 1:
            raise ValueError(
                f"A drift under d + D = {d + D} differences would be a polynomial "
                "trend; leave mean unset, or pass the trend as a regressor."
            )
        mean = d + D == 0 if mean is None else bool(mean)
        vars(self).update(p=p, d=d, q=q, seasonal=(P, D, Q, period), mean=mean)
        vars(self).update(fixed=as_fixed(fixed), diagonal_ma=bool(diagonal_ma))

    @property
    def order(self) -> tuple[Any, int, Any]:
        return self.p, self.d, self.q

    @property
    def differences(self) -> tuple[int, ...]:
        return (1,) * self.d + (self.seasonal[3],) * self.seasonal[1]

    @property
    def season(self) -> int:
        return self.seasonal[3]

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Any]:
        return {k: v for k, v in self.bind(row, 0).blocks.items() if k != "exog"}

    def process(self, coef: Blocks) -> Params:
        row = (math.isqrt(2 * coef["cov"].size),) if self.vector else ()
        parts = [coef[name] for name in self.blocks(row)]
        return self.bind(row, 0).process(jnp.concatenate(parts))

    def specification(self) -> dict[str, Any]:
        names = "p", "d", "q", "seasonal", "mean", "diagonal_ma"
        return {x: getattr(self, x) for x in names} | {"fixed": dict(self.fixed)}

    @classmethod
    def from_specification(cls, specification: dict[str, Any]) -> Self:
        # As a list, chosen lags cannot be mistaken for an order.
        p = specification["p"]
        return cls(**specification | {"p": _listed(p)})

    def size(self, row: tuple[int, ...], regressors: int) -> Size:
        # From the orders alone, since naming a huge model's coefficients takes long.
        k = math.prod(row) if self.vector else 1
        P, D, Q, period = self.seasonal
        p = _last(self.p) + period * _last(P)
        q = _last(self.q) + period * _last(Q)
        lags = sum(map(_number, (self.p, self.q, P, Q)))
        h = lags * k * k + (self.mean + regressors) * k + k * (k + 1) // 2
        orders = Orders(k, p, q, self.d + period * D)
        return Size(orders, h, regressors, lags, (p + q + 1) * k * k + k)

    def bind(self, row: tuple[int, ...], regressors: int) -> ArmaLayout:
        return self.layout(row, regressors)

    def layout(self, row: tuple[int, ...], regressors: int) -> ArmaLayout:
        self._check_row(row)
        return _layout(self, row, regressors)

    def problem(
        self, layout: Any, y: Array, exog: Array, method: Method, *member: Any
    ) -> ArmaProblem:
        """The minimisation that fits a series, in coordinates that suit polynomials.

        Args:
            layout: The result of `bind`.
            y: The series.
            exog: Its regressors.
            method: The likelihood to maximise.
            *member: A smaller model within the layout, if that is the one to fit.
        """
        return problem_class(layout, method)(layout, y, exog, method, *member)

    @abc.abstractmethod
    def _check_row(self, row: tuple[int, ...]) -> None:
        """Raise ValueError unless the model takes rows of this shape."""

    def _options(self) -> str:
        options = {
            "seasonal": self.seasonal if self.seasonal[3] > 1 else None,
            "mean": self.mean if self.mean == bool(self.differences) else None,
            "fixed": dict(self.fixed) or None,
            "diagonal_ma": self.diagonal_ma or None,
        }
        return "".join(f", {k}={v}" for k, v in options.items() if v is not None)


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
        order: Sequence[Any] | None = None,
        seasonal: Sequence[Any] | None = None,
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
        order: Sequence[Any] | None = None,
        d: int = 0,
        seasonal: Sequence[Any] | None = None,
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


_layout = functools.lru_cache(maxsize=1024)(ArmaLayout)


def _order(names: str, separate: tuple, together: Any) -> tuple:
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


def _reads_like_order(p: Any, length: int) -> bool:
    if not (isinstance(p, tuple) and len(p) == length):
        return False
    if not all(isinstance(x, int | np.integer) for x in p):
        return False
    # Lags are written in rising order, and are chosen to reach a season.
    return list(p) != sorted(set(p)) or max(p) < _SHORTEST_SEASON


def _listed(lags: Any) -> Any:
    return list(lags) if isinstance(lags, tuple) else lags


def _lags(value: Any, name: str) -> int | tuple[int, ...]:
    """An order, or chosen lags if they are not simply the first few."""
    if np.ndim(value) == 0:
        return check_count(value, name, 0)
    lags = tuple(sorted(check_count(lag, f"Each lag in {name}", 0) for lag in value))
    if 0 in lags or len(set(lags)) < len(lags):
        raise ValueError(
            f"{name} must be an order, or distinct lags counted from 1, such as "
            f"[1, 12]; got {value!r}."
        )
    return lags if max(lags, default=0) > len(lags) else len(lags)


def _last(lags: Any) -> int:
    return lags[-1] if isinstance(lags, tuple) else lags


def _number(lags: Any) -> int:
    return len(lags) if isinstance(lags, tuple) else lags
