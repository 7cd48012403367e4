"""Fits as pure functions of the data. Trouble is a status.

A fit has two halves. The search finds the coefficients, and has no derivative. The
report attaches one by the implicit function theorem, and runs the filter. One series
and many differ only in how their searches are scheduled.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import matvec
from .._core.maps import map_lanes
from .._core.status import Status, first_status
from ..filters.forecast import run_filter
from ..filters.series import count_gaps
from ..inference.stderr import coefficient_cov, invert_information
from ..likelihood.registry import Method
from ..models.layout import Layout
from ..models.problem import ModelProblem
from ..optimize.machine import select
from ..optimize.pool import Usage, run_pool
from ..optimize.problem import Run
from ..optimize.search import Search
from .optimizers import AHRABI, Sample, ahrabi_problem, default_max_steps, make_descent
from .solution import Solution

# A Newton step of this many standard errors is no longer convergence error: the
# coefficient presses against a constraint.
_BINDING = 0.1


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about a fit that is static, and so keys its compilation."""

    layout: Layout
    method: Method
    optimizer: Any
    starts: int | None
    stderr: str | None


class Task(NamedTuple):
    """Everything about a fit that varies from series to series."""

    y: Float[Array, " n *k"]
    exog: Float[Array, "n m"]
    rows: Int[Array, ""]  # how many the caller gave; the rest are padding
    start: Float[Array, " h"] | None
    max_steps: Int[Array, ""]
    member: Any = None  # a smaller model within the plan's, such as a `Member`


