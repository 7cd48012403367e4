"""Many series through one compiled fit.

Series are grouped by padded length, so that nearby lengths share compiled code, and
sent in chunks of a fixed capacity, so that memory is bounded and the size of a batch
compiles nothing. A single fit is a chunk with one slot in use. Series that are traced,
or already on an accelerator, are cut into chunks inside one program.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import DTypeLike

from .._core.device import committed_devices
from .._core.lanes import Lanes
from .._core.maps import map_blocks, map_lanes
from .._core.memory import capacity
from .._core.precision import Call
from .._core.types import AnyArray
from ..filters.series import count_gaps
from ..fitting.limits import check_fit, fit_bytes
from ..fitting.plan import Plan
from ..fitting.sharpening import sharpened
from ..fitting.solution import Solution
from ..fitting.solve import Task, errors, solve_many
from .chunks import Batch, Indices, Packed, padded_length
from .compilation import Tuning, compile_program
from .devices import Placement
from .settings import Settings
from .sizing import Shape, chunk_shape, planned_bytes
from .transfers import first_results, send
from .waiting import fetch
from .workers import cores, progress_bar, threads

# A bound on the rows times the squared state of a looped chunk's series. That is about
# a tenth of a second, so Ctrl-C and the progress bar keep up.
_LOOP_WORK = 1 << 22
# A pool's lanes run dry at the end of a chunk, which has so many series for each.
_LEAST_ROUNDS = 16
# A fit that needs more is spared the memory for gaps, if it has none.
_LARGE_BYTES = 1 << 28
# Rows times coefficients times states up to which no library call pays.
_SMALL_WORK = 1 << 14

Key = TypeVar("Key")
# A plan, where it runs, and in how many lanes.
_Static = tuple[Plan, Placement, Lanes | None]


class Program(NamedTuple):
    """What a chunk is compiled for.

    Attributes:
        plan: The fit.
        placement: The devices.
        n: The rows of each series, with padding.
        capacity: The slots that each device has.
        lanes: Those of each device's pool, or None for a loop.
        dtype: The floating type.
        extras: The shapes of one series' start and restriction, which may each be None.
    """

    plan: Plan
    placement: Placement
    n: int
    capacity: int
    lanes: Lanes | None
    dtype: np.dtype
    extras: PyTree


def run_one(plan: Plan, batch: Batch, call: Call) -> Solution:
    """Fit a batch of one series, held in NumPy arrays."""
    first, n = np.zeros(1, int), padded_length(max(batch.ys.shape[1], batch.length))
    ((program, _),) = _programs(
        plan, Placement(None, "cpu"), batch, first, n, call.dtype
    )
    fit = _run_chunk(program, batch, first, single=True)
    return _routed(fit if call.numpy else jax.device_put(fit), [program])


def run_batch(
    plan: Plan, batch: Batch, call: Call, placement: Placement, progress: bool | None
) -> Solution:
    """Fit concrete series."""
    placement = placement.for_batch(plan, batch.typical or len(batch.ys), call.dtype)
    if placement.keeps(batch.ys):
        return _run_in_place(plan, batch, call, placement)
    home = next(iter(committed_devices(batch.ys)), None)
    batch, count = batch.on_host(), len(batch.ys)
    groups = [
        group
        for n, indices in _split(batch.lengths.clip(batch.length), padded_length)
        for group in _programs(plan, placement, batch, indices, n, call.dtype)
    ]
    workers = _workers(placement, [program for program, _ in groups])
    # Groups take turns, so that their programs compile side by side.
    turns = itertools.zip_longest(*(_cut(*group, workers) for group in groups))
    jobs = [job for turn in turns for job in turn if job]

    def work(job: tuple[Program, Indices]) -> tuple[Indices, Solution]:
        return job[1], _run_chunk(job[0], batch, job[1])

    def allocate(part: np.ndarray) -> np.ndarray:
        return np.empty((count, *part.shape[1:]), part.dtype)

    fits: PyTree = None
    with (
        progress_bar(count, progress) as advance,
        threads(min(workers, len(jobs))) as thread_map,
    ):
        for indices, some in thread_map(work, jobs):
            fits = fits or jax.tree.map(allocate, some)
            for whole, part in zip(*map(jax.tree.leaves, (fits, some)), strict=True):
                whole[indices] = part
            advance(len(indices))
    fits = fits if call.numpy else jax.device_put(fits, home)
    return _routed(fits, [program for program, _ in groups])


def run_traced(plan: Plan, batch: Batch, call: Call, placement: Placement) -> Solution:
    """Fit series inside a JAX transformation."""
    tasks = batch.stack(call)
    return _fit_traced(_whole(plan, placement, tasks), tasks)


def _run_in_place(
    plan: Plan, batch: Batch, call: Call, placement: Placement
) -> Solution:
    """Fit an array on its devices. Its values stay there, unless a fit needs care."""
    if plan.method.gap_limit is None:
        gaps = int(jax.device_get(_most_gaps(batch.ys)))
        if not gaps or "max_gaps" in plan.method.algorithm.options:
            plan = plan.for_gaps(gaps)
    tasks = placement.put(batch.stack(call))
    static = _whole(plan, placement, tasks)
    n = tasks.y.shape[1]
    if placement.mesh is None:
        fits = compile_program(_fit_all, static, tasks, tuning=_tuning(plan, n))(tasks)
    else:
        with jax.set_mesh(placement.mesh):
            fits = _fit_traced(static, tasks)
    return dataclasses.replace(fits, routes=plan.routes(placement.hardware or "cpu", n))


def _routed(fits: Solution, programs: list[Program]) -> Solution:
    """The fits with the routes of the programs that made them."""
    routes = (x.plan.routes(x.placement.hardware or "cpu", x.n) for x in programs)
    return dataclasses.replace(fits, routes=tuple(sorted({*itertools.chain(*routes)})))


def _whole(plan: Plan, placement: Placement, tasks: Task) -> tuple:
    """What one program for all these tasks is compiled for."""
    (count, n), dtype = tasks.y.shape[:2], tasks.y.dtype
    check_fit(plan.layout.size, n, plan.method, plan.stderr, dtype)
    return plan, placement, chunk_shape(plan, placement, n, dtype, count)


def _programs(
    plan: Plan,
    placement: Placement,
    batch: Batch,
    indices: Indices,
    n: int,
    dtype: np.dtype,
) -> Iterator[tuple[Program, Indices]]:
    """The programs for series of one padded length, each with its own series."""

    def one(x: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            x.shape[1:], dtype if x.dtype.kind == "f" else x.dtype
        )

    groups, extras = (
        [(plan, indices)],
        jax.tree.map(one, (batch.start, batch.restriction)),
    )
    if placement.hardware != "cpu" or _depends_on_gaps(plan, n, dtype):
        plans = _split(batch.gaps(indices, n), plan.for_gaps)
        groups = [(narrowed, indices[i]) for narrowed, i in plans]
    for plan, indices in groups:
        check_fit(plan.layout.size, n, plan.method, plan.stderr, dtype)
        shape = chunk_shape(plan, placement, n, dtype, batch.typical or len(indices))
        # Lanes take as long as the longest of their series.
        order = np.argsort(batch.lengths[indices], kind="stable")
        yield Program(plan, placement, n, *shape, dtype, extras), indices[order]


def _split(values: Indices, key: Callable[[int], Key]) -> list[tuple[Key, Indices]]:
    """Each key that the values have, with the positions of those that have it."""
    if values.min() == values.max():
        return [(key(int(values[0])), np.arange(len(values)))]
    groups: dict[Key, list[int]] = {}
    for value in np.unique(values).tolist():
        groups.setdefault(key(value), []).append(value)
    return [(k, np.flatnonzero(np.isin(values, same))) for k, same in groups.items()]


def _cut(
    program: Program, indices: Indices, workers: int
) -> list[tuple[Program, Indices]]:
    """A program's series in chunks."""
    each, devices = program.capacity, program.placement.size
    if program.placement.hardware != "accelerator":
        size, width = program.plan.layout.size, Shape(each, program.lanes).width
        work = program.n * size.k * (size.states**2 + size.coefficients) // width
        # Several chunks for each thread, so that all finish together.
        even = -(-len(indices) // (devices * 4 * workers)) if workers > 1 else each
        least = _LEAST_ROUNDS * width if program.lanes else 1
        each = min(max(min(_LOOP_WORK // work, even), least), each)
    step = each * devices
    return [(program, indices[i : i + step]) for i in range(0, len(indices), step)]


def _depends_on_gaps(plan: Plan, n: int, dtype: np.dtype) -> bool:
    """Whether series with gaps are worth a program of their own."""
    method = plan.method
    return method.gap_limit is None and (
        plan.gaps_cost
        or "max_gaps" in method.algorithm.options
        or fit_bytes(plan.layout.size, n, method, plan.stderr, dtype) > _LARGE_BYTES
    )


def _tuning(plan: Plan, n: int, lanes: Lanes | None = None) -> Tuning:
    if lanes and lanes.hardware == "cpu lanes":
        return "lanes"
    size, default = plan.layout.size, plan.method.name == plan.optimizer == "auto"
    small = default and n * size.coefficients * size.states <= _SMALL_WORK
    return "small" if small else "plain"


def _workers(placement: Placement, programs: list[Program]) -> int:
    """How many chunks run at once."""
    if not placement.on_cpu:
        return 2  # The host prepares one while the devices run the other.
    shapes = ((p, Shape(p.capacity, p.lanes)) for p in programs)
    largest = max(planned_bytes(p.plan, p.n, p.dtype, shape) for p, shape in shapes)
    return max(int(min(cores(), capacity() / largest)) // placement.size, 1)


def _run_chunk(
    program: Program, batch: Batch, indices: Indices, single: bool = False
) -> Solution:
    """The fits of these series in NumPy arrays, without a leading axis if `single`."""
    placement, mesh = program.placement, program.placement.mesh
    # A mesh that the caller has set may have other axes, or other processes' devices.
    with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
        shapes, fit, *rest = _compile(program, Settings.current())
        if placement.hardware == "accelerator":
            tasks, used, room, slots = send(batch, indices, shapes, placement)
        else:
            used, slots = placement.deal(len(indices), program.capacity, program.lanes)
            tasks = batch.gather(np.resize(indices, len(slots)), slots, shapes)
            room, slots = None, slots[: len(indices)]
        packed, estimates = fit(tasks, used)
        cov = rest[0]((tasks._replace(start=None), *estimates), used) if rest else None
        if room is not None:
            packed, cov = first_results(placement, room, (packed, cov))
    wanted = 0 if single else slots
    fits = packed.unpack(wanted)
    if cov is None:
        return fits
    cov = fetch(cov).take(wanted, 0)
    return dataclasses.replace(fits, coef_cov=cov, stderr_kind=program.plan.stderr)


@functools.lru_cache(maxsize=32)
def _compile(program: Program, _settings: Settings) -> tuple:
    """The shapes of a chunk, the program of its fits, and any of their errors."""
    plan, placement, n, capacity, lanes, dtype, extras = program

    def slots(*shape: int, dtype: DTypeLike = dtype) -> PyTree:
        # Left to itself, XLA may want an empty or unused input whole on every device,
        # and then refuse a chunk that arrives split.
        shape = capacity * placement.size, *shape
        return jax.ShapeDtypeStruct(shape, dtype, sharding=placement.split)

    coef, integer = slots(len(plan.layout.names)), slots(dtype=np.int32)
    y, exog = slots(n, *plan.layout.row), slots(n, plan.layout.regressors)
    start, restriction = jax.tree.map(lambda x: slots(*x.shape, dtype=x.dtype), extras)
    shapes = Task(y, exog, integer, start, integer, restriction)
    # Standard errors are a program of their own, which compiles beside the fit's and
    # serves every optimiser.
    parts: list = [(_fit_chunk, dataclasses.replace(plan, stderr=None), lanes, shapes)]
    if plan.stderr is not None:
        inputs = shapes._replace(start=None), coef, integer
        common = dataclasses.replace(plan, optimizer="auto", starts=None)
        # A Hessian's directions already fill a CPU's vectors.
        own = lanes if placement.hardware == "accelerator" else None
        parts.append((_errors_chunk, common, own, inputs))

    def build(part: tuple) -> Callable:
        function, plan, lanes, inputs = part
        static, tuning = (plan, placement, lanes), _tuning(plan, n, lanes)
        return compile_program(function, static, inputs, np.int32(0), tuning=tuning)

    with threads(min(len(parts), cores())) as thread_map:
        return shapes, *thread_map(build, parts)


def _fit_chunk(static: _Static, tasks: Task, used: Array) -> tuple:
    plan, placement, lanes = static

    def share(tasks: Task, used: Array) -> tuple[Packed, tuple[AnyArray, AnyArray]]:
        fits = solve_many(plan, tasks, lanes, used)
        return jax.vmap(Packed.of)(fits), (fits.coef, fits.status)

    return placement.run(share, tasks, used)


def _errors_chunk(static: _Static, inputs: tuple, used: Array) -> Array:
    plan, placement, lanes = static

    def share(inputs: tuple, used: Array) -> Array:
        return map_lanes(lambda one: errors(plan, *one), inputs, lanes, used)

    return placement.run(share, inputs, used)


def _fit_all(static: tuple[Plan, Placement, Shape], tasks: Task) -> Solution:
    plan, placement, shape = static
    slots, lanes = shape
    # Only a pool keeps anything for the series that wait.
    chunks = -(-len(tasks.y) // (placement.size * slots)) if lanes else 1

    def fit(tasks: Task, plan: Plan) -> Solution:
        fits = solve_many(plan, tasks, lanes)
        inputs = tasks, fits.coef, fits.status
        cov = map_lanes(lambda one: errors(plan, *one), inputs, lanes)
        return dataclasses.replace(fits, coef_cov=cov)

    def chunk(tasks: Task) -> Solution:
        return sharpened(functools.partial(fit, tasks), plan)

    share = functools.partial(map_blocks, chunk, blocks=chunks)
    return placement.run_all(share, tasks, chunks * shape.width)


_fit_traced = jax.jit(_fit_all, static_argnums=0)


@jax.jit
def _most_gaps(ys: Array) -> Array:
    return count_gaps(~jnp.isnan(ys).reshape(*ys.shape[:2], -1)).max()
