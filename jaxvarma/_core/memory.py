"""Refuse at once what would otherwise end with the process being killed."""

import contextlib
import functools
import math
import os
import pathlib
from typing import NamedTuple

import jax
import numpy as np


class Need(NamedTuple):
    """A number of values held at once, what they are, and how to do with fewer."""

    entries: int
    what: str
    remedy: str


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
