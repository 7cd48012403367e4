"""How many numbers a likelihood holds at once, as a function of a problem's size."""

from typing import NamedTuple

from .._core.memory import Need
from .routes import Structure


class Workload(NamedTuple):
    """One call of a kernel."""

    structure: Structure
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
    (k, _, _, d, system, *_), m = work.structure, work.structure.states
    if system:
        return Footprint(m * m, m * m if work.score else k * k)
    return Footprint(m * m, 2 * k * (m + d * k) * work.score)


def of_balanced(work: Workload) -> Footprint:
    """The whole state rides in the mean, and a `StateSpace` changes its basis."""
    if work.structure.system:
        return of_square_root(work)
    (k, _, _, d, *_), m = work.structure, work.structure.states
    return Footprint(m * m, 2 * k * (2 * m + d * k))


def of_square_root(work: Workload) -> Footprint:
    """Each row has its own basis and its own equations."""
    m = work.structure.states + 2 * work.structure.k
    return Footprint(m * m, 6 * m * m)


def of_residuals(work: Workload) -> Footprint:
    """The residual recursion keeps nothing but series."""
    return Footprint(0, 0)


def of_presample(work: Workload) -> Footprint:
    """A regression on the presample state keeps an impulse response and its adjoint."""
    return Footprint(work.structure.states**2, 2 * work.structure.k**2)


def of_fastest(work: Workload) -> Footprint:
    """A search leaves the filter only for an ARMA process without gaps."""
    complete = work.gaps == 0 and not work.structure.system
    return of_presample(work) if complete else of_filter(work)
