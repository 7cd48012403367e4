"""Descents other than BFGS: by a curvature matrix, and by an optax optimiser.

Each is a `search.Descent` once its first argument is given, and evaluates one point a
turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import invert_semidefinite, matvec, outer
from .._core.status import Status
from ..likelihood.kernel import with_score
from .bfgs import RUNNING, Run, creeps, select, tolerance
from .damping import first_sound_step, with_directions
from .problem import Point, Problem

# Turns without a change in the value after which an optax optimiser has stalled. A
# warm-up, or an accumulation of gradients, may idle for fewer.
_PATIENCE = 30


class _Local(NamedTuple):
    """A point, with the curvature that is known there."""

    point: Point
    normal: Float[Array, " h"]  # normal normal' is the barrier's part
    J: Any = None  # the whole of it, for a descent that uses it


def second_order(
    curvature: Callable[[Point], Array] | None,
    problem: Problem,
    u: Float[Array, " h"],
    barrier: Array,
    max_steps: Array,
    prune: Callable[[Point, Array], Array],
) -> Run:
    """Steps of -J⁻¹ gradient, where J is `curvature` or, for None, the Hessian.

    They are damped to stay within a radius, which follows how well J predicts the
    gain. The information vanishes at an MA unit root although the curvature does not,
    so there the damping stands in for it.
    """
    inverse_hessian, rows = problem.inverse_hessian(u), problem.rows
    metric = invert_semidefinite(inverse_hessian)[0]

    def expand(u: Array) -> _Local:
        if curvature is None:
            local, slopes = with_directions(lambda u: _probe(problem, u, barrier), u)
            return local._replace(J=slopes.point.gradient)
        point, normal, _ = _probe(problem, u, barrier)
        return _Local(point, normal, curvature(point) + outer(normal, normal))

    def length(step: Array) -> Array:
        return jnp.sqrt(jnp.sum(step * matvec(metric, step)) / rows)

    def turn(state: tuple) -> tuple:
        old, step, damping, radius, earlier, steps, _ = state
        new, first = expand(old.point.u + step), steps == 0
        promised, gained = _promise(old, step), old.point.value - new.point.value
        finite = _is_finite(new)
        accept = finite & (first | (gained > 0))
        local = select(accept, new, old)
        poor = ~first & ~(accept & (gained > promised / 4))
        good = (gained > 0.75 * promised) & (damping > 0)
        radius = jnp.where(poor, length(step) / 2, jnp.where(good, 2 * radius, radius))

        point, undamped = local.point, damping == 0
        step, damping, found = first_sound_step(
            local.J, metric, -point.gradient, lambda step: length(step) <= radius
        )
        enough, gain = tolerance(point.value, rows), _promise(local, step)
        plain_gain = _plain_gain(local, inverse_hessian)
        stuck = ~found | (~accept & (promised <= enough / 16))
        level = (plain_gain <= 1e4 * enough) | (found & undamped & ~first)
        status = _status(
            invalid=first & ~finite,
            converged=(gain <= enough) & (plain_gain <= 1e3 * enough) | stuck & level,
            stalled=stuck | accept & prune(point, jnp.maximum(gain, plain_gain)),
            spent=steps >= max_steps,
        )
        creeping, earlier = creeps(point.value, earlier, steps)
        edge = (creeping | stuck) & problem.at_edge(point.u)
        edge &= (status == RUNNING) | (status == Status.STALLED)
        status = jnp.where(edge, jnp.int32(Status.BOUNDARY), status)
        return local, step, damping, radius, earlier, steps + 1, status

    zero = jnp.zeros((), u.dtype)
    nowhere = _nowhere(u)._replace(J=metric)
    state = nowhere, jnp.zeros_like(u), zero, zero + 0.5, zero + jnp.inf, *_counters()
    local, *_, steps, status = lax.while_loop(lambda s: s[-1] == RUNNING, turn, state)
    return Run(local.point, steps - 1, status)


def first_order(
    optimizer: Any,
    problem: Problem,
    u: Float[Array, " h"],
    barrier: Array,
    max_steps: Array,
    prune: Callable[[Point, Array], Array],
) -> Run:
    """The updates of an optax optimiser; one that lands on NaN is halved.

    The optimiser sees the objective per row, whose curvature is about 1, so that one
    learning rate suits every length. It need not descend, so a run that has not
    converged ends at the best point that it met.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    inverse_hessian, rows = problem.inverse_hessian(u), problem.rows
    moving = jnp.diagonal(inverse_hessian) > 0
    # A line search evaluates the objective too; this traces it once for all uses.
    probe = jax.jit(lambda u, barrier: _probe(problem, u, barrier))

    def per_row(local: _Local) -> tuple[Array, Array]:
        finite, point = _is_finite(local), local.point
        value = jnp.where(finite, point.value / rows, jnp.inf)
        return value, jnp.where(finite, point.gradient / rows, 0)

    objective = with_score(
        lambda u, barrier: per_row(probe(u, barrier))[0],
        lambda u, barrier: per_row(probe(u, barrier)),
    )

    def update(local: _Local, memory: Any) -> tuple[Array, Any]:
        value, gradient = per_row(local)
        # optax is not written for strict promotion, and may widen float32.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            step, updated = optimizer.update(
                gradient,
                memory,
                local.point.u,
                value=value,
                grad=gradient,
                value_fn=lambda u: objective(u.astype(value.dtype), barrier),
            )
        step = jnp.where(moving, jnp.asarray(step, value.dtype), 0)
        return step, optax.tree.cast_like(updated, memory)

    def turn(state: tuple) -> tuple:
        old, best, step, memory, idle, steps, _ = state
        new = probe(old.point.u + step, barrier)
        finite = _is_finite(new)
        local = select(finite, new, old)
        point, gain = local.point, _plain_gain(local, inverse_hessian)
        enough = tolerance(point.value, rows)
        idle = jnp.where(jnp.abs(point.value - old.point.value) > enough / 1e3, 0, idle)
        stuck = idle >= _PATIENCE
        converged = (gain <= enough) | stuck & (gain <= 1e4 * enough)
        converged &= point.value <= best.value + 1e4 * enough
        status = _status(
            invalid=(steps == 0) & ~finite,
            converged=converged,
            stalled=stuck | prune(point, gain),
            spent=steps >= max_steps,
        )
        best = select(converged | (point.value < best.value), point, best)
        step, memory = lax.cond(
            finite & (status == RUNNING),
            lambda: update(local, memory),
            lambda: (step / 2, memory),
        )
        return local, best, step, memory, idle + 1, steps + 1, status

    nowhere, memory = _nowhere(u), optimizer.init(u)
    state = nowhere, nowhere.point, jnp.zeros_like(u), memory, 0, *_counters()
    _, best, *_, steps, status = lax.while_loop(lambda s: s[-1] == RUNNING, turn, state)
    return Run(best, steps - 1, status)


