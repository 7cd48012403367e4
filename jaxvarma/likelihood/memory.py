"""Refuse at once what would otherwise end with the process being killed."""

import contextlib
import math
import os
import pathlib

import jax


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise ValueError if `size` bytes exceed the memory of the default device."""
    limit = _capacity()
    if size > limit:
        raise ValueError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and there are "
            f"{limit / 1e9:.3g} GB; {remedy}."
        )


def _capacity() -> float:
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    # A container may be allowed less than its host has.
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
