"""Mapping a function of one series over many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from .lanes import Lanes
from .loops import scan_rows


def map_lanes(
    function: Callable, inputs: PyTree, lanes: Lanes | None, used: Array | None = None
) -> PyTree:
    """The function of each input, `lanes` at a time by `vmap`, or singly for None.

    The number of inputs is a multiple of `lanes`. With `used`, which may be traced,
    the map stops once it has covered that many, and has no reverse derivative.
    """
    count = len(jax.tree.leaves(inputs)[0])
    if lanes is None:
        return _map_first(function, inputs, used)

    def block(inputs: PyTree) -> PyTree:
        return lanes.leave(lanes.map(function)(lanes.enter(inputs)))

    filled = None if used is None else (used + (lanes.width - 1)) // lanes.width
    return map_blocks(block, inputs, count // lanes.width, filled)


def map_blocks(
    function: Callable, inputs: PyTree, blocks: int, used: Array | None = None
) -> PyTree:
    """A function of many inputs, on equal blocks of them, or on the first `used`."""
    if blocks == 1:
        return function(inputs)
    count = len(jax.tree.leaves(inputs)[0])
    cut = jax.tree.map(
        lambda x: x.reshape(blocks, count // blocks, *x.shape[1:]), inputs
    )
    results = _map_first(function, cut, used)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)


def _map_first(function: Callable, inputs: PyTree, count: Array | None) -> PyTree:
    """`lax.map` over the first `count` entries only; later results are zero."""
    if count is None:
        return lax.map(function, inputs)
    return scan_rows(lambda _, x: (None, function(x)), None, inputs, count)[1]


class Hoisted(NamedTuple):
    """A traced function that can outlive the trace in which it was defined.

    Attributes:
        jaxpr: Its code.
        constants: What it closed over. After `into`, an integer stands for a traced
            array, and is its place in the list that a call is given first.
        structure: That of its result.
    """

    jaxpr: core.Jaxpr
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
