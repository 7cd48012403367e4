"""Seasonal ARIMA and VARMA models, and the layout of their coefficients."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.checks import check_count
from ..._core.linalg import from_triangle, pad_to
from ...process.params import Arma, Params
from ...process.polynomials import multiply
from ...process.stationary import is_stationary
from ..layout import Fixed, Layout, Model, as_fixed

Lags = int | Sequence[int]


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class ArmaModel(Model):
    """What ARIMA and VARMA share. An order is an integer or a tuple of chosen lags."""

    p: Any
    d: int
    q: Any
    seasonal: tuple[Any, int, Any, int]
    mean: bool
    fixed: Fixed
    diagonal_ma: bool

    def _describe(
        self,
        order: tuple[Lags, int, Lags],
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
        seasonal: (P, D, Q, s).
        mean: Whether to fit a mean or, if d + D = 1, a drift per time step. By
            default only an undifferenced model has one.
        fixed: Values, by name, of coefficients that are not to be estimated.
    """

    def __init__(
        self,
        p: Lags = 0,
        d: int = 0,
        q: Lags = 0,
        *,
        seasonal: Sequence[Any] | None = None,
        mean: bool | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self._describe((p, d, q), seasonal, mean, fixed)

    def bind(self, row: tuple[int, ...], regressors: int) -> "ArmaLayout":
        if row:
            raise ValueError(
                f"ARIMA takes one variable, of shape (n,); got rows of shape {row}. "
                "Use VARMA for several variables, or fit_batch for several series."
            )
        return _layout(self, row, regressors)

    def __repr__(self) -> str:
        return f"ARIMA({self.p}, {self.d}, {self.q}{self._options()})"


class VARMA(ArmaModel):
    """The model of `ARIMA` with matrix coefficients; k is read from the data.

    Entries are named ar1[i,j], mean[i], x1[i] and cov[i,j] with j ≤ i, counted from
    zero. With both orders positive the coefficients may be unidentified.

    Args:
        p: The AR order, or the lags to include.
        q: The MA order, or the lags to include.
        d: The number of differences of every variable.
        seasonal: (P, D, Q, s).
        mean: Whether to fit a mean or, if d + D = 1, a drift per time step.
        fixed: Values, by name, of coefficients that are not to be estimated.
        diagonal_ma: Whether to fix the MA matrices at zero off their diagonals.
    """

    def __init__(
        self,
        p: Lags = 0,
        q: Lags = 0,
        *,
        d: int = 0,
        seasonal: Sequence[Any] | None = None,
        mean: bool | None = None,
        fixed: Mapping[str, float] | None = None,
        diagonal_ma: bool = False,
    ) -> None:
        self._describe((p, d, q), seasonal, mean, fixed, diagonal_ma)

    def bind(self, row: tuple[int, ...], regressors: int) -> "ArmaLayout":
        if len(row) != 1 or not row[0]:
            raise ValueError(
                f"VARMA takes a series of shape (n, k); got rows of shape {row}. Use "
                "ARIMA for one variable, or fit_batch for several series."
            )
        return _layout(self, row, regressors)

    def __repr__(self) -> str:
        d = f", d={self.d}" if self.d else ""
        return f"VARMA({self.p}, {self.q}{d}{self._options()})"


class Factor(NamedTuple):
    """One of the four lag polynomials, I - sign · Σ_j coefficient[j] L^(period · j)."""

    name: str
    lags: tuple[int, ...]
    period: int
    sign: int

    @property
    def order(self) -> int:
        return max(self.lags, default=0)

    def polynomial(self, entries: Array, k: int) -> Float[Array, "order k k"]:
        """Its coefficients in the AR sign, with zeros at the lags left out."""
        blocks = self.sign * entries.reshape(len(self.lags), k, k)
        if len(self.lags) == self.order:
            return blocks
        chosen = dict(zip(self.lags, blocks, strict=True))
        zero = jnp.zeros((k, k), entries.dtype)
        return jnp.stack([chosen.get(lag + 1, zero) for lag in range(self.order)])

    def entries(self, polynomial: Any) -> Array:
        """The inverse of `polynomial`."""
        if len(self.lags) < self.order:
            polynomial = polynomial[np.array(self.lags) - 1]
        return self.sign * polynomial.ravel()


class ArmaLayout(Layout):
    """ar, ma, sar, sma, mean or drift, regressors, and cov's lower triangle."""

    @functools.cached_property
    def factors(self) -> tuple[Factor, ...]:
        P, _, Q, s = self.model.seasonal
        table = ("ar", self.model.p, 1, 1), ("ma", self.model.q, 1, -1)
        table += ("sar", P, s, 1), ("sma", Q, s, -1)
        return tuple(
            Factor(name, x if isinstance(x, tuple) else tuple(range(1, x + 1)), *rest)
            for name, x, *rest in table
        )

    @functools.cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:  # pyright: ignore[reportIncompatibleMethodOverride]
        cells = {
            ij: "[{},{}]".format(*ij) * len(self.row)
            for ij in np.ndindex(self.k, self.k)
        }
        level = ["drift" if self.differences else "mean"] * self.model.mean
        blocks = {
            f.name: tuple(
                f"{f.name}{j}{cell}" for j in f.lags for cell in cells.values()
            )
            for f in self.factors
        }
        return blocks | {
            "mean": self.per_variable(*level),
            "exog": self.regressor_names,
            "cov": tuple(f"cov{cell}" for (i, j), cell in cells.items() if j <= i),
        }

    @property
    def differences(self) -> tuple[int, ...]:
        return self.model.differences

    @property
    def fixed(self) -> dict[str, float]:
        names = (self.blocks["ma"] + self.blocks["sma"]) * self.model.diagonal_ma
        off = [name for i, name in enumerate(names) if i % self.k**2 % (self.k + 1)]
        return dict.fromkeys(off, 0.0) | super().fixed

    def polynomials(self, coef: Float[Array, " h"]) -> list[Array]:
        """The four factors in the AR sign."""
        return [f.polynomial(coef[self.parts[f.name]], self.k) for f in self.factors]

    def multiply_out(self, polynomials: Sequence[Array], cov: Array) -> Arma:
        ar, ma, sar, sma = polynomials
        period = self.model.seasonal[3]
        return Arma(multiply(ar, sar, period), -multiply(ma, sma, period), cov)

    def process(self, coef: Float[Array, " h"]) -> Params:
        cov = from_triangle(coef[self.parts["cov"]])
        ar, ma, cov = self.multiply_out(self.polynomials(coef), cov)
        mean = coef[self.parts["mean"]] if self.model.mean else jnp.zeros_like(cov[0])
        return Params(
            ar.reshape(len(ar), *self.row * 2),
            ma.reshape(len(ma), *self.row * 2),
            cov=cov.reshape(self.row * 2),
            mean=mean.reshape(self.row) * math.prod(self.differences),
            differences=self.differences,
        )

    def on_boundary(self, coef: Float[Array, " h"]) -> Bool[Array, " h"]:
        # The likelihood is flat across an MA unit root, so a maximum there is located
        # only roughly. AR roots far closer to the circle are ordinary in long series,
        # unless an MA root comes along to cancel them.
        eps = float(jnp.finfo(coef.dtype).eps)
        factors = [f for f in self.factors if f.lags]
        signs = np.array([f.sign for f in factors])
        if not factors:
            return jnp.zeros(len(coef), bool)
        order = max(f.order for f in factors)
        polynomials = [pad_to(x, order) for x in self.polynomials(coef) if len(x)]
        powers = np.where(signs[:, None] > 0, [0.45, 0.25], [0.25, 0.125])
        shrink = (1 - eps**powers)[..., None] ** -np.arange(1.0, order + 1)
        scaled = jnp.stack(polynomials)[:, None] * shrink[..., None, None].astype(
            coef.dtype
        )
        inside = lax.map(is_stationary, scaled.reshape(-1, order, self.k, self.k))
        on, near = ~inside.reshape(-1, 2).T
        on |= near & jnp.any(near & (signs > 0)) & jnp.any(near & (signs < 0))
        member = np.zeros((len(factors), len(coef)), bool)
        for row, factor in zip(member, factors, strict=True):
            row[self.parts[factor.name]] = True
        return jnp.any(on[:, None] & member, axis=0) & self.free


_layout = functools.lru_cache(maxsize=1024)(ArmaLayout)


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
