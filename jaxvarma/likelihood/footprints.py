"""How many numbers a likelihood holds at once, as a function of a problem's size."""

from typing import NamedTuple

from .._core.memory import Need
from ..process.params import dimension
from ..process.statespace import Process, StateSpace, sizes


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


class Workload(NamedTuple):
    """One call of a kernel."""

    orders: Orders
    n: int
    gaps: int | None  # the most that there may be, or None for any number
    score: bool


class Footprint(NamedTuple):
    """The entries of a kernel's largest arrays."""

    matrix: int  # of the largest matrix that has no time axis
    row: int  # of what is kept for each row
    others: tuple[Need, ...] = ()


def of_filter(work: Workload) -> Footprint:
    """A Kalman filter keeps gains for its score, and in general the covariances."""
    (k, _, _, d, system), m = work.orders, work.orders.states
    if system:
        return Footprint(m * m, m * m if work.score else k * k)
    return Footprint(m * m, 2 * k * (m + d * k) * work.score)


def of_residuals(work: Workload) -> Footprint:
    """The residual recursion keeps nothing but series."""
    return Footprint(0, 0)


def of_presample(work: Workload) -> Footprint:
    """A regression on the presample state keeps an impulse response and its adjoint."""
    return Footprint(work.orders.states**2, 2 * work.orders.k**2)


def of_fastest(work: Workload) -> Footprint:
    """`dispatch` leaves the filter only for an ARMA process without gaps."""
    complete = work.gaps == 0 and not work.orders.system
    return of_presample(work) if complete else of_filter(work)
