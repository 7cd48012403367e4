"""Many searches at once, in a pool of lanes.

Under plain `vmap`, every loop of a search would wait for its slowest series. Here a
lane holds one job, the run of one series from one start, and time passes in rounds:

1. A lane whose series is done takes the next from the queue, and a lane whose run
   has ended begins its series' next.
2. Every lane takes a few steps, with no branch and no wait for the device.
3. Runs that have ended are reviewed. Rare repairs happen here.

The starts of a series run in order in one lane, as they do in `Search.run`, so that
what is pruned never depends on which other series are in the batch.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._core.lanes import as_accelerator
from .._core.linalg import at
from .._core.maps import Hoisted, hoist, map_lanes
from .machine import State, select
from .objective import Run
from .search import Progress, Search

# The steps in a round. A run of about ten steps then idles for a tenth of its time,
# and the bookkeeping between rounds stays a small share of the work.
ROUND = 3

# One series' search, and what to make of its best run.
Build = Callable[[PyTree], tuple[Search, Callable[[Run], PyTree]]]


class Usage(NamedTuple):
    """How many steps the lanes took, and how many of those advanced a run."""

    useful: Int[Array, ""]
    total: Int[Array, ""]


class _Pool(NamedTuple):
    head: Int[Array, ""]  # the first place in the queue that no lane has taken
    places: Int[Array, " lanes"]  # each lane's
    progress: Progress
    state: State
    best: Run  # of every series
    usage: Usage


def run_pool(
    build: Build,
    inputs: PyTree,
    lanes: int,
    used: Array | None = None,
    wanted: Bool[Array, " count"] | None = None,
) -> tuple[PyTree, Usage]:
    """The conclusion of each input's search. Has no derivative.

    Args:
        build: The search for one input, and the function that concludes it.
        inputs: A pytree whose leading axis is a multiple of `lanes`.
        lanes: How many runs go side by side.
        used: How many inputs are real, if not all. It may be traced.
        wanted: Which of those to search, if not all. The others' results mean nothing.
    """
    phases: dict[str, Hoisted] = {}

    def prepare(one: PyTree) -> tuple[Progress, list, list]:
        search, conclude = build(one)
        first = search.first()
        begin, state = hoist(search.begin, first)
        phases["begin"], phases["state"] = begin, state
        phases["step"], _ = hoist(search.step, first, state)
        phases["review"], _ = hoist(search.review, first, state.run)
        phases["conclude"], _ = hoist(conclude, first.best)
        shared: list[Array] = []
        for name in "begin", "step", "review":
            phases[name] = phases[name].into(shared)
        last: list[Array] = []
        phases["conclude"] = phases["conclude"].into(last)
        return first, shared, last

    firsts, data, last = map_lanes(prepare, inputs, lanes, used)
    count = len(firsts.done)
    real = lax.iota(jnp.int32, count) < (count if used is None else used)
    real = real if wanted is None else real & wanted
    length = jnp.sum(real, dtype=jnp.int32)
    queue = None if wanted is None else _positions(real)

    def begin(data: list, first: Progress, progress: Progress, state: State) -> tuple:
        fresh = progress.done | ~state.running
        progress = select(progress.done, first, progress)
        return progress, select(fresh, phases["begin"](data, progress), state)

    def step(data: list, progress: Progress, state: State) -> State:
        return select(state.running, phases["step"](data, progress, state), state)

    def play(pool: _Pool) -> _Pool:
        free = pool.progress.done
        taken = pool.head + jnp.cumsum(free, dtype=jnp.int32)
        places = jnp.where(free, taken - 1, pool.places)
        # Once the queue is empty, a free lane repeats its last series for nothing.
        live, series = places < length, jnp.minimum(places, length - 1)
        series = series if queue is None else queue[series]
        own, first = jax.tree.map(lambda x: _rows(x, series), (data, firsts))

        progress, before = jax.vmap(begin)(own, first, pool.progress, pool.state)
        with jax.named_scope("steps"):
            state = lax.fori_loop(
                0, ROUND, lambda _, state: jax.vmap(step)(own, progress, state), before
            )
        progress = jax.vmap(phases["review"])(own, progress, state.run)

        slots = jnp.where(live & progress.done, series, count)
        best = _store(pool.best, slots, progress.best)
        steps = jnp.where(live, state.run.steps - before.run.steps, 0)
        usage = Usage(
            pool.usage.useful + steps.sum(dtype=jnp.int32),
            pool.usage.total + ROUND * lanes,
        )
        progress = progress._replace(done=progress.done | ~live)
        head = jnp.minimum(taken[-1], length)
        return _Pool(head, places, progress, state, best, usage)

    def blank(like: PyTree) -> Array:
        return jnp.zeros((lanes, *like.shape), like.dtype)

    zero, progress = jnp.int32(0), jax.tree.map(lambda x: x[:lanes], firsts)
    pool = _Pool(
        head=zero,
        places=jnp.zeros(lanes, jnp.int32),
        progress=progress._replace(done=jnp.ones(lanes, bool)),
        state=jax.tree.map(blank, phases["state"]),
        best=firsts.best,
        usage=Usage(zero, zero),
    )
    pool = lax.while_loop(
        lambda pool: (pool.head < length) | ~pool.progress.done.all(), play, pool
    )
    results = map_lanes(
        lambda x: phases["conclude"](*x), (last, pool.best), lanes, used
    )
    return results, pool.usage


def _rows(x: Array, indices: Int[Array, " lanes"]) -> Array:
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _positions(mask: Bool[Array, " count"]) -> Int[Array, " count"]:
    """The indices at which the mask holds, at the front."""
    every = lax.iota(jnp.int32, len(mask))
    places = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, len(mask))
    return _store(every, places, every)


def _store(tables: PyTree, slots: Int[Array, " lanes"], rows: PyTree) -> PyTree:
    """The tables with these rows in these slots, but for slots beyond their end."""

    def scatter(tables: PyTree) -> PyTree:
        return jax.tree.map(lambda a, x: a.at[slots].set(x, mode="drop"), tables, rows)

    # A scatter is a library call, which would keep a CPU's loop from being one kernel.
    def store_one(i: Array, tables: PyTree) -> PyTree:
        def put(table: Array, x: Array) -> Array:
            slot = at(slots, i)
            row = jnp.where(slot < len(table), at(x, i), at(table, slot))
            return lax.dynamic_update_index_in_dim(table, row, slot, 0)

        return jax.tree.map(put, tables, rows)

    if as_accelerator.value:
        return scatter(tables)
    in_turn = functools.partial(lax.fori_loop, 0, len(slots), store_one)
    return lax.platform_dependent(tables, cpu=in_turn, default=scatter)