class Estimate(NamedTuple):
    """What a search found."""

    coef: Float[Array, " h"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def solve(plan: Plan, task: Task) -> Solution:
    """The whole fit, differentiable in the data."""
    fit = solve_without_errors(plan, task)
    return dataclasses.replace(fit, coef_cov=errors(plan, task, fit.coef, fit.status))


def solve_without_errors(plan: Plan, task: Task) -> Solution:
    """The fit without its standard errors."""

    def fit(plan: Plan, task: Task) -> Solution:
        search, conclude = pose(plan, lax.stop_gradient(task))
        return _report(plan, task, conclude(search.run()))

    if plan.method.gap_limit is None and plan.layout.gaps_cost:
        # Gaps under differencing take a much larger filter; spare the others it.
        complete, gaps = (
            functools.partial(fit, x) for x in _by_gaps(plan, task.y.size)
        )
        return lax.cond(_gaps(task.y) > 0, gaps, complete, task)
    return fit(plan, task)


def solve_many(
    plan: Plan, tasks: Task, lanes: int | None, used: Array | None = None
) -> Solution:
    """`solve_without_errors` along the leading axis of the tasks.

    Args:
        plan: What the fits share.
        tasks: The series, whose number is a multiple of `lanes`.
        lanes: The width of the pool that searches them, or None for a plain loop.
        used: How many tasks are real, if not all. It may be traced, and then the fits
            have no reverse derivative.
    """
    if lanes is None:
        return map_lanes(
            functools.partial(solve_without_errors, plan), tasks, None, used
        )

    def fit(plan: Plan, wanted: Array | None = None) -> Solution:
        estimates, _ = estimate_many(plan, tasks, lanes, used, wanted)
        return map_lanes(lambda x: _report(plan, *x), (tasks, estimates), lanes, used)

    alike = plan.method.name != "auto" and not plan.layout.gaps_cost
    if plan.method.gap_limit is not None or alike:
        return fit(plan)
    # A lane cannot branch, so series with gaps and without queue for separate pools.
    gaps = jax.vmap(_gaps)(tasks.y) > 0
    complete, with_gaps = _by_gaps(plan, tasks.y[0].size)
    fits = fit(complete, ~gaps)
    return lax.cond(
        gaps.any(),
        lambda: jax.vmap(select)(gaps, fit(with_gaps, gaps), fits),
        lambda: fits,
    )


def estimate_many(
    plan: Plan,
    tasks: Task,
    lanes: int,
    used: Array | None = None,
    wanted: Bool[Array, " count"] | None = None,
) -> tuple[Estimate, Usage]:
    """The searches alone, in a pool; `run_pool` describes the arguments."""
    build = functools.partial(pose, plan)
    return run_pool(build, lax.stop_gradient(tasks), lanes, used, wanted)


def errors(plan: Plan, task: Task, coef: Array, status: Array) -> Array | None:
    """The covariance of the coefficients, if the plan asks for it."""
    if plan.stderr is None:
        return None
    task, active = (
        _aligned(plan, task),
        None if task.member is None else task.member.free,
    )
    cov = coefficient_cov(
        plan.stderr, plan.layout, plan.method, coef, *_finite(task), active=active
    )
    # An edge that no root explains is one of cancelling matrices: nothing is known.
    unidentified = (status == Status.BOUNDARY) & ~plan.layout.on_boundary(coef).any()
    return jnp.where((status < Status.DEGENERATE) & ~unidentified, cov, jnp.nan)


def make_problem(plan: Plan, sample: Sample, member: Any = None) -> ModelProblem:
    """The minimisation that fits this sample."""
    if plan.optimizer in AHRABI:
        return ahrabi_problem(plan.layout, sample, plan.method)
    family = plan.layout.model if member is None else member
    problem = family.problem(plan.layout, *sample, plan.method)
    return problem.overparameterized() if plan.optimizer == "auto" else problem


def usable_values(layout: Layout, y: Any) -> Any:
    """The observed cells, less those that differencing or a presample uses up."""
    y = layout.aligned(y, y)[0]
    return (y == y).sum() - (sum(layout.unit_roots) + layout.model.presample) * layout.k


def _by_gaps(plan: Plan, cells: int) -> list[Plan]:
    """The plan for complete series, and that for any others."""
    methods = map(plan.method.narrowed, (0, cells))
    return [dataclasses.replace(plan, method=method) for method in methods]


def _report(plan: Plan, task: Task, estimate: Estimate) -> Solution:
    rows, task = task.rows, _aligned(plan, task)
    (coef, status, steps), layout, sample = estimate, plan.layout, _finite(task)
    coef = _at_peak(plan, sample, coef, status, jnp.asarray(_free(plan, task)))
    sample = _held_unless(status < Status.DEGENERATE, sample)
    residual = sample.y - layout.regression(coef, sample.exog)
    process = layout.process(coef)
    gaps = plan.method.gap_limit != 0
    loglik, count, state = run_filter(process, residual, task.rows, gaps)
    state = layout.with_inputs(state, coef, sample.exog, task.rows)
    lost = (status < Status.DEGENERATE) & ~jnp.isfinite(loglik)
    status = jnp.where(lost, jnp.int32(Status.DEGENERATE), status)
    unusable = status > Status.DEGENERATE
    process, coef, state = jax.tree.map(
        lambda x: jnp.where(unusable, jnp.nan, x), (process, coef, state)
    )
    usable = jnp.maximum(usable_values(layout, task.y), 0).astype(jnp.int32)
    return Solution(
        params=process,
        coef=coef,
        coef_cov=None,
        loglik=jnp.where(status < Status.DEGENERATE, loglik, jnp.nan),
        nobs=jnp.where(unusable, usable, count.astype(jnp.int32)),
        steps=steps,
        status=status,
        state=state,
        rows=rows,
        layout=layout,
        method=Method(plan.method.name, presample=plan.method.presample),
        stderr_kind=plan.stderr,
    )


def pose(plan: Plan, task: Task) -> tuple[Search, Callable[[Run], Estimate]]:
    """The search for one series, and what to make of its best run."""
    task = _aligned(plan, task)
    sample = _finite(task)
    problem = make_problem(plan, sample, task.member)
    flaw = _screen(plan, task, problem)
    starts = problem.starts(plan.starts)
    if task.start is not None:
        starts = jnp.concatenate([problem.coordinates(task.start)[None], starts])
    count, stop_early = None, plan.starts is None and task.start is None
    if task.member is not None:
        count, stop_early = task.member.count, task.member.stop_early
        if task.start is not None:
            # A start of NaN is none, so that one program serves with and without.
            absent = jnp.isnan(task.start).all()
            starts = jnp.where(absent, jnp.roll(starts, -1, 0), starts)
            count, stop_early = jnp.where(absent, count, count + 1), stop_early & absent
        stop_early = plan.starts is None and stop_early
    starts = starts[: plan.starts]
    search = Search(
        problem,
        starts,
        max_steps=jnp.where(flaw == Status.CONVERGED, task.max_steps, 0),
        descent=make_descent(plan.optimizer, problem, sample, plan.method),
        stop_early=stop_early,
        count=None if count is None else jnp.minimum(count, len(starts)),
    )
    return search, functools.partial(_conclude, plan, problem, flaw)


def _conclude(plan: Plan, problem: ModelProblem, flaw: Array, best: Run) -> Estimate:
    point, steps, status = best
    exact = flaw == Status.DEGENERATE
    # An exact fit keeps its regression, with white noise of negligible variance.
    negligible = jnp.finfo(point.u.dtype).eps ** 2
    u, scale = jnp.where(exact, 0, point.u), jnp.where(exact, negligible, point.scale)
    coef = problem.coefficients(u, scale)
    if plan.layout.k > 1:
        # That would be no model of any variables that are not fitted exactly.
        coef = jnp.where(exact & ~problem.regression.exact.all(), jnp.nan, coef)
    boundary = plan.layout.on_boundary(coef).any()
    converged = status <= Status.BOUNDARY
    if (
        plan.optimizer == "auto"
        and plan.method.algorithm.exact
        and not problem.constrained
    ):
        # Where roots crowd on the circle, rounding ends the climb and its repeat, or
        # they slide along it for as many steps as they are given.
        slid = (status == Status.STEP_LIMIT) & (steps >= default_max_steps("auto"))
        near = plan.layout.nears_boundary(coef) if plan.layout.k > 1 else boundary
        held = near & ((status == Status.STALLED) | slid)
        converged, boundary = converged | held, boundary | held
    status = first_status(
        (flaw != Status.CONVERGED, flaw),
        (status == Status.INVALID_START, status),
        (problem.is_degenerate(point, converged), Status.DEGENERATE),
        (converged & boundary, Status.BOUNDARY),
        otherwise=status,
    )
    return Estimate(coef, status, steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_peak(
    plan: Plan, sample: Sample, coef: Array, status: Array, free: Array
) -> Float[Array, " h"]:
    """The estimate, as a function of the sample that it was found for."""
    return coef


@_at_peak.defjvp
def _at_peak_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple:
    """The implicit function theorem: the score stays zero as the data move.

    That holds at an MA unit root too, where the likelihood is level. Coefficients
    that press against a constraint, or that the data do not identify, are held still,
    and so is the whole of a fit that did not converge.
    """
    layout, (sample, _, status, free) = plan.layout, primals
    coef, converged = _at_peak(plan, *primals), status <= Status.BOUNDARY

    def score(coef: Array, sample: Sample) -> Array:
        return jax.grad(layout.log_posterior)(coef, *sample, plan.method)

    gradient, curvature = jax.linearize(lambda coef: score(coef, sample), coef)
    information = -jax.vmap(curvature)(jnp.eye(len(coef), dtype=coef.dtype))
    binding = gradient**2 > _BINDING**2 * jnp.abs(jnp.diagonal(information))
    binding = layout.on_boundary(coef) & jnp.any(binding & free)
    inverse, _ = invert_information(information, free & ~binding & converged)
    _, push = jax.jvp(
        lambda x: score(coef, _held_unless(converged, x)), (sample,), tangents[:1]
    )
    return coef, matvec(inverse, jnp.where(converged, push, 0))


def _screen(plan: Plan, task: Task, problem: ModelProblem) -> Array:
    """What is wrong with the data, or CONVERGED if nothing is."""
    layout, regression, limit = plan.layout, problem.regression, plan.method.gap_limit
    seen = ~jnp.isnan(task.y).reshape(len(task.y), layout.k)
    needed = jnp.maximum(_free(plan, task).sum(), 1)
    return first_status(
        (~seen.any(), Status.EMPTY),
        (~jnp.isfinite(jnp.nansum(task.y**2)), Status.NON_FINITE),
        (usable_values(layout, task.y) < needed, Status.TOO_SHORT),
        (limit is not None and _gaps(task.y) > limit, Status.GAPS),
        (jnp.any(seen.any(1) & ~jnp.isfinite(task.exog).all(1)), Status.BAD_REGRESSOR),
        (~seen.any(0).all(), Status.EMPTY),
        (regression.collinear.any(), Status.COLLINEAR),
        (problem.is_exact, Status.DEGENERATE),
        otherwise=Status.CONVERGED,
    )


def _free(plan: Plan, task: Task) -> Any:
    """Which coefficients are estimated."""
    return plan.layout.free if task.member is None else task.member.free


def _aligned(plan: Plan, task: Task) -> Task:
    """The task from the row where the model's process begins."""
    y, exog, first = plan.layout.aligned(task.y, task.exog)
    return task._replace(y=y, exog=exog, rows=task.rows - first)


def _finite(task: Task) -> Sample:
    """The data without the values that would spread NaN; `_screen` reports those."""
    y = jnp.where(jnp.isinf(task.y), jnp.nan, task.y)
    return Sample(y, jnp.where(jnp.isfinite(task.exog), task.exog, 0))


def _held_unless(moving: Array, sample: Sample) -> Sample:
    """The data, shielded from the NaN that a failed fit would send back to them."""
    return jax.tree.map(lambda x: jnp.where(moving, x, lax.stop_gradient(x)), sample)


def _gaps(y: Array) -> Array:
    return count_gaps(~jnp.isnan(y).reshape(len(y), -1))
