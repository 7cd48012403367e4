"""Refuse at once what would otherwise end with the process being killed."""

import functools
from typing import NamedTuple

import numpy as np

from .._core.memory import Need, require_needs
from ..process.params import dimension
from ..process.statespace import Process, StateSpace, sizes
from .registry import Method


class Orders(NamedTuple):
    """The variables of a process and its longest AR, MA and differencing lags.

    A `StateSpace` has no lags, and a `system` of so many states instead.
    """

    k: int
    p: int = 0
    q: int = 0
    d: int = 0
    system: int = 0

    @classmethod
    def of(cls, process: Process) -> "Orders":
        if isinstance(process, StateSpace):
            size = sizes(process)
            return cls(size["k"], system=size["m"])
        lags = len(process.ar), len(process.ma), sum(process.differences)
        return cls(dimension(process), *lags)

    @property
    def states(self) -> int:
        """The size of the state of a filter on the levels."""
        return self.system or self.k * max(self.p + self.d, self.q + 1)


@functools.lru_cache(maxsize=1024)
def check_likelihood(
    orders: Orders, n: int, method: Method, score: bool, dtype: np.dtype
) -> None:
    """Raise ValueError if the likelihood of n rows cannot be held in memory."""
    require_needs(likelihood_needs(orders, n, method, score), dtype, "The likelihood")


def likelihood_needs(orders: Orders, n: int, method: Method, score: bool) -> list[Need]:
    """The largest arrays of a likelihood, and of its score if that is wanted."""
    (k, p, q, d, system), name, gaps = orders, method.name, method.gap_limit != 0
    if name == "auto":
        name = "kalman" if gaps else "css"
    # Without gaps, a filter runs on the differences.
    d = d if gaps else 0
    m = orders._replace(d=d).states
    square, row = m * m, 2 * k * (m + d * k) * score
    if name == "parallel" or (system and score):
        row = m * m * (6 if name == "parallel" else 1)
    elif system:
        row = k * k
    elif name == "cholesky":
        square, row = (p * k * k) ** 2 // 4 + m * m, k * k * (q + 1) * (q > 0)
    elif name != "kalman":
        row = 2 * k * k * (name != "conditional")
        square = square if name in ("css", "profile") else 0
    needs = [
        Need(
            3 * square,
            f"the matrices of a state of size {m:,}",
            "lower the orders or the period, or model the season by regressors",
        ),
        Need(
            n * (row + 2 * k),
            f"{n:,} rows of a state of size {m:,}",
            "take a shorter stretch, or lower the orders",
        ),
    ]
    if name == "cholesky":
        columns = min(method.max_gaps or 0, n * k)
        entries = 3 * columns * (n * k + columns)
        what = f"a column for each of up to {columns:,} gaps"
        needs.append(Need(entries, what, "use method='kalman'"))
    return needs
