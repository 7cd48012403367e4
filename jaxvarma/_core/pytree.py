"""Leaves, and frozen dataclasses as pytrees whose constructors JAX never calls."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .checks import is_traced

Class = TypeVar("Class", bound=type)

# Field metadata. A static field is part of the tree's structure and keys the
# compilation cache. A detached one is left behind when the tree is flattened.
STATIC = {"role": "static"}
DETACHED = {"role": "detached"}


def pytree(cls: Class) -> Class:
    """Register a dataclass; fields are leaves unless marked STATIC or DETACHED.

    Unflattening bypasses `__init__`, because JAX puts placeholders in leaves.
    """
    roles = {f.name: f.metadata.get("role") for f in dataclasses.fields(cls)}
    leaves = [name for name, role in roles.items() if role is None]
    static = [name for name, role in roles.items() if role == "static"]

    def flatten(tree: object) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(tree, name) for name in leaves]
        return children, tuple(getattr(tree, name) for name in static)

    def flatten_with_keys(tree: object) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(tree)
        keys = map(jax.tree_util.GetAttrKey, leaves)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Iterable[PyTree]) -> object:
        tree = object.__new__(cls)
        vars(tree).update(zip(leaves + static, (*children, *structure), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def as_leaf(value: PyTree) -> PyTree:
    """Numbers as one floating array, in which JAX and Equinox can differentiate.

    JAX would take a list for a subtree and refuse the gradient of an integer, and
    Equinox would take a Python float for a constant. Anything that is not a number,
    such as None or the True of a filter, is left as it is.
    """
    if isinstance(value, list | tuple):
        traced = is_traced(value)
        value = jnp.asarray(value) if traced else np.array(value, dtype=np.float64)
    if type(value) in (int, float):
        return np.float64(value)
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    if is_array and jnp.issubdtype(value.dtype, jnp.integer):
        return value.astype(float)
    return value


def pick(leaves: Sequence, mask: Sequence[bool]) -> list:
    """The leaves where the mask is true."""
    return [x for x, chosen in zip(leaves, mask, strict=True) if chosen]


def fill(leaves: Sequence, mask: Sequence[bool], new: Sequence) -> list:
    """The leaves, with those that `pick` would take replaced in turn."""
    rest = iter(new)
    return [next(rest) if chosen else x for x, chosen in zip(leaves, mask, strict=True)]
