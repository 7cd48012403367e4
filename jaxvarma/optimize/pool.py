"""Many searches at once, in a pool of lanes.

Under plain `vmap`, every loop of a search would wait for its slowest series. Here a
lane holds the search of one series, and time passes in rounds:

1. A lane whose series is done hands in its best run, and takes the next from the queue.
2. A lane whose run has ended begins its series' next.
3. Every lane takes a few steps, with no wait for an accelerator.
4. Runs that have ended are reviewed. Rare repairs happen here.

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

from .._core.lanes import Lanes
from .._core.linalg import at
from .._core.maps import map_lanes
from .._core.unstable.traces import Hoisted, hoist
from .machine import State, select
from .objective import Run
from .search import Progress, Search

# The steps in an accelerator's round. A run of about ten then idles for a tenth of
# its time, and the bookkeeping between rounds stays a small share of the launches.
ROUND = 3

# One series' search, and what to make of its best run.
Build = Callable[[PyTree], tuple[Search, Callable[[Run], PyTree]]]


class Usage(NamedTuple):
    """How many steps the lanes took, and how many of those advanced a run."""

    useful: Int[Array, ""]
    total: Int[Array, ""]


class _Job(NamedTuple):
    """The search of one series."""

    series: Int[Array, ""]  # its index, or the number of series in an idle lane
    data: list[Array]
    progress: Progress


class _Pool(NamedTuple):
    head: Int[Array, ""]  # the first place in the queue that no lane has taken
    jobs: _Job
    state: State
    best: Run  # of every series
    usage: Usage


class _Queue(NamedTuple):
    """Every series' job, and the order in which the first `length` are taken."""

    jobs: _Job
    order: Int[Array, " count"]
    length: Int[Array, ""]


def run_pool(
    build: Build,
    inputs: PyTree,
    lanes: Lanes,
    used: Array | None = None,
    wanted: Bool[Array, " count"] | None = None,
) -> tuple[PyTree, Usage]:
    """The conclusion of each input's search. Has no derivative.

    Args:
        build: The search for one input, and the function that concludes it.
        inputs: A pytree whose leading axis is a multiple of the lanes' width.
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
    every = lax.iota(jnp.int32, count)
    real = every < (count if used is None else used)
    real = real if wanted is None else real & wanted
    order = every if wanted is None else _positions(real)
    queue = _Queue(_Job(every, data, firsts), order, jnp.sum(real, dtype=jnp.int32))

    def begin(job: _Job, state: State) -> State:
        fresh = ~(state.running | job.progress.done)
        return select(fresh, phases["begin"](job.data, job.progress), state)

    def step(job: _Job, state: State) -> State:
        after = phases["step"](job.data, job.progress, state)
        return select(state.running, after, state)

    def review(job: _Job, state: State) -> Progress:
        after = phases["review"](job.data, job.progress, state.run)
        return select(job.progress.done, job.progress, after)

    def play(pool: _Pool) -> _Pool:
        jobs, before = pool.jobs, lanes.map(begin)(pool.jobs, pool.state)
        with jax.named_scope("steps"):
            state, turns = _round(lanes, step, jobs, before)
        steps = jnp.sum(state.run.steps - before.run.steps, dtype=jnp.int32)
        usage = Usage(pool.usage.useful + steps, pool.usage.total + turns * lanes.width)
        jobs = jobs._replace(progress=lanes.map(review)(jobs, state))
        pool = pool._replace(jobs=jobs, state=state, usage=usage)
        return (_exchange_in_turn if lanes.axis else _exchange_at_once)(queue, pool)

    places, zero = lax.iota(jnp.int32, lanes.width), jnp.int32(0)
    state = jax.tree.map(
        lambda x: jnp.zeros((lanes.width, *x.shape), x.dtype), phases["state"]
    )
    jobs, state = lanes.enter((_take(queue, places), state))
    pool = _Pool(zero + lanes.width, jobs, state, firsts.best, Usage(zero, zero))
    pool = lax.while_loop(lambda pool: jnp.any(pool.jobs.series < count), play, pool)
    results = map_lanes(
        lambda x: phases["conclude"](*x), (last, pool.best), lanes, used
    )
    return results, pool.usage


def _round(
    lanes: Lanes, step: Callable, jobs: _Job, state: State
) -> tuple[State, Array | int]:
    """The states after one round, and its steps. A CPU goes on until a run ends."""
    advance = functools.partial(lanes.map(step), jobs)
    if lanes.hardware == "accelerator":
        return lax.fori_loop(0, ROUND, lambda _, x: advance(x), state), ROUND

    def all_running(carry: tuple[State, Array]) -> Array:
        return jnp.all(carry[0].running | jobs.progress.done)

    start = state, jnp.int32(0)
    return lax.while_loop(all_running, lambda x: (advance(x[0]), x[1] + 1), start)


def _take(queue: _Queue, places: Array) -> _Job:
    """The job at a place in the queue, or at several. Beyond its end, an idle one."""

    def rows(x: Array, i: Array) -> Array:
        return x.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False)

    series = rows(queue.order, jnp.maximum(jnp.minimum(places, queue.length - 1), 0))
    job, idle = (
        jax.tree.map(lambda x: rows(x, series), queue.jobs),
        places >= queue.length,
    )
    series = jnp.where(idle, len(queue.order), series)
    return _Job(series, job.data, job.progress._replace(done=idle))


def _exchange_at_once(queue: _Queue, pool: _Pool) -> _Pool:
    """Give every lane that is done a new job, by a scatter and a gather."""
    jobs, done = pool.jobs, pool.jobs.progress.done
    slots = jnp.where(done, jobs.series, len(queue.order))
    best = jax.tree.map(
        lambda table, x: table.at[slots].set(x, mode="drop"),
        pool.best,
        jobs.progress.best,
    )
    taken = pool.head + jnp.cumsum(done, dtype=jnp.int32)
    jobs = jax.vmap(select)(done, _take(queue, taken - 1), jobs)
    return pool._replace(
        head=jnp.minimum(taken[-1], queue.length), jobs=jobs, best=best
    )


def _exchange_in_turn(queue: _Queue, pool: _Pool) -> _Pool:
    """The same in a CPU's lanes, which are last, and seldom done in the same round."""

    def waiting(pool: _Pool) -> Array:
        return pool.jobs.progress.done & (pool.jobs.series < len(queue.order))

    def exchange(pool: _Pool) -> _Pool:
        lane, jobs = lax.argmax(waiting(pool), 0, jnp.int32), pool.jobs
        best = jax.tree.map(lambda x: at(x, lane, -1), jobs.progress.best)
        best = _replaced(pool.best, best, jobs.series[lane], 0)
        jobs = _replaced(jobs, _take(queue, pool.head), lane, -1)
        return pool._replace(head=pool.head + 1, jobs=jobs, best=best)

    return lax.while_loop(lambda pool: waiting(pool).any(), exchange, pool)


def _replaced(tree: PyTree, entry: PyTree, i: Array, axis: int) -> PyTree:
    def replace(whole: Array, x: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            whole, x, i, axis % whole.ndim, allow_negative_indices=False
        )

    return jax.tree.map(replace, tree, entry)


def _positions(mask: Bool[Array, " count"]) -> Int[Array, " count"]:
    """The indices at which the mask holds, at the front."""
    return jnp.argsort(~mask).astype(jnp.int32)
