"""An ordinary ARIMA or VARMA fit as a member of one of a few large layouts, and back.

A smaller model is a larger one whose last lags and regressors are zero, so its
polynomials and filter state are the leading entries of the larger one's. Complete data
are differenced here, so that the larger layout serves every d and D. All of this is
NumPy, and nothing is compiled for the smaller model.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ...process.params import Params
from ...process.polynomials import difference
from ..layout import Layout
from .layout import ArmaLayout
from .member import CAPACITY, GeneralLayout, Member, MemberLayout, positions
from .model import ARIMA, VARMA

# The orders p and q of the larger layouts, for one variable and for several. An
# autoregression in several has a fit of its own kind, which needs no filter.
_ORDERS, _VECTOR_ORDERS = [(5, 5)], [(4, 0), (1, 1), (2, 1)]
# Their seasonal orders P and Q, and the longest periods that they take.
_SEASONAL_ORDER, _PERIODS = 2, (12, 24)
# Their regressors. With several variables, each spare one is k coefficients.
_REGRESSORS, _VECTOR_REGRESSORS = (4, 16), (0, 4)
# With more variables, the spare coefficients cost more time than a program does.
_VARIABLES = 4
# Differences this small beside the levels may be rounding alone, which only a fit that
# sees the levels can tell. As a power of the precision's epsilon.
_ROUNDING = 3 / 4


class Embedding(NamedTuple):
    """How a layout sits in a larger one.

    Attributes:
        small: The layout.
        large: The larger one.
        member: The arrays that reduce the larger to the smaller.
        kind: The class that joins `large` and `member` inside a trace.
        differences: Those that the data undergo before the larger layout sees them.
        places: Where each coefficient is in the larger layout.
        units: Its value there over its own. A drift becomes a mean of differences.
    """

    small: ArmaLayout
    large: ArmaLayout
    member: Member
    kind: type[MemberLayout]
    differences: tuple[int, ...]
    places: Int[np.ndarray, " h"]
    units: Float[np.ndarray, " h"]

    @classmethod
    def of(
        cls,
        small: ArmaLayout,
        large: ArmaLayout,
        starts: int | None,
        differenced: bool,
        capacity: int = CAPACITY,
    ) -> "Embedding":
        """One layout within another, which sees the data `differenced` or in levels."""
        differences = small.differences if differenced else ()
        places, units = positions(small, large), np.ones(len(small.names))
        units[small.parts["mean"]] = math.prod(differences)
        member = Member.of(small, large, starts, capacity)
        member.pinned[places] *= units
        return cls(small, large, member, MemberLayout, differences, places, units)

    def data(
        self, y: np.ndarray, exog: np.ndarray, length: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """A series and its regressors for the larger layout, and their real rows."""
        y, exog = (difference(x, self.differences) for x in (y, exog))  # pyright: ignore
        padded = np.full((length, *y.shape[1:]), np.nan, y.dtype)
        columns = np.zeros((length, self.large.regressors), y.dtype)
        padded[: len(y)], columns[: len(y), : exog.shape[1]] = y, exog
        return padded, columns, len(y)

    def enlarge(self, coef: Float[np.ndarray, " h"]) -> np.ndarray:
        """Coefficients in the larger layout."""
        enlarged = np.zeros(len(self.large.names), coef.dtype)
        enlarged[self.places] = coef * self.units
        return enlarged

    def extract(self, fit: Any, y: np.ndarray, exog: np.ndarray) -> Any:
        """The larger layout's fit to `data(y, exog)` as the smaller's to these."""
        small, units = self.small, self.units.astype(y.dtype)
        coef, cov = fit.coef[self.places] / units, fit.coef_cov
        coef = np.where(small.free | np.isnan(coef), coef, small.pinned.astype(y.dtype))
        if cov is not None:
            cov = cov[self.places[:, None], self.places] / np.outer(units, units)
        ar, ma, sar, sma = small.factors
        p, q = ar.order + sar.period * sar.order, ma.order + sma.period * sma.order
        process = Params(
            fit.params.ar[:p],
            fit.params.ma[:q],
            cov=fit.params.cov,
            mean=fit.params.mean,
            differences=small.differences,
        )
        size = small.k * max(p + sum(small.differences), q + 1)
        state = jax.tree.map(lambda x: _resized(x, size), fit.state)
        unusable = np.isnan(coef).all()
        if self.differences and not unusable:
            effects = coef[small.parts["exog"]].reshape(small.regressors, small.k)
            last = slice(len(y) - sum(self.differences), None)
            levels = y[last].reshape(-1, small.k) - exog[last] @ effects
            state.mean[: (p + len(levels)) * small.k] += _carried(process, levels)
        if unusable:
            state = jax.tree.map(lambda x: np.full_like(x, np.nan), state)
        changes = {"params": process, "coef": coef, "coef_cov": cov, "state": state}
        return dataclasses.replace(fit, **changes, rows=np.int32(len(y)), layout=small)

    def is_faithful(self, fit: Any, y: np.ndarray, exog: np.ndarray) -> bool:
        """Whether the fit stands clear of the rounding that differencing exposes."""
        least = float(np.finfo(y.dtype).eps) ** _ROUNDING
        shocks = np.diagonal(np.atleast_2d(fit.params.cov)) ** 0.5
        if np.any(shocks < least * np.fmax.reduce(np.abs(y), 0)):
            return False
        exog = exog[~np.isnan(y).reshape(len(y), -1).all(1)]
        if not exog.size:
            return True
        changes = np.abs(difference(exog, self.differences)).max(0)  # pyright: ignore
        return not np.any((changes > 0) & (changes < least * np.abs(exog).max(0)))


@functools.lru_cache(maxsize=4096)
def embed(layout: Layout, starts: int | None, complete: bool) -> Embedding | None:
    """The embedding of a layout, or None unless its model is an ordinary one.

    Args:
        layout: Any model on its data.
        starts: The number of starting points, or None for the model's default.
        complete: Whether the data have no gaps, and can be differenced at no loss.
    """
    model = layout.model
    if type(model) not in (ARIMA, VARMA) or not isinstance(layout, ArmaLayout):
        return None
    if not _is_ordinary(layout) or (starts or 0) > CAPACITY:
        return None
    p, q, P, Q = (factor.order for factor in layout.factors)
    table = _VECTOR_ORDERS if model.vector else _ORDERS
    columns = _VECTOR_REGRESSORS if model.vector else _REGRESSORS
    orders = next((x for x in table if p <= x[0] and q <= x[1]), None)
    regressors = next((x for x in columns if layout.regressors <= x), None)
    _, D, _, period = model.seasonal
    seasonal = _SEASONAL_ORDER * bool(P or Q)
    if complete:
        period = next((x for x in _PERIODS if period <= x or not seasonal), None)
    if None in (orders, regressors, period) or max(P, Q) > _SEASONAL_ORDER:
        return None
    d, D = (0, 0) if complete else (model.d, D)
    (p, q, P, Q), fixed = _restricted(layout, (*(orders or ()), seasonal, seasonal))
    options = {"seasonal": (P, D, Q, period), "mean": d + D < 2, "fixed": fixed}
    larger = type(model)(p=p, d=d, q=q, **options)
    large = _with_prior(larger.bind(layout.row, regressors or 0), layout.prior)
    kind = GeneralLayout if complete and not model.vector else MemberLayout
    return Embedding.of(layout, large, starts, complete)._replace(kind=kind)


def _is_ordinary(layout: ArmaLayout) -> bool:
    """Whether the layout's search can move in the coordinates of a larger one's.

    A fixed variance changes the coordinates, and a prior that is not indifferent to
    lags of zero and to differencing would change the answer.
    """
    if not layout.free[layout.parts["cov"]].all():
        return False
    whole = all(map(layout.is_whole, layout.factors))
    if layout.row:
        seasonal = any(factor.lags for factor in layout.factors[2:])
        if seasonal or not (whole and 1 < layout.k <= _VARIABLES):
            return False
    if layout.prior is not None:
        return whole and layout.prior.kind == "weak"
    # The larger layout keeps a moving MA factor inside the circle, and this may not be.
    parts = (layout.parts[name] for name in ("ma", "sma"))
    return all(
        layout.free[x].any() or np.abs(layout.pinned[x]).sum() < 1 for x in parts
    )


def _restricted(layout: ArmaLayout, orders: tuple) -> tuple[list[int], dict]:
    """The larger model's orders and fixed lags, for factors that have some.

    Such a factor moves by its entries and not by its partial autocorrelations. One
    more lag that is fixed makes the larger factor do so too. The `Member` gives it the
    value zero; the value here only says whether any lag is fixed at another.
    """
    larger, fixed = list(orders), {}
    for i, factor in enumerate(layout.factors):
        if not layout.is_whole(factor):
            larger[i] += 1
            values = layout.pinned[layout.parts[factor.name]]
            fixed[f"{factor.name}{larger[i]}"] = float(values.any())
    return larger, fixed


@functools.cache
def _with_prior(layout: ArmaLayout, prior: Any) -> ArmaLayout:
    return layout if prior is None else dataclasses.replace(layout, prior=prior)


def _carried(process: Params, levels: Float[np.ndarray, "d k"]) -> np.ndarray:
    """What the last d levels add to the state: ar(L) times their part of the next d."""
    (d, k), p = levels.shape, len(process.ar)
    padded: Any = np.concatenate([levels, np.zeros_like(levels)])
    ahead = -difference(padded, process.differences)
    total = np.zeros((p + d, k), levels.dtype)
    total[:d] = ahead
    for lag, block in enumerate(np.reshape(process.ar, (p, k, k)), 1):
        total[lag : lag + d] -= ahead @ block.T
    return total.ravel()


def _resized(x: np.ndarray, size: int) -> np.ndarray:
    """x with every axis cut, or filled with zeros, to this size."""
    result = np.zeros((size,) * x.ndim, x.dtype)
    common = (slice(min(size, len(x))),) * x.ndim
    result[common] = x[common]
    return result
