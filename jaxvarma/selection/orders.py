"""The orders of a candidate, and what the candidates of one series have in common."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..models.arma.family import factors_of
from ..models.arma.model import ARIMA, VARMA
from ..models.base import layout_of
from ..models.layout import Layout
from ..models.padding import positions
from ..models.priors import Prior

# No factor reaches back over more than one row in this many.
_ROWS_PER_LAG = 3
# The p, q, P, Q and mean that a search seldom goes beyond.
_USUAL = 5, 5, 2, 2, 1


class Orders(NamedTuple):
    """What the search chooses. `mean` is 1 with a mean or drift, and else 0."""

    p: int = 0
    q: int = 0
    P: int = 0
    Q: int = 0
    mean: int = 1

    @classmethod
    def of(cls, layout: Layout) -> "Orders":
        p, q, P, Q = (factor.order for factor in factors_of(layout))
        return cls(p, q, P, Q, int(bool(layout.blocks["mean"])))

    @property
    def lags(self) -> int:
        return self.p + self.q + self.P + self.Q


class Family(NamedTuple):
    """What the candidates for one series have in common.

    Attributes:
        code: What a user's prior traced to when the selection began.
        left_out: The regressors whose coefficients are fixed at zero.
    """

    row: tuple[int, ...]
    regressors: int
    period: int
    d: int = 0
    D: int = 0
    prior: Prior | None = None
    code: str | None = None
    left_out: tuple[int, ...] = ()

    def model(self, orders: Orders) -> ARIMA | VARMA:
        """The model with these orders; without drift if it is differenced twice."""
        variables = [f"[{i}]" for i in range(*self.row)] if self.row else [""]
        return (VARMA if self.row else ARIMA)(
            p=orders.p,
            d=self.d,
            q=orders.q,
            seasonal=(orders.P, self.D, orders.Q, self.period),
            mean=bool(orders.mean) and self.d + self.D < 2,
            fixed={f"x{j + 1}{i}": 0 for j in self.left_out for i in variables},
        )

    def layout(self, orders: Orders) -> Layout:
        """That model's coefficients."""
        return _layout(self, orders)

    def size(self, orders: Orders) -> int:
        """How many of them are estimated."""
        left_out = len(self.left_out) * math.prod(self.row)
        return len(self.layout(orders).names) - left_out


@functools.lru_cache(maxsize=8192)
def _layout(family: Family, orders: Orders) -> Layout:
    return layout_of(family.model(orders), family.row, family.regressors, family.prior)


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


def room_for(orders: Orders, limits: Orders, by_season: bool = False) -> Orders:
    """The orders of the program that a candidate is padded into.

    Limits may be far above any candidate, so beyond the usual ones the room doubles.
    """
    room = [
        usual << max(-(-own // usual) - 1, 0).bit_length()
        for own, usual in zip(orders, _USUAL, strict=True)
    ]
    room[2:4] = [max(orders.P, orders.Q)] * 2 if by_season else room[2:4]
    return Orders(*map(min, room, limits))


def transfer(
    coef: np.ndarray, family: Family, small: Orders, large: Orders
) -> np.ndarray:
    """A smaller candidate's coefficients as those of a larger one."""
    result = np.zeros(len(family.layout(large).names), coef.dtype)
    result[positions(family.layout(small), family.layout(large))] = coef
    return result


def like(fit: PyTree, array: object) -> PyTree:
    """A fit of NumPy arrays, as JAX arrays of the same precision if `array` is one."""
    if not isinstance(array, jax.Array):
        return fit
    with jax.enable_x64(array.dtype == np.float64):
        return jax.tree.map(
            lambda x: jnp.asarray(x, array.dtype if x.dtype.kind == "f" else None), fit
        )
