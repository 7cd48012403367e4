"""Compiling the programs that the library traces from end to end."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

_lock = threading.Lock()


def compile_program(function: Callable, static: Any, *arguments: Any) -> Callable:
    """`function(static, *arguments)` compiled for these shapes, once for all threads."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _lock:
        return _compile(function, static, structure, shapes, jax.config.jax_enable_x64)


@functools.lru_cache(maxsize=64)
def _compile(
    function: Callable, static: Any, structure: Any, shapes: tuple, _: bool
) -> Callable:
    arguments = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
    return jax.jit(functools.partial(function, static)).lower(*arguments).compile()
