"""The orders of a candidate, and moving a fit between a model and one that holds it.

A smaller model is a larger one whose last lags are zero. Its coefficients,
polynomials and filter state are then the leading entries of the larger one's.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.solution import Solution
from ..models.arma.layout import ArmaLayout
from ..models.arma.model import ARIMA, VARMA, ArmaModel
from ..process.params import FilterState

AnyFit = TypeVar("AnyFit", bound=Solution)

# The part of the coefficient vector that each order sizes.
PARTS = "ar", "ma", "sar", "sma", "mean"


class Orders(NamedTuple):
    """What the search chooses. `mean` is 1 with a mean or drift, and else 0."""

    p: int = 0
    q: int = 0
    P: int = 0
    Q: int = 0
    mean: int = 1

    @classmethod
    def of(cls, layout: ArmaLayout) -> "Orders":
        p, q, P, Q = (factor.order for factor in layout.factors)
        return cls(p, q, P, Q, int(layout.model.mean))


class Family(NamedTuple):
    """What the candidates for one series have in common."""

    row: tuple[int, ...]
    regressors: int
    period: int
    d: int = 0
    D: int = 0

    def model(self, orders: Orders) -> ARIMA | VARMA:
        """The member with these orders; without drift if it is differenced twice."""
        return (VARMA if self.row else ARIMA)(
            p=orders.p,
            d=self.d,
            q=orders.q,
            seasonal=(orders.P, self.D, orders.Q, self.period),
            mean=bool(orders.mean) and self.d + self.D < 2,
        )

    def layout(self, orders: Orders) -> ArmaLayout:
        """That member's coefficients."""
        return self.model(orders).bind(self.row, self.regressors)


@functools.cache
def nested_orders(largest: Orders) -> Int[np.ndarray, "g 5"]:
    """All orders up to `largest`, one to a row, those with fewest lags first."""
    grid = itertools.product(*(range(order + 1) for order in largest))
    return np.array(sorted(grid, key=lambda x: (sum(x[:4]), -x[4])), np.int32)


@functools.lru_cache(maxsize=4096)
def _shared(source: ArmaLayout, target: ArmaLayout) -> tuple[np.ndarray, np.ndarray]:
    """The positions, in each layout, of the coefficients that both have."""
    pairs = [
        pair
        for a, b in zip(source.parts.values(), target.parts.values(), strict=True)
        for pair in zip(range(a.start, a.stop), range(b.start, b.stop), strict=False)
    ]
    old, new = np.transpose(pairs)
    return old, new


def transfer(values: np.ndarray, source: ArmaLayout, target: ArmaLayout) -> np.ndarray:
    """Coefficients, or their covariance, in another layout; new ones are zero."""
    old, new = (np.ix_(*[x] * values.ndim) for x in _shared(source, target))
    result = np.zeros((len(target.names),) * values.ndim, values.dtype)
    result[new] = values[old]
    return result


def resize(fit: AnyFit, layout: ArmaLayout) -> AnyFit:
    """The same process in a layout with more lags, or without some that are zero."""
    source, (p, q, P, Q, _) = fit.layout, Orders.of(layout)
    assert isinstance(source, ArmaLayout)
    period = layout.model.seasonal[3]
    ar, ma = p + period * P, q + period * Q
    states = layout.k * max(ar + sum(layout.differences), ma + 1)
    params = dataclasses.replace(
        fit.params, ar=_resized(fit.params.ar, ar), ma=_resized(fit.params.ma, ma)
    )
    return dataclasses.replace(
        fit,
        params=params,
        coef=transfer(np.asarray(fit.coef), source, layout),
        coef_cov=None
        if fit.coef_cov is None
        else transfer(np.asarray(fit.coef_cov), source, layout),
        state=FilterState(*(_resized(x, *[states] * x.ndim) for x in fit.state)),
        layout=layout,
    )


def _resized(x: Any, *sizes: int) -> Any:
    """x with its leading axes cut, or filled with zeros, to these sizes."""
    result = np.zeros(sizes + x.shape[len(sizes) :], x.dtype)
    common = tuple(map(slice, map(min, sizes, x.shape)))
    result[common] = np.asarray(x)[common]
    return result


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """The models that were fitted to one series, in their ranking, the winner first.

    Attributes:
        family: The differencing and period that they share.
        orders: For each, p, q, P, Q, and 1 if it has a mean or drift.
        loglik: Its exact log-likelihood; NaN, like the criteria, if it has none.
        status: How its fit ended. One that did not converge ranks last.
        near_circle: Whether it has a root near the unit circle, and so is ranked as
            if its criterion were higher by 2 log nobs.
    """

    family: Family
    orders: Int[np.ndarray, "c 5"]
    loglik: Float[np.ndarray, " c"]
    aic: Float[np.ndarray, " c"]
    aicc: Float[np.ndarray, " c"]
    bic: Float[np.ndarray, " c"]
    status: Int[np.ndarray, " c"]
    near_circle: Bool[np.ndarray, " c"]

    @property
    def models(self) -> tuple[ArmaModel, ...]:
        """Each candidate as a model that `fit` takes."""
        return tuple(self.family.model(Orders(*x)) for x in self.orders.tolist())


def like(fit: Any, array: Any) -> Any:
    """A fit of NumPy arrays, as JAX arrays of the same precision if `array` is one."""
    if not isinstance(array, jax.Array):
        return fit
    return jax.tree.map(
        lambda x: jnp.asarray(x, array.dtype if x.dtype.kind == "f" else None), fit
    )
