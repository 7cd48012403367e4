"""Refuse at once what would otherwise end with the process being killed."""

import contextlib
import functools
import math
import os
import pathlib
from typing import NamedTuple

import jax
import numpy as np

from ..process.params import dimension
from ..process.statespace import Process, StateSpace, sizes
from .methods import Method


class Need(NamedTuple):
    """A number of values held at once, what they are, and how to do with fewer."""

    entries: int
    what: str
    remedy: str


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


def require_memory(size: float, what: str, remedy: str, host: bool = False) -> None:
    """Raise ValueError if `size` bytes exceed the default device's or host's memory."""
    limit = capacity(host)
    if size > limit:
        raise ValueError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and there are "
            f"{limit / 1e9:.3g} GB; {remedy}."
        )


def require_needs(needs: list[Need], dtype: np.dtype, subject: str) -> None:
    """`require_memory` for all the needs together, blaming the largest."""
    _, what, remedy = max(needs)
    require_memory(total_bytes(needs, dtype), f"{subject}, with {what},", remedy)


def total_bytes(needs: list[Need], dtype: np.dtype) -> int:
    """The memory that the needs take together."""
    return dtype.itemsize * sum(need.entries for need in needs)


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


@functools.cache
def capacity(host: bool = False) -> float:
    """The bytes of memory of the default device, or of the host."""
    device = jax.local_devices()[0]
    if device.platform != "cpu" and not host:
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    # A container may be allowed less than its host has.
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
