"""Mapping a function of one series over many."""

from collections.abc import Callable

import jax
from jax import lax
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
