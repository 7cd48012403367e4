"""Tests of what a caller has passed, which every layer needs."""

import sys
from collections.abc import Iterable
from typing import Any

import jax
import jax.core
import numpy as np


def check_count(value: Any, name: str, least: int) -> int:
    """A whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number ≥ {least}; got {value!r}.")
    return int(value)


def check_key(key: Any) -> Any:
    """A random key."""
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(
            f"key must be a random key, like jax.random.key(0); got {key!r}."
        )
    return key


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_table(data: Any) -> bool:
    """Whether it is a pandas Series or frame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raise ValueError unless an option has one of its values."""
    if value not in tuple(choices):
        names = " or ".join(map(repr, choices))
        raise ValueError(f"{name} must be {names}; got {value!r}.")
