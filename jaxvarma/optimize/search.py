"""The search for the highest peak: a descent from each start, and the best of them."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import at
from .._core.status import Status
from . import bfgs
from .bfgs import Run, select
from .problem import Point, Problem

# The weights of a barrier in successive descents. The last costs about as much
# log-likelihood as its own size.
_BARRIERS = (1e-2, 1e-4, 1e-6, 1e-9)
# A descent that is behind the best so far is dropped when it comes this near to that
# peak, or when it expects to make up no more than this share of the difference.
_NEAR, _SETTLED = 0.1, 3e-4

# One descent, from (problem, u, barrier, max_steps, prune).
Descent = Callable[[Problem, Array, Array, Array, Callable], Run]


def _by_bfgs(
    problem: Problem, u: Array, barrier: Array, max_steps: Array, prune: Callable
) -> Run:
    evaluate = functools.partial(problem.evaluate, barrier=barrier)
    inverse_hessian = problem.inverse_hessian(u)
    return bfgs.minimize(
        evaluate, u, inverse_hessian, problem.rows, max_steps, prune, problem.at_edge
    )


def search(
    problem: Problem,
    starts: Float[Array, "count h"],
    max_steps: Array,
    descent: Descent = _by_bfgs,
    stop_early: bool = False,
) -> Run:
    """The best of the descents, with the steps of them all; `max_steps` caps each.

    If the best has stalled it is the last start, since the curvature that was guessed
    where it began may be far from that where it ended. With `stop_early` the search may
    end at the first peak.
    """
    count = len(starts)

    def unfinished(state: tuple[Array, Run]) -> Array:
        i, best = state
        return (i < count) | ((i == count) & (best.status == Status.STALLED))

    def attempt(state: tuple[Array, Run]) -> tuple[Array, Run]:
        i, best = state
        u = jnp.where(i < count, at(starts, i), best.point.u)
        run = descend(problem, u, max_steps, best.point, descent)
        # A tie goes to a converged descent, and then to the earlier one.
        margin = 100 * bfgs.tolerance(run.point.value, problem.rows)
        margin = jnp.where(run.status < best.status, -margin, margin)
        better = run.point.value < best.point.value - margin
        if stop_early and count > 1:
            first = (i == 0) & (run.status == Status.CONVERGED)
            i = jnp.where(first & problem.is_sole_peak(run.point.u), count, i)
        return i + 1, select(better, run, best)._replace(steps=best.steps + run.steps)

    return lax.while_loop(unfinished, attempt, (jnp.int32(0), _unstarted(starts[0])))[1]


def descend(
    problem: Problem, u: Array, max_steps: Array, rival: Point, descent: Descent
) -> Run:
    """Descend from u, again after each flip of roots or lowering of the barrier."""
    known = problem.canonical(rival.u)

    def prune(point: Point, gain: Array) -> Array:
        behind = point.value - rival.value
        distance = jnp.max(jnp.abs(problem.canonical(point.u) - known), initial=0)
        settled = (behind > 0.01) & (gain < _SETTLED * behind)
        return (behind > 0) & ((distance < _NEAR) | settled) & (not problem.constrained)

    def stage(state: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        before, index, _ = state
        u, barrier = before.point.u, jnp.asarray(_BARRIERS, before.point.u.dtype)[index]
        run = descent(problem, u, barrier, max_steps - before.steps, prune)
        u, moved = problem.reflect_roots(run.point.u)
        again = (moved | problem.constrained) & (run.status != Status.INVALID_START)
        run = Run(run.point._replace(u=u), before.steps + run.steps, run.status)
        return run, index + 1, again & (index + 1 < len(_BARRIERS))

    state = _unstarted(u), jnp.int32(0), jnp.array(True)
    if not (problem.constrained or problem.flips):
        return stage(state)[0]
    run = lax.while_loop(lambda state: state[2], stage, state)[0]
    if not problem.constrained:
        return run
    # Along a curved constraint a descent can crawl for ever, whatever its steps.
    binding = (run.status == Status.STEP_LIMIT) & problem.at_edge(run.point.u)
    return run._replace(
        status=jnp.where(binding, jnp.int32(Status.BOUNDARY), run.status)
    )


def _unstarted(u: Array) -> Run:
    point = Point(
        u, jnp.array(jnp.inf, u.dtype), jnp.zeros_like(u), jnp.ones((), u.dtype)
    )
    return Run(point, jnp.int32(0), jnp.int32(Status.INVALID_START))
