"""Many processes in one pytree, whose fields have batch axes in front.

The library's own functions take one process, and `jax.vmap` makes the batch. This is
for interfaces such as NumPyro's, where batch axes are implicit and broadcast.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.precision import Tree
from .params import Params
from .statespace import AXES, TIMED, Process, StateSpace, check_shapes, sizes

Shape = tuple[int, ...]


def without_empty_lags(process: Process) -> Process:
    """The process, with no batch axes on an AR or MA part that has no lags."""
    if not isinstance(process, Params):
        return process
    empty = np.zeros((0, *_block(process)))
    return jax.tree.map(lambda x: x if np.size(x) else empty, process)


def batch_shapes(process: Process, n: int, outer: Shape = ()) -> tuple[Shape, ...]:
    """The batch axes of each leaf, for a process over n rows.

    They are the axes in front of a field's usual shape. In a field that can vary in
    time, the last of those is time if its length is n, unless it lines up with an
    axis of that length in the other fields or in `outer`.

    Raises:
        ValueError: If what is left of the fields is not one process.
    """
    if not isinstance(process, Params | StateSpace):
        check_shapes(process)
    fronts, timed = {}, []
    for name, (block, varies) in _blocks(process).items():
        shape = np.shape(getattr(process, name))
        rank = len(shape) - len(block)
        if shape[rank:] == block:
            fronts[name] = shape[:rank]
        elif math.prod(block) == 1:
            fronts[name], varies = shape, varies and len(block) == 1
        else:
            fronts[name] = ()
        if varies and fronts[name][-1:] == (n,):
            timed.append(name)
    known = _broadcast({x: fronts[x] for x in fronts if x not in timed}, outer)
    for name in timed:
        if known[-1:] != (n,) or len(fronts[name]) > len(known):
            fronts[name] = fronts[name][:-1]
    _broadcast(fronts, outer)
    shapes = tuple(fronts.values())
    check_shapes(one_of(process, shapes))
    return shapes


def one_of(tree: Tree, shapes: tuple[Shape, ...]) -> Tree:
    """Zeros shaped like one element of a batch, whose leaves have these batch axes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(
        np.broadcast_to(0.0, np.shape(x)[len(front) :])
        for x, front in zip(leaves, shapes, strict=True)
    )


def map_batch(
    function: Callable[..., Tree], args: tuple, shapes: tuple[Shape, ...]
) -> Tree:
    """`function(*args)` for each element of a batch, with the batch axes in front.

    `shapes` holds the batch axes of each leaf of `args`. They broadcast with each
    other, and work on leaves that have none is done only once.
    """
    leaves, structure = jax.tree.flatten(args)
    batch = np.broadcast_shapes(*shapes)
    count = math.prod(batch)

    def flatten(x: Array, front: Shape) -> Array:
        rest = x.shape[len(front) :]
        return jnp.broadcast_to(x, batch + rest).reshape(count, *rest) if front else x

    def one(*leaves: Array) -> Tree:
        return function(*structure.unflatten(leaves))

    if not batch:
        return function(*args)
    axes = tuple(0 if front else None for front in shapes)
    results = jax.vmap(one, axes)(*map(flatten, leaves, shapes))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)


def _blocks(process: Process) -> dict[str, tuple[Shape, bool]]:
    """Each leaf's shape in one process at one time, and whether it may vary in time."""
    if isinstance(process, Params):
        block = _block(process)
        p, q = (np.shape(x)[-1 - len(block) :][:1] for x in (process.ar, process.ma))
        fixed = {"ar": p + block, "ma": q + block, "cov": block}
        return {x: (fixed[x], False) for x in fixed} | {"mean": (block[:1], True)}
    # Among the matrices that set the sizes, a vector can only be a batch of scalars.
    size = sizes(jax.tree.map(lambda x: x if np.ndim(x) > 1 else 0.0, process))
    return {
        name: (tuple(size[axis] for axis in axes), name in TIMED)
        for name, axes in AXES.items()
        if getattr(process, name) is not None
    }


def _block(params: Params) -> Shape:
    """(k, k) if the fields can be read as matrices, and otherwise ()."""
    block = np.shape(params.cov)[-2:]
    lags = [np.shape(x) for x in (params.ar, params.ma) if np.size(x)]
    square = len(block) == 2 and block[0] == block[1]
    return block if square and all(x[1:][-2:] == block for x in lags) else ()


def _broadcast(fronts: dict[str, Shape], outer: Shape) -> Shape:
    try:
        return np.broadcast_shapes(outer, *fronts.values())
    except ValueError:
        found = ", ".join(f"{name} has {x}" for name, x in fronts.items() if x)
        raise ValueError(
            f"The batch axes do not broadcast: {found}"
            f"{f', and the batch is {outer}' if outer else ''}. A field that varies in "
            "time needs one row for each row of the series."
        ) from None
