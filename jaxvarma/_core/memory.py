"""Refuse at once what would otherwise end with the process being killed."""

import contextlib
import functools
import os
import pathlib
from typing import NamedTuple

import numpy as np

from .device import current_device

# What is assumed of a device, or a host, that does not say how much memory it has.
_UNKNOWN_DEVICE, _UNKNOWN_HOST = 4e9, 8e9
# A result exists at least so many times while it is being made.
_COPIES = 3
# A container may be allowed less than its host has: by cgroup v2, and by v1.
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


class Need(NamedTuple):
    """A number of values held at once, what they are, and how to do with fewer."""

    entries: int
    what: str
    remedy: str


def require_memory(size: float, what: str, remedy: str, host: bool = False) -> None:
    """Raise ValueError if `size` bytes exceed the call's device's or host's memory."""
    limit = capacity(host)
    if size > limit:
        raise ValueError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and there are "
            f"{limit / 1e9:.3g} GB; {remedy}."
        )


def require_values(count: float, what: str) -> None:
    """`require_memory` for a result of so many numbers, and the copies that make it."""
    require_memory(_COPIES * 8 * count, what, "ask for less at a time")


def require_needs(needs: list[Need], dtype: np.dtype, subject: str) -> None:
    """`require_memory` for all the needs together, blaming the largest."""
    _, what, remedy = max(needs)
    require_memory(total_bytes(needs, dtype), f"{subject}, with {what},", remedy)


def total_bytes(needs: list[Need], dtype: np.dtype) -> int:
    """The memory that the needs take together."""
    return dtype.itemsize * sum(need.entries for need in needs)


def capacity(host: bool = False) -> float:
    """The bytes of memory of the call's device, or of the host."""
    device = current_device()
    if host or device.platform == "cpu":
        return _host_capacity()
    return (device.memory_stats() or {}).get("bytes_limit") or _UNKNOWN_DEVICE


@functools.cache
def _host_capacity() -> float:
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limits = [x for x in limits if x > 0] or [_UNKNOWN_HOST]
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(pathlib.Path(file).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(x for x in limits if x > 0)
