"""The orders of a candidate, and moving fits between a model and one that holds it.

A smaller model is a larger one whose last lags are zero. Its coefficients,
polynomials and filter state are then the leading entries of the larger one's.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..fitting.solution import Solution
from ..models.arma.layout import ArmaLayout
from ..models.arma.member import positions
from ..models.arma.model import ARIMA, VARMA
from ..process.params import FilterState

AnyFit = TypeVar("AnyFit", bound=Solution)

# No factor reaches back over more than one row in this many.
_ROWS_PER_LAG = 3


class Orders(NamedTuple):
    """What the search chooses. `mean` is 1 with a mean or drift, and else 0."""

    p: int = 0
    q: int = 0
    P: int = 0
    Q: int = 0
    mean: int = 1

    @classmethod
    def of(cls, layout: Any) -> "Orders":
        p, q, P, Q = (factor.order for factor in layout.factors)
        return cls(p, q, P, Q, int(layout.model.mean))

    @property
    def lags(self) -> int:
        return self.p + self.q + self.P + self.Q


class Family(NamedTuple):
    """What the candidates for one series have in common."""

    row: tuple[int, ...]
    regressors: int
    period: int
    d: int = 0
    D: int = 0
    prior: Any = None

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
        return _layout(self, orders)


@functools.lru_cache(maxsize=8192)
def _layout(family: Family, orders: Orders) -> ArmaLayout:
    layout = family.model(orders).bind(family.row, family.regressors)
    return dataclasses.replace(layout, prior=family.prior) if family.prior else layout


def nested_orders(largest: Orders) -> list[Orders]:
    """All orders up to `largest`."""
    return [Orders(*x) for x in itertools.product(*(range(n + 1) for n in largest))]


def supported(orders: Orders, rows: int, family: Family) -> Orders:
    """The orders, lowered until no factor reaches back too far for these rows.

    A lag of k variables counts k times, as it takes k coefficients in each equation.
    """
    k, reach = math.prod(family.row), rows // _ROWS_PER_LAG
    plain, seasonal = reach // k, reach // max(family.period, k)
    return Orders(*map(min, orders, (plain, plain, seasonal, seasonal, 1)))


def transfer(coef: np.ndarray, family: Family, small: Orders, large: Orders) -> Any:
    """A smaller candidate's coefficients as those of a larger one."""
    result = np.zeros(len(family.layout(large).names), coef.dtype)
    result[_positions(family, small, large)] = coef
    return result


@functools.lru_cache(maxsize=1 << 16)
def _positions(family: Family, small: Orders, large: Orders) -> np.ndarray:
    return positions(family.layout(small), family.layout(large))


def stack(fits: Sequence[AnyFit], family: Family, largest: Orders) -> AnyFit:
    """Candidates as one batch of the largest model, without their standard errors."""
    first, layout = fits[0], family.layout(largest)
    ar, ma, states = _sizes(layout)

    def stacked(name: str, *sizes: int) -> Any:
        return _padded(
            [functools.reduce(getattr, name.split("."), x) for x in fits], sizes
        )

    coef = [
        transfer(np.asarray(x.coef), family, Orders.of(x.layout), largest) for x in fits
    ]
    lags = stacked("params.ar", ar), stacked("params.ma", ma)
    leaves = *lags, stacked("params.cov"), stacked("params.mean")
    state = [
        stacked(f"state.{name}", *[states] * x.ndim)
        for name, x in first.state._asdict().items()
    ]
    figures = ["loglik", "nobs", "steps", "status", "rows"]
    figures += ["boxcox"] * (first.boxcox is not None)
    batch = dataclasses.replace(
        first,
        params=jax.tree.structure(first.params).unflatten(leaves),
        coef=np.stack(coef),
        coef_cov=None,
        state=FilterState(*state),
        layout=layout,
        **{name: stacked(name) for name in figures},
    )
    return like(batch, first.coef)


def moved(fit: AnyFit, batch: Solution, i: int) -> AnyFit:
    """A candidate with the state and likelihood of entry i in a batch from `stack`."""
    corner = (i, *[slice(len(fit.state.mean))] * 2)
    state = FilterState(*(x[corner[: x.ndim]].copy() for x in batch.state))
    figures = {x: getattr(batch, x)[i] for x in ("loglik", "nobs", "status", "rows")}
    return dataclasses.replace(fit, state=state, **figures)


def like(fit: Any, array: Any) -> Any:
    """A fit of NumPy arrays, as JAX arrays of the same precision if `array` is one."""
    if not isinstance(array, jax.Array):
        return fit
    with jax.enable_x64(array.dtype == np.float64):
        return jax.tree.map(
            lambda x: jnp.asarray(x, array.dtype if x.dtype.kind == "f" else None), fit
        )


def _sizes(layout: ArmaLayout) -> tuple[int, int, int]:
    """The degrees of the AR and MA polynomials, and the size of the state."""
    (p, q, P, Q, _), period = Orders.of(layout), layout.model.seasonal[3]
    ar, ma = p + period * P, q + period * Q
    return ar, ma, layout.k * max(ar + sum(layout.differences), ma + 1)


def _padded(arrays: list[Any], sizes: tuple[int, ...]) -> np.ndarray:
    """A stack of arrays whose leading axes are filled with zeros to these sizes."""
    if not sizes:
        return np.array(arrays)
    shape = len(arrays), *sizes, *arrays[0].shape[len(sizes) :]
    result = np.zeros(shape, arrays[0].dtype)
    for row, x in zip(result, arrays, strict=True):
        row[tuple(map(slice, x.shape))] = x
    return result
