"""Tests of what a caller has passed, which every layer needs."""

import sys
from collections.abc import Iterable, Mapping

import jax
import jax.core
import numpy as np
from jaxtyping import PyTree

from .limits import Kind, refusal
from .types import AnyArray

# Eager frames have the first, lazy ones the second, and query results the third.
_TABLE_METHODS = "to_pandas", "collect_schema", "__arrow_c_stream__"


def check_count(value: object, name: str, least: int, kind: Kind | None) -> int:
    """A whole number from `least` to the limit for its kind, if it has one."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number ≥ {least}; got {value!r}.")
    if kind and (reason := refusal(int(value), kind)):
        raise ValueError(f"{name} is too large: {reason}.")
    return int(value)


def check_key(key: object) -> AnyArray:
    """A random key."""
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(
            f"key must be a random key, like jax.random.key(0); got {key!r}."
        )
    return key


def is_traced(*trees: PyTree) -> bool:
    """Whether any value is unknown, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def check_no_infinity(data: AnyArray, name: str) -> None:
    """Raise ValueError if concrete data, with time first, hold an infinite value."""
    if not is_traced(data) and len(cells := np.argwhere(np.isinf(np.asarray(data)))):
        where = f" in row {cells[0, 0]}" if len(data) > 1 else ""
        raise ValueError(f"{name} is infinite{where}; use NaN for a missing value.")


def is_table(data: object) -> bool:
    """Whether it is a frame or a column of any library, without importing one.

    An xarray `DataArray` with no coordinates is just an array.
    """
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame):
        return True
    kind = type(data)
    if hasattr(kind, "coords") and hasattr(kind, "ndim"):
        return bool(data.coords)  # pyright: ignore[reportAttributeAccessIssue]
    return any(hasattr(kind, name) for name in _TABLE_METHODS)


def holds_tables(data: object) -> bool:
    """Whether it is a table, a list with a table in it, or a dict of series."""
    if isinstance(data, list | tuple):
        return any(is_table(x) for x in data if not isinstance(x, float | np.ndarray))
    return is_table(data) or isinstance(data, Mapping)


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise ValueError unless an option has one of its values."""
    if value not in tuple(choices):
        names = " or ".join(map(repr, choices))
        raise ValueError(f"{name} must be {names}; got {value!r}.")