def _probe(problem: Problem, u: Array, barrier: Array) -> _Local:
    """Near a bound the barrier is -log distance, so its curvature is slope squared."""
    if not problem.constrained:
        return _Local(problem.evaluate(u), jnp.zeros_like(u))
    point, change = jax.jvp(
        lambda barrier: problem.evaluate(u, barrier), (barrier,), (jnp.sqrt(barrier),)
    )
    return _Local(point, change.gradient)


def _promise(local: _Local, step: Array) -> Array:
    """The gain from a step if J is right."""
    return -jnp.sum(step * (local.point.gradient + matvec(local.J, step) / 2))


def _plain_gain(local: _Local, inverse_hessian: Array) -> Array:
    """The gain that remains by the problem's guess at the curvature, and the barrier."""
    gradient, normal = local.point.gradient, local.normal
    towards = matvec(inverse_hessian, normal)
    blocked = jnp.sum(towards * gradient) ** 2 / (1 + jnp.sum(towards * normal))
    return (jnp.sum(gradient * matvec(inverse_hessian, gradient)) - blocked) / 2


def _is_finite(local: _Local) -> Array:
    return jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(local))))


def _status(invalid: Array, converged: Array, stalled: Array, spent: Array) -> Array:
    codes = Status.INVALID_START, Status.CONVERGED, Status.STALLED, Status.STEP_LIMIT
    cases = [invalid, converged, stalled, spent]
    return jnp.select(cases, [jnp.int32(code) for code in codes], jnp.int32(RUNNING))


def _nowhere(u: Array) -> _Local:
    zeros, one = jnp.zeros_like(u), jnp.ones((), u.dtype)
    return _Local(Point(u, jnp.inf * one, zeros, one), zeros)


def _counters() -> tuple[Array, Array]:
    """No steps yet, and a status that lets the loop run."""
    return jnp.int32(0), jnp.int32(RUNNING)
