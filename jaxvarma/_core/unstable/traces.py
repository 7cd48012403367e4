"""Traced code as an object: run outside the trace that made it, or searched."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.core
from jaxtyping import Array, PyTree

# Without this there is no pool, and lanes wait for the slowest of their series.
CAN_HOIST = hasattr(jax.core, "eval_jaxpr")


class Hoisted(NamedTuple):
    """A traced function that can outlive the trace in which it was defined.

    Attributes:
        jaxpr: Its code.
        constants: What it closed over. After `into`, an integer stands for a traced
            array, and is its place in the list that a call is given first.
        structure: That of its result.
    """

    jaxpr: Any
    constants: list[Any]
    structure: Any

    def into(self, arrays: list[Array]) -> "Hoisted":
        """Move the traced constants to this list, unless they are there already."""

        def place(x: object) -> object:
            if not isinstance(x, jax.core.Tracer):
                return x
            if not any(x is other for other in arrays):
                arrays.append(x)
            return _Place(next(i for i, other in enumerate(arrays) if x is other))

        return self._replace(constants=list(map(place, self.constants)))

    def __call__(self, arrays: list[Array], *arguments: PyTree) -> PyTree:
        constants = [arrays[x] if isinstance(x, _Place) else x for x in self.constants]
        leaves = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return self.structure.unflatten(leaves)


class _Place(int):
    """The index of a hoisted array."""


def hoist(function: Callable, *arguments: PyTree) -> tuple[Hoisted, PyTree]:
    """Trace a function for arguments like these; also returns its result's shapes."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return Hoisted(traced.jaxpr, traced.consts, jax.tree.structure(shapes)), shapes


def constants_of(value: Any) -> Iterator[object]:
    """Every constant in a trace, of which its text shows only the small ones."""
    if isinstance(value, tuple | list):
        for part in value:
            yield from constants_of(part)
    elif type(value).__name__ == "Literal":
        yield value.val
    # Older JAX wraps a jaxpr that has constants, and newer JAX does not.
    elif hasattr(jaxpr := getattr(value, "jaxpr", value), "eqns"):
        yield from getattr(value, "consts", ())
        yield from constants_of(jaxpr.outvars)
        for equation in jaxpr.eqns:
            yield from constants_of([*equation.invars, *equation.params.values()])
