"""The time axis of a process whose fields vary in time."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._core.types import AnyArray
from .params import mean_varies
from .statespace import Process, StateSpace, check_shapes, time_axes


def time_rows(process: Process) -> int | None:
    """The number of rows over which a process varies in time, or None."""
    return min(_varying(process).values(), default=None)


def check_horizon(process: Process, y_shape: tuple[int, ...], h: int) -> None:
    """Raise ValueError unless the process suits the data and h rows after them."""
    check_shapes(process)
    rows = time_rows(process)
    if y_shape and rows not in (None, y_shape[0] + h):
        raise ValueError(
            f"The process varies in time over {rows} rows, but needs {y_shape[0] + h}: "
            f"one for each of the {y_shape[0]} rows of y and the {h} after them."
        )
    check_shapes(
        process, y_shape if rows is None or not y_shape else (rows, *y_shape[1:])
    )


def time_window(process: Process, start: AnyArray | int, n: int) -> Process:
    """The process over n rows from `start`. Its last row stands in for later ones."""
    if not _varying(process):
        return process
    rows = start + jnp.arange(n, dtype=jnp.int32)
    window = {
        name: jnp.take(getattr(process, name), rows, axis=0, mode="clip")
        for name in _varying(process)
    }
    return dataclasses.replace(process, **window)


def _varying(process: Process) -> dict[str, int]:
    if isinstance(process, StateSpace):
        return time_axes(process)
    return {"mean": np.shape(process.mean)[0]} if mean_varies(process) else {}
