"""The one decision of where a call runs.

`precision` makes the answer JAX's default device for the call. Compiler options, memory
plans and the keys of programs then all ask `current_device`.
"""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from .checks import is_traced

# `jax.Device` is a class of an extension module, which type checkers cannot see.
Device = Any

# An accelerator waits for launches, and a CPU is done sooner with fewer series.
WORTH_A_DEVICE = 128
_WITHOUT_FLOAT64 = "tpu", "metal"


# The process in which this library first used JAX, whose threads no fork has.
_first_user: list[int] = []


def check_not_forked() -> None:
    """Raise RuntimeError in a fork of a process that used JAX, which would hang."""
    if not _first_user:
        _first_user.append(os.getpid())
    if _first_user[0] != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads "
            "do not survive that. Have the workers spawned instead, as by "
            'multiprocessing.get_context("spawn").Pool().'
        )


def current_device() -> Device:
    """Where an array would be made now. `jax.default_backend` ignores the setting."""
    chosen = _chosen()
    if isinstance(chosen, str | None):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def batch_devices(data: object) -> list[Device]:
    """The data's devices, or `jax.default_device`, or every local accelerator."""
    if devices := committed_devices(data):
        return devices
    device = current_device()
    # Several CPU devices would only share the cores that threads already use.
    alone = device.platform == "cpu" or not isinstance(_chosen(), str | None)
    return [device] if alone else jax.local_devices(backend=_chosen())


def committed_devices(data: object) -> list[Device]:
    """Those that the caller has put an array on."""
    if not isinstance(data, jax.Array) or is_traced(data) or not data.committed:
        return []
    if isinstance(data.sharding, NamedSharding):
        return list(data.sharding.mesh.local_devices or ())
    return list(data.devices())


def choose_device(
    arrays: Sequence[object], series: float, dtype: np.dtype, given: Device | None
) -> Device:
    """The device of a concrete call, or the first of several.

    That is the one `given`, or else that of the arrays, or else the caller's default.
    Host data with no such choice stay on the CPU if the job is small. They do so with a
    warning if they ask for a precision that the device lacks.
    """
    placed = next((x for array in arrays for x in committed_devices(array)), None)
    device = given or placed or current_device()
    if device.platform == "cpu" or any(isinstance(x, jax.Array) for x in arrays):
        return device
    cpu = _cpu()
    if cpu and series < WORTH_A_DEVICE and not (given or _chosen()):
        return cpu
    if dtype != np.float64 or device.platform.lower() not in _WITHOUT_FLOAT64:
        return device
    lack = f"This {device.platform} device has no float64"
    if given or not cpu:
        raise ValueError(f"{lack}; pass dtype='float32', or float32 arrays of JAX.")
    warnings.warn(
        f"{lack}, so the call runs on the CPU. Fits and selections can use the device "
        "with dtype='float32'.",
        stacklevel=2,
    )
    return cpu


def host_device() -> Device:
    """A CPU, or the current device if JAX was started without one."""
    device = current_device()
    return device if device.platform == "cpu" else _cpu() or device


def _cpu() -> Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _chosen() -> Any:
    """The setting of `jax.default_device`: a device, a platform's name, or None."""
    return jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
