"""Fits as pure functions of the data. Trouble is a status.

A fit has two halves. The search finds the coefficients, and has no derivative. The
report attaches one by the implicit function theorem, and runs the filter. One series
and many differ only in how their searches are scheduled.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.care import SEARCH, VALUE, largest_ratio
from .._core.lanes import Lanes
from .._core.linalg import matvec
from .._core.maps import map_lanes
from .._core.status import Status, first_status
from .._core.types import AnyArray
from .._core.unstable import traces
from ..filters.series import count_gaps
from ..inference.stderr import coefficient_cov, invert_information
from ..likelihood.registry import Method
from ..likelihood.report import run_filter
from ..models import density
from ..models.padding import Restriction
from ..models.sample import Sample
from ..optimize.machine import select
from ..optimize.objective import Coordinates, Mask, Run
from ..optimize.pool import Usage, run_pool
from ..optimize.search import Search
from . import screening
from .optimizers import set_up
from .plan import Plan
from .solution import Solution

# A Newton step of this many standard errors is no longer convergence error: the
# coefficient presses against a constraint.
_BINDING = 0.1

# A series and its regressors.
Pair = tuple[Array, Array]


class Task(NamedTuple):
    """Everything about a fit that varies from series to series."""

    y: Float[Array | np.ndarray, " n *k"]
    exog: Float[Array | np.ndarray, "n m"]
    rows: Int[Array | np.ndarray, ""]  # how many the caller gave; the rest are padding
    start: Float[Array | np.ndarray, " h"] | None
    max_steps: Int[Array | np.ndarray, ""]
    restriction: Restriction | None = None  # None if the plan's model is the one wanted


class Found(NamedTuple):
    """What a search found."""

    coef: Float[Array, " h"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def solve(plan: Plan, task: Task) -> Solution:
    """The whole fit, differentiable in the data."""
    fit = solve_without_errors(plan, task)
    cov = errors(plan, task, jnp.asarray(fit.coef), jnp.asarray(fit.status))
    return dataclasses.replace(fit, coef_cov=cov)


def solve_without_errors(plan: Plan, task: Task) -> Solution:
    """The fit without its standard errors."""
    if plan.gaps_cost:
        complete, gaps = (
            functools.partial(solve_without_errors, plan.for_gaps(count))
            for count in (0, task.y.size)
        )
        return lax.cond(_gaps(task.y) > 0, gaps, complete, task)
    search, conclude = make_search(plan, lax.stop_gradient(task))
    return _report(plan, task, conclude(search.run()))


def solve_many(
    plan: Plan, tasks: Task, lanes: Lanes | None, used: Array | None = None
) -> Solution:
    """`solve_without_errors` along the leading axis of the tasks.

    Args:
        plan: What the fits share.
        tasks: The series, whose number is a multiple of the lanes' width.
        lanes: Those of the pool that searches them, or None for a plain loop.
        used: How many tasks are real, if not all. It may be traced, and then the fits
            have no reverse derivative.
    """
    if lanes is None or not traces.CAN_HOIST:
        one = functools.partial(solve_without_errors, plan)
        return map_lanes(one, tasks, lanes, used)

    def fit(plan: Plan, wanted: Array | None = None) -> Solution:
        estimates, _ = estimate_many(plan, tasks, lanes, used, wanted)
        return map_lanes(lambda x: _report(plan, *x), (tasks, estimates), lanes, used)

    kernels = {route.search for route in plan.routes(lanes.hardware, 0)}
    if plan.method.gap_limit is not None or not (plan.gaps_cost or len(kernels) > 1):
        return fit(plan)
    # A lane cannot branch, so series with gaps and without queue for separate pools.
    gaps = jax.vmap(_gaps)(tasks.y) > 0
    complete, with_gaps = map(plan.for_gaps, (0, tasks.y[0].size))
    fits = fit(complete, ~gaps)
    return lax.cond(
        gaps.any(),
        lambda: jax.vmap(select)(gaps, fit(with_gaps, gaps), fits),
        lambda: fits,
    )


def estimate_many(
    plan: Plan,
    tasks: Task,
    lanes: Lanes,
    used: Array | None = None,
    wanted: Bool[Array, " count"] | None = None,
) -> tuple[Found, Usage]:
    """The searches alone, in a pool; `run_pool` describes the arguments."""
    build = functools.partial(make_search, plan)
    return run_pool(build, lax.stop_gradient(tasks), lanes, used, wanted)


def errors(plan: Plan, task: Task, coef: Array, status: Array) -> Array | None:
    """The covariance of the coefficients, if the plan asks for it."""
    if plan.stderr is None:
        return None
    task, free = _aligned(plan, task), _free(plan, task)
    cov = coefficient_cov(
        plan.stderr, plan.layout, plan.method, coef, *_finite(task), free, plan.padded
    )
    # An edge that no root explains is one of cancelling matrices: nothing is known.
    explained = jnp.any(plan.layout.on_boundary(coef) & free)
    known = (status < Status.DEGENERATE) & ((status != Status.BOUNDARY) | explained)
    return jnp.where(known, cov, jnp.nan)


def _report(plan: Plan, task: Task, estimate: Found) -> Solution:
    rows, task = task.rows, _aligned(plan, task)
    (coef, status, steps), layout, data = estimate, plan.layout, _finite(task)
    coef = _at_peak(plan, data, coef, status, jnp.asarray(_free(plan, task)))
    y, exog = _shielded_unless(status < Status.DEGENERATE, data)
    residual = y - layout.regression(coef, exog)
    process = layout.process(coef)
    gaps = plan.method.gap_limit != 0
    careful = plan.method.care == "always"
    loglik, count, state, ratio = run_filter(
        layout.along(process, 0, exog), residual, jnp.asarray(task.rows), gaps, careful
    )
    state = layout.with_inputs(state, coef, exog, task.rows)
    # Rounding may have made this peak, and a search with care must look again.
    # An approximation has no stationary start, so only its reported value can suffer.
    limit = SEARCH if plan.method.algorithm.exact else VALUE
    blurred = ratio > largest_ratio(y.dtype, limit)
    blurred &= layout.size.structure.may_need_care and not careful
    status = first_status(
        (status >= Status.DEGENERATE, status),
        (blurred, Status.STALLED),
        (~jnp.isfinite(loglik), Status.DEGENERATE),
        otherwise=status,
    )
    unusable = status > Status.DEGENERATE
    process, coef, state = jax.tree.map(
        lambda x: jnp.where(unusable, jnp.nan, x), (process, coef, state)
    )
    usable = jnp.maximum(screening.usable_values(layout, task.y), 0).astype(jnp.int32)
    return Solution(
        params=process,
        coef=coef,
        coef_cov=None,
        loglik=jnp.where((status < Status.DEGENERATE) & ~blurred, loglik, jnp.nan),
        nobs=jnp.where(unusable, usable, count.astype(jnp.int32)),
        steps=steps,
        status=status,
        state=state,
        rows=rows,
        layout=layout,
        method=Method(plan.method.name, presample=plan.method.presample),
        stderr_kind=plan.stderr,
    )


def make_search(plan: Plan, task: Task) -> tuple[Search, Callable[[Run], Found]]:
    """The search for one series, and what to make of its best run."""
    task, restriction = _aligned(plan, task), task.restriction
    sample = Sample.of(plan.layout, *_finite(task), plan.method, restriction)
    objective, optimizer = set_up(plan.optimizer, sample, plan.starts, plan.padded)
    status = screening.data_status(
        plan.layout, task.y, task.exog, sample.free, plan.method.gap_limit
    )
    exact = screening.is_exact(sample)
    status = first_status(
        (status != Status.CONVERGED, status),
        (sample.regression.collinear.any(), Status.COLLINEAR),
        (exact | screening.is_redundant(sample), Status.DEGENERATE),
        otherwise=Status.CONVERGED,
    )

    coordinates, table = objective.coordinates, objective.starts.table
    if task.start is not None:
        given = coordinates.locate(jnp.asarray(task.start))
        table = jnp.concatenate([given[None], table])
    count, stop_early = None, plan.starts is None and task.start is None
    if restriction is not None:
        count, stop_early = restriction.count, restriction.stop_early
        if task.start is not None:
            # A start of NaN is none, so that one program serves with and without.
            absent = jnp.isnan(task.start).all()
            table = jnp.where(absent, jnp.roll(table, -1, 0), table)
            count, stop_early = jnp.where(absent, count, count + 1), stop_early & absent
        stop_early = plan.starts is None and stop_early
    starts = objective.starts._replace(table=table[: plan.starts])
    search = Search(
        dataclasses.replace(objective, starts=starts),
        max_steps=jnp.where(status == Status.CONVERGED, task.max_steps, 0),
        optimizer=optimizer,
        stop_early=stop_early,
        count=None if count is None else jnp.minimum(count, len(starts.table)),
    )
    return search, functools.partial(_conclude, sample, coordinates, status, exact)


def _conclude(
    sample: Sample, coordinates: Coordinates, screened: Array, exact: Array, best: Run
) -> Found:
    (point, steps, status), layout = best, sample.layout
    # An exact fit keeps its regression, with white noise of negligible variance.
    negligible = jnp.finfo(point.u.dtype).eps ** 2
    u, scale = jnp.where(exact, 0, point.u), jnp.where(exact, negligible, point.scale)
    coef, converged = coordinates.coefficients(u, scale), status <= Status.BOUNDARY
    if layout.k > 1:
        # If only some variables are fitted exactly, the others have no estimate.
        coef = jnp.where(exact & ~sample.regression.exact.all(), jnp.nan, coef)
    status = first_status(
        (screened != Status.CONVERGED, screened),
        (status == Status.INVALID_START, status),
        (screening.has_collapsed(sample, coef, converged), Status.DEGENERATE),
        (converged & jnp.any(layout.on_boundary(coef) & sample.free), Status.BOUNDARY),
        otherwise=status,
    )
    return Found(coef, status, steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_peak(
    plan: Plan, data: Pair, coef: Array, status: Array, free: Array
) -> Float[Array, " h"]:
    """The estimate, as a function of the data that it was found for."""
    return coef


@_at_peak.defjvp
def _at_peak_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple:
    """The implicit function theorem: the score stays zero as the data move.

    That holds at an MA unit root too, where the likelihood is level. Coefficients
    that press against a constraint, or that the data do not identify, stay still,
    and so does the whole of a fit that did not converge.
    """
    layout, (data, _, status, free) = plan.layout, primals
    coef, converged = _at_peak(plan, *primals), status <= Status.BOUNDARY

    @jax.grad
    def score(coef: Array, data: Pair) -> Array:
        return density.loglik(layout, coef, *data, plan.method) + layout.log_prior(coef)

    gradient, curvature = jax.linearize(lambda coef: score(coef, data), coef)
    information = -jax.vmap(curvature)(jnp.eye(len(coef), dtype=coef.dtype))
    binding = gradient**2 > _BINDING**2 * jnp.abs(jnp.diagonal(information))
    binding = layout.on_boundary(coef) & jnp.any(binding & free)
    inverse, _ = invert_information(information, free & ~binding & converged)
    _, push = jax.jvp(
        lambda x: score(coef, _shielded_unless(converged, x)), (data,), tangents[:1]
    )
    return coef, matvec(inverse, jnp.where(converged, push, 0))


def _free(plan: Plan, task: Task) -> Mask:
    """Which coefficients are estimated."""
    return (task.restriction or plan.layout).free


def _aligned(plan: Plan, task: Task) -> Task:
    """The task from the row where the model's process begins."""
    y, exog, first = plan.layout.aligned(task.y, task.exog)
    return task._replace(y=y, exog=exog, rows=task.rows - first)


def _finite(task: Task) -> Pair:
    """The data without the values that would spread NaN; `screening` reports those."""
    y = jnp.where(jnp.isinf(task.y), jnp.nan, task.y)
    return y, jnp.where(jnp.isfinite(task.exog), task.exog, 0)


def _shielded_unless(moving: Array, data: Pair) -> Pair:
    """The data, shielded from the NaN that a failed fit would send back to them."""
    return jax.tree.map(lambda x: jnp.where(moving, x, lax.stop_gradient(x)), data)


def _gaps(y: AnyArray) -> Array:
    return count_gaps(~jnp.isnan(y).reshape(len(y), -1))
