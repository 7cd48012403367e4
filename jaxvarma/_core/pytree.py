"""Frozen dataclasses as pytrees whose constructors JAX never calls."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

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

    def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(tree, name) for name in leaves]
        return children, tuple(getattr(tree, name) for name in static)

    def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(tree)
        keys = map(jax.tree_util.GetAttrKey, leaves)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
        tree = object.__new__(cls)
        vars(tree).update(zip(leaves + static, (*children, *structure), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def as_leaf(value: Any) -> Any:
    """A list or tuple as one array, so that JAX does not take it for a subtree."""
    if not isinstance(value, list | tuple):
        return value
    if is_traced(value):
        return jax.numpy.asarray(value)
    return np.array(value, dtype=np.float64)
