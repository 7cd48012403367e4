"""Many series through one compiled fit.

Series are grouped by padded length, so that nearby lengths share compiled code, and
sent in chunks of a fixed capacity, so that memory is bounded and the size of a batch
compiles nothing. A single fit is a chunk with one slot in use.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._core.maps import map_lanes
from .._core.memory import capacity
from .._core.precision import Call
from ..fitting.limits import Size, check_fit, fit_bytes
from ..fitting.solution import Solution
from ..fitting.solve import Plan, Task, errors, solve_many
from .chunks import CHUNK_VALUES, Batch, Indices, Packed, padded_length
from .compilation import compile_program
from .devices import Placement
from .workers import cores, pool, progress_bar

# The most series in a looped chunk, and a bound on their rows times their squared
# state. That is about a tenth of a second, so Ctrl-C and the progress bar keep up.
_LOOP_LANES, _LOOP_WORK = 256, 1 << 22
# A pool has one of these widths, and is planned for this much memory: a share of an
# accelerator's, with room for a second chunk.
_POOL_LANES, _POOL_SHARE = (1, 4, 16, 64, 256, 1024, 4096, 16384), 1 / 8
# A CPU gains nothing from a wider pool, whose arrays would only leave its cache.
_CPU_LANES = 16
# The series in a pool's chunk for each lane. A longer queue keeps the lanes busier,
# and takes more memory.
_QUEUE = 32
# A fit that needs more is spared the memory for gaps, if it has none.
_LARGE_BYTES = 1 << 28
# Rows times coefficients times states up to which no library call pays.
_SMALL_WORK = 1 << 14

# A plan, where it runs, and in how many lanes.
_Static = tuple[Plan, Placement, int | None]


class Program(NamedTuple):
    """What a chunk is compiled for.

    Attributes:
        plan: The fit.
        placement: The devices.
        n: The rows of each series, with padding.
        capacity: The slots that each device has.
        lanes: The width of each device's pool, or None for a loop.
        dtype: The floating type.
        extras: The shapes of one series' start and member, which may each be None.
    """

    plan: Plan
    placement: Placement
    n: int
    capacity: int
    lanes: int | None
    dtype: np.dtype
    extras: tuple[Any, Any]


def run_one(plan: Plan, batch: Batch, call: Call) -> Solution:
    """Fit a batch of one series, held in NumPy arrays."""
    first, n = np.zeros(1, int), padded_length(max(batch.ys.shape[1], batch.length))
    ((program, _),) = _programs(plan, Placement(), batch, first, n, call.dtype)
    fit = _run_chunk(program, batch, first, single=True)
    return fit if call.numpy else jax.device_put(fit)


def run_batch(
    plan: Plan, batch: Batch, call: Call, placement: Placement, progress: bool | None
) -> Solution:
    """Fit concrete series."""
    batch, count = batch.on_host(), len(batch.ys)
    groups = [
        group
        for n, members in _split(batch.lengths.clip(batch.length), padded_length)
        for group in _programs(plan, placement, batch, members, n, call.dtype)
    ]
    workers = _workers(placement, [program for program, _ in groups])
    # Groups take turns, so that their programs compile side by side.
    turns = itertools.zip_longest(*(_cut(*group, workers) for group in groups))
    jobs = [job for turn in turns for job in turn if job]

    def work(job: tuple[Program, Indices]) -> tuple[Indices, Solution]:
        return job[1], _run_chunk(job[0], batch, job[1])

    def allocate(part: np.ndarray) -> np.ndarray:
        return np.empty((count, *part.shape[1:]), part.dtype)

    fits: Any = None
    with (
        progress_bar(count, progress) as advance,
        pool(min(workers, len(jobs))) as pool_map,
    ):
        for members, some in pool_map(work, jobs):
            fits = fits or jax.tree.map(allocate, some)
            for whole, part in zip(*map(jax.tree.leaves, (fits, some)), strict=True):
                whole[members] = part
            advance(len(members))
    return fits if call.numpy else jax.device_put(fits)


def run_traced(plan: Plan, batch: Batch, call: Call, placement: Placement) -> Solution:
    """Fit series inside a JAX transformation."""
    tasks = batch.stack(call)
    count, n = tasks.y.shape[:2]
    check_fit(_size(plan), n, plan.method, plan.stderr, call.dtype)
    lanes = _lanes(plan, placement, n, call.dtype, count)
    return _fit_all(plan, placement, lanes, tasks)


def _programs(
    plan: Plan,
    placement: Placement,
    batch: Batch,
    members: Indices,
    n: int,
    dtype: np.dtype,
) -> Iterator[tuple[Program, Indices]]:
    """The programs for series of one padded length, each with its own series."""

    def one(x: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            x.shape[1:], dtype if x.dtype.kind == "f" else x.dtype
        )

    groups, extras = [(plan, members)], jax.tree.map(one, (batch.start, batch.member))
    if placement.vectorize or _depends_on_gaps(plan, n, dtype):
        methods = _split(batch.gaps(members, n), plan.method.narrowed)
        groups = [(dataclasses.replace(plan, method=m), members[i]) for m, i in methods]
    for plan, members in groups:
        check_fit(_size(plan), n, plan.method, plan.stderr, dtype)
        lanes = _lanes(plan, placement, n, dtype, len(members))
        capacity = _capacity(plan, n) if lanes is None else _QUEUE * lanes
        yield Program(plan, placement, n, capacity, lanes, dtype, extras), members


def _split(values: Indices, key: Callable[[int], Any]) -> list[tuple[Any, Indices]]:
    """Each key that the values have, with the positions of those that have it."""
    if values.min() == values.max():
        return [(key(int(values[0])), np.arange(len(values)))]
    groups: dict[Any, list[int]] = {}
    for value in np.unique(values).tolist():
        groups.setdefault(key(value), []).append(value)
    return [(k, np.flatnonzero(np.isin(values, same))) for k, same in groups.items()]


def _cut(
    program: Program, members: Indices, workers: int
) -> list[tuple[Program, Indices]]:
    """A program's series in chunks."""
    each, devices = program.capacity, program.placement.size
    if program.lanes is None:
        size = _size(program.plan)
        work = program.n * size.k * (size.states**2 + size.coefficients)
        # Several chunks for each thread, so that all finish together.
        even = -(-len(members) // (devices * 4 * workers)) if workers > 1 else each
        each = max(min(each, _LOOP_WORK // work, even), 1)
    step = each * devices
    return [(program, members[i : i + step]) for i in range(0, len(members), step)]


def _size(plan: Plan) -> Size:
    return plan.layout.model.size(plan.layout.row, plan.layout.regressors)


def _bytes(plan: Plan, n: int, dtype: np.dtype) -> int:
    return fit_bytes(_size(plan), n, plan.method, plan.stderr, dtype)


def _depends_on_gaps(plan: Plan, n: int, dtype: np.dtype) -> bool:
    """Whether series with gaps are worth a program of their own."""
    return plan.method.gap_limit is None and (
        bool(plan.layout.differences)
        or "max_gaps" in plan.method.algorithm.options
        or _bytes(plan, n, dtype) > _LARGE_BYTES
    )


def _is_small(program: Program) -> bool:
    size = _size(program.plan)
    work = program.n * size.coefficients * size.states
    default = program.plan.method.name == program.plan.optimizer == "auto"
    return default and work <= _SMALL_WORK and not program.placement.vectorize


def _capacity(plan: Plan, n: int) -> int:
    """The slots of a looped chunk."""
    size = _size(plan)
    values = n * (size.k + size.regressors), size.coefficients**2, size.states**2
    return min(max(CHUNK_VALUES // max(values), 1), _LOOP_LANES)


def _lanes(
    plan: Plan, placement: Placement, n: int, dtype: np.dtype, count: int
) -> int | None:
    """The width of each device's pool, or None if it takes its series in a loop."""
    if not placement.vectorize:
        return None
    most = _POOL_SHARE * capacity() // _bytes(plan, n, dtype)
    most = min(
        most, _CPU_LANES if placement.on_cpu else max(count / placement.size, 16)
    )
    return max(width for width in _POOL_LANES if width <= max(most, 1))


def _workers(placement: Placement, programs: list[Program]) -> int:
    """How many chunks run at once."""
    if not placement.on_cpu:
        return 2  # The host prepares one while the devices run the other.
    largest = max(_bytes(p.plan, p.n, p.dtype) for p in programs)
    return max(int(min(cores(), capacity() / (2 * largest))) // placement.size, 1)


def _run_chunk(
    program: Program, batch: Batch, members: Indices, single: bool = False
) -> Solution:
    """The fits of these series in NumPy arrays, without a leading axis if `single`."""
    mesh, count = program.placement.mesh, len(members)
    used, slots = program.placement.deal(count, program.capacity, program.lanes)
    members = members if len(slots) == count else np.resize(members, len(slots))
    wanted = 0 if single else slots[:count]
    # A mesh that the caller has set may have other axes, or other processes' devices.
    with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
        shapes, fit, *rest = _compile(program, jax.config.read("jax_enable_x64"))
        tasks = batch.gather(members, slots, shapes)
        packed, estimates = fit(tasks, used)
        fits = packed.unpack(wanted)
        if not rest:
            return fits
        cov = rest[0]((tasks._replace(start=None), *estimates), used)
    cov = np.asarray(cov).take(wanted, 0)
    return dataclasses.replace(fits, coef_cov=cov, stderr_kind=program.plan.stderr)


@functools.lru_cache(maxsize=32)
def _compile(program: Program, _x64: bool) -> tuple[Any, ...]:
    """The shapes of a chunk, the program of its fits, and any of their errors."""
    plan, placement, n, capacity, lanes, dtype, extras = program

    def slots(*shape: int, dtype: Any = dtype) -> Any:
        return jax.ShapeDtypeStruct((capacity * placement.size, *shape), dtype)

    coef, integer = slots(len(plan.layout.names)), slots(dtype=np.int32)
    y, exog = slots(n, *plan.layout.row), slots(n, plan.layout.regressors)
    start, member = jax.tree.map(lambda x: slots(*x.shape, dtype=x.dtype), extras)
    shapes = Task(y, exog, integer, start, integer, member)
    # Standard errors are a program of their own, which compiles beside the fit's and
    # serves every optimiser.
    parts: list = [(_fit_chunk, dataclasses.replace(plan, stderr=None), shapes)]
    if plan.stderr is not None:
        inputs = shapes._replace(start=None), coef, integer
        common = dataclasses.replace(plan, optimizer="auto", starts=None)
        parts.append((_errors_chunk, common, inputs))

    def build(part: tuple) -> Callable:
        function, plan, inputs = part
        static = plan, placement, lanes
        small = _is_small(program._replace(plan=plan))
        return compile_program(function, static, inputs, np.int32(0), small=small)

    with pool(min(len(parts), cores())) as pool_map:
        return shapes, *pool_map(build, parts)


def _fit_chunk(static: _Static, tasks: Task, used: Array) -> tuple:
    plan, placement, lanes = static

    def share(tasks: Task, used: Array) -> tuple[Packed, tuple[Array, Array]]:
        fits = solve_many(plan, tasks, lanes, used)
        return jax.vmap(Packed.of)(fits), (fits.coef, fits.status)

    return placement.run(share, tasks, used)


def _errors_chunk(static: _Static, inputs: tuple, used: Array) -> Array:
    plan, placement, lanes = static

    def share(inputs: tuple, used: Array) -> Array:
        return map_lanes(lambda one: errors(plan, *one), inputs, lanes, used)

    return placement.run(share, inputs, used)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _fit_all(
    plan: Plan, placement: Placement, lanes: int | None, tasks: Task
) -> Solution:
    def share(tasks: Task) -> Solution:
        fits = solve_many(plan, tasks, lanes)
        inputs = tasks, fits.coef, fits.status
        cov = map_lanes(lambda one: errors(plan, *one), inputs, lanes)
        return dataclasses.replace(fits, coef_cov=cov)

    return placement.run_all(share, tasks, lanes)
