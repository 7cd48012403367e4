"""Small jobs, through a few general programs that are compiled once.

A program for one model and length fits several times as fast, but takes as long to
compile as thousands of fits do to run. So a small job of an ordinary model runs as a
member of a large layout, on rows padded to one length. The choice depends on the
arguments of the call alone.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._core.precision import Call
from .._core.status import Status
from ..filters.forecast import skip_rows
from ..filters.series import count_gaps
from ..fitting.solution import Solution
from ..fitting.solve import Plan, Task, errors, solve_without_errors
from ..inference.embedded import Inputs, information, observed_cov
from ..likelihood.registry import Method
from ..models.arma import given_start
from ..models.arma.embedding import Embedding, embed
from ..models.arma.member import GeneralLayout
from .batch import run_one
from .chunks import Batch, Packed
from .compilation import compile_program
from .workers import cores, threads

# The lengths that series are padded to. A longer one has a program of its own.
LENGTHS = 1024, 4096
# From this many fits, or this many of several variables, a job has its own program.
# That is less than a compilation is worth once, since the program is kept on disk.
_MANY, _MANY_VECTORS = 128, 16


class Job(NamedTuple):
    """One concrete series, and how to fit it."""

    plan: Plan
    y: np.ndarray
    exog: np.ndarray
    start: np.ndarray | None
    max_steps: int


class _Route(NamedTuple):
    """What a general program is compiled for."""

    plan: Plan
    kind: Any
    length: int
    dtype: np.dtype


def is_small(plan: Plan, fits: int, rows: int) -> bool:
    """Whether this many fits of at most these rows go through general programs."""
    return (
        fits < (_MANY_VECTORS if plan.layout.row else _MANY)
        and rows <= LENGTHS[-1]
        and plan.optimizer == "auto"
        and plan.method == Method()
        and embed(plan.layout, plan.starts, True) is not None
    )


def fit_one(job: Job, call: Call) -> Solution:
    """The fit in NumPy arrays, by a general program if there is one for it."""
    plan, y, exog, start, max_steps = job
    if is_small(plan, 1, len(y)):
        # What overflows float32 becomes infinite, and gets its status.
        with np.errstate(all="ignore"):
            y, exog = (np.asarray(x, call.dtype) for x in (y, exog))
            if (fit := _fit_embedded(job._replace(y=y, exog=exog))) is not None:
                return fit
    start = None if start is None else start[None]
    batch = Batch(job.y[None], job.exog[None], start, max_steps)
    return run_one(plan, batch, call._replace(numpy=True))


def fit_each(
    jobs: Sequence[Job], call: Call, advance: Callable[[int], Any] = lambda _: None
) -> list[Solution]:
    """`fit_one` for each job, on every core. `advance` counts those that are done."""
    fits = []
    with threads(min(cores(), len(jobs))) as thread_map:
        for fit in thread_map(functools.partial(fit_one, call=call), jobs):
            fits.append(fit)
            advance(1)
    return fits


def with_rows(x: np.ndarray, rows: int, fill: float = np.nan) -> np.ndarray:
    """x followed by missing rows, up to this many in all."""
    padded = np.full((rows, *x.shape[1:]), fill, x.dtype)
    padded[: len(x)] = x
    return padded


def _fit_embedded(job: Job) -> Solution | None:
    plan, y, exog, *_ = job
    seen = ~np.isnan(y).reshape(len(y), plan.layout.k)
    complete = bool(seen.all()) or not count_gaps(seen)
    embedding = embed(plan.layout, plan.starts, complete)
    if embedding is None:
        return None
    if not embedding.differences:
        return _fit_member(embedding, job, complete)
    if flaw := _hidden_flaw(job, seen.any(1)):
        fit = _fit_member(embedding, job._replace(y=y * np.nan), complete)
        nobs = max(seen.sum() - sum(embedding.differences) * plan.layout.k, 0)
        return dataclasses.replace(fit, status=np.int32(flaw), nobs=np.int32(nobs))

    # The state's levels are known only as far as the last value.
    end = len(y) - int(seen[::-1, 0].argmax())
    fit = _fit_member(embedding, job._replace(y=y[:end], exog=exog[:end]), complete)
    if fit.status < Status.DEGENERATE and not embedding.is_faithful(fit, y, exog):
        return None
    if end == len(y):
        return fit
    state = skip_rows(fit.params, fit.state, len(y) - end)
    return dataclasses.replace(fit, state=state, rows=np.int32(len(y)))


def _hidden_flaw(job: Job, rows: np.ndarray) -> Status:
    """What is wrong with the levels, which their differences might not show."""
    flaws = {
        Status.EMPTY: not rows.any(),
        Status.NON_FINITE: not np.isfinite(np.sum(job.y[rows] ** 2)),
        Status.TOO_SHORT: rows.sum() <= sum(job.plan.layout.differences),
        Status.BAD_REGRESSOR: not np.isfinite(job.exog[rows]).all(),
    }
    return next((flaw for flaw, found in flaws.items() if found), Status.CONVERGED)


def _fit_member(embedding: Embedding, job: Job, complete: bool) -> Solution:
    plan, y, exog, *_ = job
    length = next(n for n in LENGTHS if n >= len(y))
    method = Method(max_gaps=0) if complete else Method("kalman").narrowed(1)
    general = Plan(embedding.large, method, "auto", None, plan.stderr)
    route = _Route(general, embedding.kind, length, y.dtype)
    fit = _run(route, _task(embedding, job, length))
    fit = dataclasses.replace(fit, method=plan.method, stderr_kind=plan.stderr)
    return embedding.extract(fit, y, exog)


def _task(embedding: Embedding, job: Job, length: int) -> Task:
    y, exog, rows = embedding.data(job.y, job.exog, length)
    member, large, starts = embedding.member, embedding.large, job.plan.starts
    pinned, table = (np.asarray(x, y.dtype) for x in (member.pinned, member.starts))
    member = member._replace(pinned=pinned, starts=table)
    rows, max_steps = np.array(rows, np.int32), np.array(job.max_steps, np.int32)
    fields: Any = y, exog, rows, None, max_steps, member
    task = Task(*fields)
    on_host = _is_plain(large, embedding.kind) and bool(large.free.all())
    if job.start is None:
        # A selection gives a start to only some fits. NaN is none, in the same program.
        return task._replace(start=None if on_host or not starts else pinned * np.nan)

    start = np.where(np.isnan(job.start), np.inf, job.start).astype(y.dtype)
    start = np.where(member.free, embedding.enlarge(start), pinned)
    # The caller's start takes the place of the last of a given number.
    count = np.array(member.count - (starts is not None))
    if not on_host:
        return task._replace(start=start, member=member._replace(count=count))
    first = given_start.coordinates(large, np.asarray(member.free), start, y, exog)
    table, count = np.vstack([first, table[:-1]]), np.array(count + 1)
    member = member._replace(starts=table, count=count, stop_early=np.array(False))
    return task._replace(member=member)


def _is_plain(layout: Any, kind: Any) -> bool:
    """Whether a fit is of the commonest kind, of which the most is left to NumPy."""
    return kind is GeneralLayout and layout.prior is None


def _run(route: _Route, task: Task) -> Solution:
    """The larger layout's fit. Its errors are a second program."""
    plan, bare, member = route.plan, task._replace(start=None), task.member
    y, exog = np.asarray(task.y), np.asarray(task.exog)
    parts: list = [(_fit, (dataclasses.replace(plan, stderr=None), route.kind), task)]
    if lean := _is_plain(plan.layout, route.kind) and plan.stderr == "observed":
        parts.append((information, plan.layout, Inputs.blank(member, exog)))
    elif plan.stderr is not None:
        parts.append((_errors, (plan, route.kind), bare, member.pinned, task.rows))

    def build(part: tuple) -> Callable:
        return compile_program(*part, small=not plan.layout.row)

    # The two compile side by side; once they have, a thread would only cost time.
    workers = 1 if route in _compiled else min(len(parts), cores())
    with threads(workers) as thread_map:
        search, *rest = thread_map(build, parts)
    _compiled.add(route)
    fit = search(task).unpack(0)
    if not rest:
        return fit
    estimate = fit.coef, fit.status
    if lean:
        layout: Any = plan.layout
        cov = observed_cov(rest[0], layout, member, *estimate, y, exog)
    else:
        cov = np.asarray(rest[0](bare, *estimate))
    return dataclasses.replace(fit, coef_cov=cov)


_compiled: set[_Route] = set()


def _fit(static: tuple[Plan, Any], task: Task) -> Packed:
    fit = solve_without_errors(_traced(*static, task), task)
    packed = Packed.of(dataclasses.replace(fit, layout=None))
    return jax.tree.map(lambda x: x[None], packed)


def _errors(static: tuple[Plan, Any], task: Task, coef: Array, status: Array) -> Any:
    return errors(_traced(*static, task), task, coef, status)


def _traced(plan: Plan, kind: Any, task: Task) -> Plan:
    return dataclasses.replace(plan, layout=kind.of(plan.layout, task.member))
