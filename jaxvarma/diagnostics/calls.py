"""From a function of one process or series to a public call that also takes batches."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import check_count, check_no_infinity
from .._core.precision import Call, precision
from .._core.types import AnyArray, Data
from ..process.statespace import Process
from ..process.validation import check_valid
from ..runtime.compilation import is_unplaced, run_program
from ..runtime.shared import LENGTHS, with_rows
from ..tables.door import read_array
from .processes import read_process

Result = TypeVar("Result")

# Every number of lags up to this one shares a program.
_LAGS = 64


def on_process(
    core: Callable[..., Result], process: Process, *static: Hashable, shared: tuple = ()
) -> Result:
    """core(process, *shared, *static), for each process if there are several.

    The core marks an invalid process with NaN; for a concrete single one that raises.
    """
    _, batch = read_process(process)
    with precision((process, shared)) as call:
        process, shared = call.cast((process, shared))
        result = run_program(_mapped, (core, batch, static), process, shared)
        if call.concrete and not batch and _has_nan(result):
            check_valid(process)
        return call.result(result)


def read_data(y: Data, batch: bool) -> tuple[AnyArray, bool]:
    """Data as an array, and whether its first axis is a batch."""
    y, _ = read_array(y, "The data", bool(batch))
    batch = bool(batch) or y.ndim == 3
    if y.ndim - batch not in (1, 2) or not y.size:
        raise ValueError(
            "The data must have shape (n,) or (n, k), or as a batch (B, n) or "
            f"(B, n, k), and not be empty; got {y.shape} with batch={batch}."
        )
    return y, batch


def on_data(
    core: Callable[..., Result], y: AnyArray, batch: bool, *static: Hashable
) -> Result:
    """core(y, *static) on the result of `read_data`, for each series of a batch.

    The core marks unusable data with NaN; for a concrete single series that raises.
    """
    with precision(y) as call:
        return _on_data(call, core, call.cast(y), batch, (), static)


def on_lags(
    core: Callable[..., Result],
    y: AnyArray,
    batch: bool,
    lags: int,
    *static: Hashable,
    fitted: int = 0,
) -> Result:
    """`on_data` for core(y, lags, fitted, reach, *static), which ignores missing rows.

    `lags` and `fitted` are traced, and `reach` is a static bound on the lags. So one
    program serves a single series of any usual length, at any usual number of lags.
    """
    with precision(y) as call:
        y, reach = call.cast(y), lags
        if not batch and is_unplaced(y) and len(y) <= LENGTHS[-1]:
            y = with_rows(np.asarray(y), next(n for n in LENGTHS if n >= len(y)))
            reach = max(lags, _LAGS)
        counts = np.int32(lags), np.int32(fitted)
        return _on_data(call, core, y, batch, counts, (reach, *static))


def check_lags(lags: int, least: int, rows: int) -> int:
    """A static count, which must be less than the number of rows."""
    if check_count(lags, "lags", least, "rows") >= rows:
        raise ValueError(
            f"lags must be less than the {rows} rows of the data; got {lags}. For "
            "one series per row, pass batch=True."
        )
    return int(lags)


def center(y: Float[Array, " n *k"]) -> tuple[Float[Array, "n k"], Bool[Array, "n k"]]:
    """Each variable less its mean, with zeros in its gaps, and the observed cells."""
    y = y.reshape(len(y), -1)
    seen = ~jnp.isnan(y)
    y = jnp.where(seen, y, 0)
    # Measured from one of its own values, a constant series is exactly zero.
    y = jnp.where(seen, y - jnp.take_along_axis(y, seen.argmax(0)[None], 0), 0)
    mean = y.sum(0) / seen.sum(0).astype(y.dtype)
    return jnp.where(seen, y - mean[None], 0), seen


def _on_data(
    call: Call,
    core: Callable[..., Result],
    y: AnyArray,
    batch: bool,
    shared: tuple,
    static: tuple,
) -> Result:
    result = run_program(_mapped, (core, batch, static), y, shared)
    if call.concrete and not batch and _has_nan(result):
        _explain(np.asarray(y).reshape(len(y), -1))
    return call.result(result)


def _mapped(
    what: tuple[Callable[..., Result], bool, tuple], x: Process | Array, shared: tuple
) -> Result:
    core, batch, static = what

    def one(x: Process | Array) -> Result:
        return core(x, *shared, *static)

    return jax.vmap(one)(x) if batch else one(x)


def _has_nan(result: object) -> bool:
    return any(np.isnan(np.asarray(leaf)).any() for leaf in jax.tree.leaves(result))


def _explain(y: np.ndarray) -> None:
    check_no_infinity(y, "The series")
    for i, column in enumerate(y.T):
        if len(np.unique(column[~np.isnan(column)])) < 2:
            name = f"Variable {i}" if y.shape[1] > 1 else "The series"
            raise ValueError(f"{name} needs at least two distinct values.")
