"""A chunk's way to an accelerator and back, in bytes in proportion to the data.

A program has room for many more series than a chunk may hold. So only the series
travel, with their number and length rounded up to a power of two, and small programs on
the device fill the room and cut the results down again.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._core.types import AnyArray
from ..fitting.padding import stack_padded
from ..fitting.solve import Task
from .chunks import Batch, Indices, Lookup
from .devices import Placement


class Sent(NamedTuple):
    """A chunk on its devices.

    Attributes:
        tasks: As the program takes them.
        used: How many of them each device fits.
        room: How many results each device sends back.
        slots: Where each series is among those.
    """

    tasks: Task
    used: np.int32
    room: int
    slots: Indices


def send(batch: Batch, indices: Indices, shapes: Task, placement: Placement) -> Sent:
    """These series as a chunk of these shapes."""
    capacity, n = shapes.y.shape[0] // placement.size, shapes.y.shape[1]
    room = min(_power_of_two(-(-len(indices) // placement.size)), capacity)
    rows = min(_power_of_two(int(batch.lengths[indices].max())), n)
    used, slots = placement.deal(len(indices), room, None)

    def narrowed(x: jax.ShapeDtypeStruct, *axes: int) -> jax.ShapeDtypeStruct:
        front = room * placement.size, *axes
        return jax.ShapeDtypeStruct(front + x.shape[len(front) :], x.dtype)

    data = {name: narrowed(getattr(shapes, name), rows) for name in ("y", "exog")}
    small = jax.tree.map(narrowed, shapes)._replace(**data)
    tasks, tables = batch.gather(np.resize(indices, len(slots)), slots, small), None
    if batch.lookup is not None:
        places = np.zeros((2, room * placement.size), np.int32)
        places[:, slots] = np.stack(batch.lookup[:2])[:, np.resize(indices, len(slots))]
        tasks = tasks._replace(y=places[0], exog=None, restriction=places[1])
        tables = batch.lookup.data, _table(batch.lookup, shapes)
    tasks = _widened(placement, capacity, n, tasks, used, tables)
    # On a mesh, an empty array can come back whole on every device.
    return Sent(placement.put(tasks), used, room, slots[: len(indices)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def first_results(placement: Placement, room: int, results: PyTree) -> PyTree:
    """The part of each device's results that is worth fetching."""
    return placement.run(lambda own: jax.tree.map(lambda x: x[:room], own), results)


def keep_on_devices(
    samples: list[tuple], dtype: np.dtype, placement: Placement
) -> PyTree:
    """Series, their regressors and their sizes, as the `data` of a `Lookup`."""
    ys, exog, sizes = zip(*samples, strict=True)
    data = stack_padded(ys), stack_padded(exog), np.stack(sizes)
    everywhere = placement.mesh and NamedSharding(placement.mesh, PartitionSpec())
    return jax.device_put(tuple(np.asarray(x, dtype) for x in data), everywhere)


def _table(lookup: Lookup, shapes: Task) -> PyTree:
    """The restrictions of each kind, in a number that few programs serve."""
    count = _power_of_two(len(lookup.restrictions.free))
    return jax.tree.map(
        lambda x, like: np.resize(x, (count, *x.shape[1:])).astype(like.dtype),
        lookup.restrictions,
        shapes.restriction,
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _widened(
    placement: Placement,
    capacity: int,
    n: int,
    tasks: Task,
    used: Array,
    tables: PyTree,
) -> Task:
    def share(tasks: Task, used: Array, tables: PyTree) -> Task:
        # Spare slots repeat real series, on which their lanes do no harm.
        tasks = jax.tree.map(lambda x: x[lax.iota(jnp.int32, capacity) % used], tasks)
        if tables is not None:
            y, exog, sizes = (x[tasks.y] for x in tables[0])
            own = jax.tree.map(lambda x: x[tasks.restriction], tables[1])
            tasks = tasks._replace(
                y=y, exog=exog, restriction=own._replace(sizes=sizes)
            )
        return tasks._replace(
            y=_longer(tasks.y, n, np.nan), exog=_longer(tasks.exog, n, 0)
        )

    return placement.run(share, tasks, used, tables)


def _longer(x: AnyArray, n: int, fill: float) -> Array:
    widths = [(0, 0), (0, n - x.shape[1])] + [(0, 0)] * (x.ndim - 2)
    return jnp.pad(x, widths, constant_values=fill)


def _power_of_two(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()
