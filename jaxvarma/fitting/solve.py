"""One fit as a pure function of one series. Trouble is a status."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.linalg import matvec
from .._core.status import Status, first_status
from ..filters.forecast import run_filter
from ..filters.series import count_gaps
from ..inference.stderr import coefficient_cov, invert_information
from ..likelihood.registry import Method
from ..models.layout import Layout
from ..models.problem import ModelProblem
from .optimizers import AHRABI, Sample, ahrabi_problem, optimize
from .solution import Solution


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


def solve(plan: Plan, task: Task) -> Solution:
    """The whole fit, differentiable in the data."""
    fit = solve_without_errors(plan, task)
    return dataclasses.replace(fit, coef_cov=errors(plan, task, fit.coef, fit.status))


def solve_without_errors(plan: Plan, task: Task) -> Solution:
    """The fit without its standard errors."""
    if plan.method.gap_limit is None and plan.layout.differences:
        # Gaps under differencing take a much larger filter; spare the others it.
        complete, gaps = (
            functools.partial(_solve, dataclasses.replace(plan, method=method))
            for method in map(plan.method.narrowed, (0, task.y.size))
        )
        return lax.cond(_gaps(task.y) > 0, gaps, complete, task)
    return _solve(plan, task)


def errors(plan: Plan, task: Task, coef: Array, status: Array) -> Array | None:
    """The covariance of the coefficients, if the plan asks for it."""
    if plan.stderr is None:
        return None
    cov = coefficient_cov(plan.stderr, plan.layout, plan.method, coef, *_finite(task))
    # An edge that no root explains is one of cancelling matrices: nothing is known.
    unidentified = (status == Status.BOUNDARY) & ~plan.layout.on_boundary(coef).any()
    return jnp.where((status < Status.DEGENERATE) & ~unidentified, cov, jnp.nan)


def make_problem(plan: Plan, sample: Sample) -> ModelProblem:
    """The minimisation that fits this sample."""
    if plan.optimizer in AHRABI:
        return ahrabi_problem(plan.layout, sample, plan.method)
    return plan.layout.model.problem(plan.layout, *sample, plan.method)


def usable_values(layout: Layout, y: Any) -> Any:
    """The observed cells, less those that differencing uses up."""
    return (y == y).sum() - sum(layout.unit_roots) * layout.k


def _solve(plan: Plan, task: Task) -> Solution:
    layout, sample = plan.layout, _finite(task)
    coef, (status, steps) = _estimate(
        plan,
        sample,
        task._replace(y=lax.stop_gradient(task.y), exog=lax.stop_gradient(task.exog)),
    )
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
        rows=task.rows,
        layout=layout,
        method=Method(plan.method.name, presample=plan.method.presample),
        stderr_kind=plan.stderr,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(plan: Plan, sample: Sample, task: Task) -> tuple[Array, tuple]:
    problem = make_problem(plan, sample)
    flaw = _screen(plan, task, problem)
    starts = problem.starts(plan.starts)
    if task.start is not None:
        starts = jnp.concatenate([problem.coordinates(task.start)[None], starts])
        starts = starts[: plan.starts]
    max_steps = jnp.where(flaw == Status.CONVERGED, task.max_steps, 0)
    stop_early = plan.starts is None and task.start is None
    point, steps, status = optimize(
        plan.optimizer, problem, starts, max_steps, sample, plan.method, stop_early
    )

    exact = flaw == Status.DEGENERATE
    # An exact fit keeps its regression, with white noise of negligible variance.
    negligible = jnp.finfo(point.u.dtype).eps ** 2
    u, scale = jnp.where(exact, 0, point.u), jnp.where(exact, negligible, point.scale)
    coef = problem.coefficients(u, scale)
    boundary = plan.layout.on_boundary(coef).any()
    converged = status <= Status.BOUNDARY
    if (
        plan.optimizer == "auto"
        and plan.method.algorithm.exact
        and not problem.constrained
    ):
        # Where roots crowd on the circle, rounding ends the climb and its repeat.
        converged |= boundary & (status == Status.STALLED)
    status = first_status(
        (flaw != Status.CONVERGED, flaw),
        (status == Status.INVALID_START, status),
        (problem.is_degenerate(point, converged), Status.DEGENERATE),
        (converged & boundary, Status.BOUNDARY),
        otherwise=status,
    )
    return coef, (status, steps)


@_estimate.defjvp
def _estimate_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple:
    """The implicit function theorem: the score stays zero as the data move.

    That holds at an MA unit root too, where the likelihood is level. Coefficients
    that press against a constraint, or that the data do not identify, are held still,
    and so is the whole of a fit that did not converge.
    """
    layout, sample = plan.layout, primals[0]
    coef, (status, steps) = result = _estimate(plan, *primals)
    converged = status <= Status.BOUNDARY

    def score(coef: Array, sample: Sample) -> Array:
        return jax.grad(layout.log_posterior)(coef, *sample, plan.method)

    gradient, curvature = jax.linearize(lambda coef: score(coef, sample), coef)
    information = -jax.vmap(curvature)(jnp.eye(len(coef), dtype=coef.dtype))
    # A Newton step of a tenth of a standard error is no longer convergence error.
    binding = 100 * gradient**2 > jnp.abs(jnp.diagonal(information))
    binding = layout.on_boundary(coef) & jnp.any(binding & layout.free)
    inverse, _ = invert_information(information, layout.free & ~binding & converged)
    _, push = jax.jvp(
        lambda x: score(coef, _held_unless(converged, x)), (sample,), tangents[:1]
    )
    constant = jax.custom_derivatives.zero_from_primal((status, steps))
    return result, (matvec(inverse, jnp.where(converged, push, 0)), constant)


def _screen(plan: Plan, task: Task, problem: ModelProblem) -> Array:
    """What is wrong with the data, or CONVERGED if nothing is."""
    layout, regression, limit = plan.layout, problem.regression, plan.method.gap_limit
    seen = ~jnp.isnan(task.y).reshape(len(task.y), layout.k)
    return first_status(
        (~seen.any(), Status.EMPTY),
        (~jnp.isfinite(jnp.nansum(task.y**2)), Status.NON_FINITE),
        (usable_values(layout, task.y) < max(layout.free.sum(), 1), Status.TOO_SHORT),
        (limit is not None and _gaps(task.y) > limit, Status.GAPS),
        (jnp.any(seen.any(1) & ~jnp.isfinite(task.exog).all(1)), Status.BAD_REGRESSOR),
        (~seen.any(0).all(), Status.EMPTY),
        (regression.collinear.any(), Status.COLLINEAR),
        (problem.is_exact, Status.DEGENERATE),
        otherwise=Status.CONVERGED,
    )


def _finite(task: Task) -> Sample:
    """The data without the values that would spread NaN; `_screen` reports those."""
    y = jnp.where(jnp.isinf(task.y), jnp.nan, task.y)
    return Sample(y, jnp.where(jnp.isfinite(task.exog), task.exog, 0))


def _held_unless(moving: Array, sample: Sample) -> Sample:
    """The data, shielded from the NaN that a failed fit would send back to them."""
    return jax.tree.map(lambda x: jnp.where(moving, x, lax.stop_gradient(x)), sample)


def _gaps(y: Array) -> Array:
    return count_gaps(~jnp.isnan(y).reshape(len(y), -1))
