"""Small jobs, through a few programs that many models share.

A program for one model and length fits several times as fast, but takes as long to
compile as thousands of fits do to run. So in a small job a model is padded into a large
one, if it offers that, and its rows to one length. The choice depends on the arguments
of the call alone.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.precision import Call
from .._core.status import Status
from ..filters.forecast import advance_on_host
from ..filters.series import count_gaps, span
from ..fitting import closed_form
from ..fitting.embedding import extract
from ..fitting.plan import Plan
from ..fitting.screening import data_status, usable_values
from ..fitting.solution import Solution
from ..fitting.solve import Task, errors, solve_without_errors
from ..likelihood.registry import Method
from ..likelihood.routes import MOMENT_ROWS
from ..models.base import layout_of
from ..models.layout import Layout
from ..models.padding import Padding
from .batch import run_one
from .chunks import Batch, Packed
from .compilation import compile_program
from .waiting import fetch
from .workers import cores, threads

# The lengths that series are padded to. A longer one has a program of its own.
LENGTHS = 1024, 4096
# From this many fits, or this many of a vector or state-space model, a job has its own
# program. That is less than a compilation is worth once, since it is kept on disk.
_MANY, _MANY_LARGE = 128, 16

# The plans and lengths whose programs have been asked for.
_compiled: set[tuple[Plan, int]] = set()


class Job(NamedTuple):
    """One concrete series, and how to fit it."""

    plan: Plan
    y: np.ndarray
    exog: np.ndarray
    start: np.ndarray | None
    max_steps: int


def is_small(plan: Plan, fits: int, rows: int) -> bool:
    """Whether this many fits of at most these rows go through shared programs."""
    layout = plan.layout
    if closed_form.may_apply(plan):
        return fits < _MANY
    return (
        fits < (_MANY_LARGE if layout.row or layout.size.structure.system else _MANY)
        and rows <= LENGTHS[-1]
        and plan.optimizer == "auto"
        and plan.method == Method()
        and _padding(layout, plan.starts, True) is not None
    )


def fit_one(job: Job, call: Call) -> Solution:
    """The fit in NumPy arrays, by a shared program if there is one for it."""
    plan, y, exog, start, max_steps = job
    seen = ~np.isnan(y).reshape(len(y), plan.layout.k)
    complete, padding = bool(seen.all()) or not count_gaps(seen), None
    plain = complete and start is None and max_steps and call.dtype == np.float64
    if plain and closed_form.may_apply(plan):
        if fit := closed_form.solve(plan, y.astype(float), exog.astype(float)):
            return fit
    elif is_small(plan, 1, len(y)):
        padding = _padding(plan.layout, plan.starts, complete)
    if padding is None:
        batch = Batch(y[None], exog[None], start, max_steps)
        batch = batch if start is None else batch._replace(start=start[None])
        fit = run_one(_for_cells(plan, seen), batch, call._replace(numpy=True))
        taken = [x for x in fit.routes if x.gaps != complete] or fit.routes
        return dataclasses.replace(fit, layout=plan.layout, routes=tuple(taken))

    # What overflows float32 becomes infinite, and gets its status.
    with np.errstate(all="ignore"):
        y, exog = (np.asarray(x, call.dtype) for x in (y, exog))
        status, end = Status.CONVERGED, len(y)
        if padding.differences or padding.restriction.differences is not None:
            # Differences may not show what is wrong with the levels.
            status = data_status(plan.layout, y, exog, plan.layout.free, None)[()]
        if padding.differences and not status:
            # The state's levels are known only as far as the last value.
            end = int(span(seen))
        data = y[:end] * np.nan if status else y[:end], exog[:end]
        large = Plan(padding.large, Method(), stderr=plan.stderr, padded=True)
        fit = _run(large.for_gaps(int(not complete)), _task(padding, job, *data))
        fit = extract(padding, fit, *data)
    if status:
        nobs = np.int32(max(int(usable_values(plan.layout, y)), 0))
        return dataclasses.replace(fit, status=status, nobs=nobs)
    if end == len(y):
        return fit
    params, state, gaps = jax.tree.map(
        lambda x: np.asarray(x)[None], (fit.params, fit.state, y[end:])
    )
    gaps, rows = gaps.reshape(1, -1, plan.layout.k), np.array([len(y) - end])
    state = jax.tree.map(lambda x: x[0], advance_on_host(params, state, gaps, rows)[1])
    return dataclasses.replace(fit, state=state, rows=np.int32(len(y)))


def fit_each(
    jobs: Sequence[Job], call: Call, advance: Callable[[int], object] = lambda _: None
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


@functools.lru_cache(maxsize=4096)
def _padding(layout: Layout, starts: int | None, complete: bool) -> Padding | None:
    return layout.model.padding(layout, starts, complete)


def _for_cells(plan: Plan, seen: np.ndarray) -> Plan:
    own, model = plan.layout, plan.layout.model.for_cells(seen)
    if model is own.model:
        return plan
    layout = layout_of(model, own.row, own.regressors, own.prior)
    return dataclasses.replace(plan, layout=layout)


def _task(padding: Padding, job: Job, y: np.ndarray, exog: np.ndarray) -> Task:
    """The job as the large model's program takes it."""
    lengths = (MOMENT_ROWS,) if padding.large.size.structure.moments else LENGTHS
    length, dtype = next(n for n in lengths if n >= len(y)), y.dtype
    y, exog, sizes = padding.data(y, exog)
    restriction = jax.tree.map(
        lambda x: np.asarray(x, dtype) if x.dtype.kind == "f" else x,
        padding.restriction._replace(sizes=sizes),
    )
    # A start of NaN is none, so that fits and selections share one program. Converting
    # one costs a vector model much compiling, which a plain fit is spared.
    plain = job.plan.layout.row and not job.plan.starts
    start = None if plain else restriction.fixed_values * np.nan
    if job.start is not None:
        start = np.where(np.isnan(job.start), np.inf, job.start).astype(dtype)
        # The caller's start takes the place of the last of a given number.
        count = np.array(restriction.count - (job.plan.starts is not None))
        start, restriction = padding.embed(start), restriction._replace(count=count)
    rows, max_steps = np.array(len(y), np.int32), np.array(job.max_steps, np.int32)
    data = with_rows(y, length), with_rows(exog, length, 0)
    return Task(*data, rows, start, max_steps, restriction)


def _run(plan: Plan, task: Task) -> Solution:
    """The large model's fit. Its errors are a second program."""
    bare, n = task._replace(start=None), len(task.y)
    parts: list[tuple] = [(_fit, dataclasses.replace(plan, stderr=None), task)]
    if plan.stderr is not None and task.restriction is not None:
        parts.append((errors, plan, bare, task.restriction.fixed_values, task.rows))

    def build(part: tuple) -> Callable:
        return compile_program(*part, tuning="plain" if plan.layout.row else "small")

    # The two compile side by side; once they have, a thread would only cost time.
    with threads(
        1 if (plan, n) in _compiled else min(len(parts), cores())
    ) as thread_map:
        search, *rest = thread_map(build, parts)
    _compiled.add((plan, n))
    fit = search(task).unpack(0)
    cov = fetch(rest[0](bare, fit.coef, fit.status)) if rest else None
    extras = {
        "coef_cov": cov,
        "stderr_kind": plan.stderr,
        "routes": plan.routes("cpu", n),
    }
    return dataclasses.replace(fit, **extras)


def _fit(plan: Plan, task: Task) -> PyTree:
    packed = Packed.of(solve_without_errors(plan, task))
    return jax.tree.map(lambda x: x[None], packed)
