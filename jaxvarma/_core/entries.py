"""Small arrays taken apart, so that each entry is a value of its own.

XLA runs each array operation of a loop's body as a little loop through memory. For a
state of a few entries that overhead is most of the time, while a lone entry stays in a
register, with all its lanes. So a step may be given NumPy arrays whose elements are
traced scalars. NumPy then does the slicing and broadcasting while the step is traced,
and neither those nor products with constant zeros and ones leave anything to compile.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# What a step computes with: JAX arrays, or NumPy arrays of entries and constants.
Operand = Any


def _arithmetic(function: Callable, reflected: bool = False) -> Callable:
    """A method of `Entry`, which leaves arrays to NumPy."""

    def method(self: "Entry", other: Operand) -> Operand:
        if isinstance(other, np.ndarray):
            return NotImplemented
        a, b = (other, self) if reflected else (self, other)
        if function is operator.mul and other in (0, 1):
            return self if other else 0
        if function is operator.add and other == 0:
            return self
        if function is operator.sub and other == 0:
            return -self if reflected else self
        return Entry(function(_value(a), _value(b)))

    return method


class Entry:
    """A traced scalar that NumPy can hold without trying to convert it."""

    def __init__(self, value: Array) -> None:
        self.value = value

    def __neg__(self) -> "Entry":
        return Entry(-self.value)

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, True)


def as_entries(scalars: list[Array], shape: tuple[int, ...]) -> Operand:
    """An array of this shape that holds the scalars, or a lone entry."""
    return np.fromiter(map(Entry, scalars), object, len(scalars)).reshape(shape)[()]


def as_scalars(entries: Operand, dtype: np.dtype) -> list[Array]:
    """The inverse of `as_entries`."""
    return [jnp.asarray(_value(x), dtype) for x in np.asarray(entries, object).flat]


def _value(x: Operand) -> Array | float:
    return x.value if isinstance(x, Entry) else float(x)
