"""Optimisers other than BFGS: by a curvature matrix, and by optax."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.linalg import invert_semidefinite, matvec, outer
from .._core.status import Status, first_status
from .._core.types import OptaxOptimizer
from ..likelihood.kernel import with_score
from .damping import first_sound_step, with_directions
from .machine import (
    LEVEL,
    NEARLY_LEVEL,
    RUNNING,
    VANISHING,
    Optimizer,
    Rules,
    State,
    creeps,
    select,
    tolerance,
    unstarted,
)
from .objective import Objective, Point, Run

# Steps without a change in the value after which an optax optimiser has stalled. A
# warm-up, or an accumulation of gradients, may idle for fewer.
_PATIENCE = 30
# A trust region starts with this radius. It shrinks after a step that gains less than
# the first share of what was promised, and grows after one that gains the second.
_RADIUS, _POOR, _GOOD = 0.5, 0.25, 0.75


class _Local(NamedTuple):
    """A point, with the curvature that is known there."""

    point: Point
    normal: Float[Array, " h"]  # normal normal' is the barrier's part
    J: Float[Array, "h h"] | None = None  # the whole of it, if the optimiser uses it


def second_order(curvature: Callable[[Point], Array] | None) -> Optimizer:
    """Steps of -J⁻¹ gradient, where J is `curvature` or, for None, the Hessian.

    They are damped to stay within a radius, which follows how well J predicts the
    gain. The information vanishes at an MA unit root although the curvature does not,
    so there the damping stands in for it.
    """

    def expand(objective: Objective, u: Array, barrier: Array) -> _Local:
        if curvature is None:
            local, slopes = with_directions(lambda u: _probe(objective, u, barrier), u)
            return local._replace(J=slopes.point.gradient)
        point, normal, _ = _probe(objective, u, barrier)
        return _Local(point, normal, curvature(point) + outer(normal, normal))

    def begin(objective: Objective, u: Array) -> State:
        run, guess = unstarted(u), objective.coordinates.inverse_hessian(u)
        metric, still = invert_semidefinite(guess)[0], jnp.zeros_like(u)
        zero = jnp.zeros((), u.dtype)
        region = still, zero, zero + _RADIUS, zero + jnp.inf
        return State(run, (guess, metric, still, metric, *region))

    def step(objective: Objective, rules: Rules, state: State) -> State:
        guess, metric, normal, J, move, damping, radius, earlier = state.memory
        old, steps = _Local(state.run.point, normal, J), state.run.steps + 1

        def length(move: Array) -> Array:
            return jnp.sqrt(jnp.sum(move * matvec(metric, move)) / objective.rows)

        new, first = expand(objective, old.point.u + move, rules.barrier), steps == 0
        promised, gained = _promise(old, move), old.point.value - new.point.value
        finite = _is_finite(new)
        accept = finite & (first | (gained > 0))
        local = select(accept, new, old)
        poor = ~first & ~(accept & (gained > _POOR * promised))
        good = (gained > _GOOD * promised) & (damping > 0)
        radius = jnp.where(poor, length(move) / 2, jnp.where(good, 2 * radius, radius))

        assert local.J is not None
        point, undamped = local.point, damping == 0
        move, damping, found = first_sound_step(
            local.J, metric, -point.gradient, lambda move: length(move) <= radius
        )
        enough, gain = tolerance(point.value, objective.rows), _promise(local, move)
        plain_gain = _plain_gain(local, guess)
        stuck = ~found | (~accept & (promised <= VANISHING * enough))
        level = (plain_gain <= NEARLY_LEVEL * enough) | (found & undamped & ~first)
        pruned = accept & rules.prune(point, jnp.maximum(gain, plain_gain))
        status = _status(
            invalid=first & ~finite,
            converged=(gain <= enough) & (plain_gain <= LEVEL * enough) | stuck & level,
            stalled=stuck | pruned,
            spent=steps >= rules.max_steps,
        )
        creeping, earlier = creeps(point.value, earlier, steps)
        edge = (creeping | stuck) & objective.coordinates.at_edge(point.u)
        edge &= (status == RUNNING) | (status == Status.STALLED)
        status = jnp.where(edge, jnp.int32(Status.BOUNDARY), status)
        memory = guess, metric, local.normal, local.J, move, damping, radius, earlier
        return State(Run(point, steps, status), memory)

    return Optimizer(begin, step)


def first_order(transformation: OptaxOptimizer) -> Optimizer:
    """The updates of an optax optimiser; one that lands on NaN is halved.

    The optimiser sees the objective per row, whose curvature is about 1, so that one
    learning rate suits every length. It need not descend, so a run that has not
    converged ends at the best point that it met.
    """
    import optax

    optimizer = optax.with_extra_args_support(transformation)  # pyright: ignore[reportArgumentType]

    def begin(objective: Objective, u: Array) -> State:
        run, still = unstarted(u), jnp.zeros_like(u)
        guess, here = objective.coordinates.inverse_hessian(u), _Local(run.point, still)
        return State(run, (guess, here, still, optimizer.init(u), jnp.int32(0)))

    def step(objective: Objective, rules: Rules, state: State) -> State:
        guess, old, move, memory, idle = state.memory
        best, steps, rows = state.run.point, state.run.steps + 1, objective.rows
        # A line search evaluates the objective too; this traces it once for all uses.
        probe = jax.jit(lambda u, barrier: _probe(objective, u, barrier))
        new = probe(old.point.u + move, rules.barrier)
        finite = _is_finite(new)
        local = select(finite, new, old)
        point, gain = local.point, _plain_gain(local, guess)
        enough = tolerance(point.value, rows)
        moved = jnp.abs(point.value - old.point.value) > enough / LEVEL
        idle = jnp.where(moved, 0, idle)
        stuck = idle >= _PATIENCE
        converged = (gain <= enough) | stuck & (gain <= NEARLY_LEVEL * enough)
        converged &= point.value <= best.value + NEARLY_LEVEL * enough
        status = _status(
            invalid=(steps == 0) & ~finite,
            converged=converged,
            stalled=stuck | rules.prune(point, gain),
            spent=steps >= rules.max_steps,
        )
        best = select(converged | (point.value < best.value), point, best)

        def update() -> tuple[Array, PyTree]:
            move, updated = _update(
                optimizer, probe, rules.barrier, rows, local, memory
            )
            move = jnp.where(jnp.diagonal(guess) > 0, move, 0)
            return move, optax.tree.cast_like(updated, memory)

        going = finite & (status == RUNNING)
        move, memory = lax.cond(going, update, lambda: (move / 2, memory))
        return State(Run(best, steps, status), (guess, local, move, memory, idle + 1))

    return Optimizer(begin, step)


def _update(
    optimizer: OptaxOptimizer,
    probe: Callable[[Array, Array], _Local],
    barrier: Array,
    rows: Array,
    local: _Local,
    memory: PyTree,
) -> tuple[Array, PyTree]:
    """An optax optimiser's step and next state, for the objective per row."""

    def per_row(local: _Local) -> tuple[Array, Array]:
        finite, point = _is_finite(local), local.point
        value = jnp.where(finite, point.value / rows, jnp.inf)
        return value, jnp.where(finite, point.gradient / rows, 0)

    def value_and_gradient(u: Array, barrier: Array) -> tuple[Array, Array]:
        return per_row(probe(u, barrier))

    objective = with_score(lambda *x: value_and_gradient(*x)[0], value_and_gradient)
    value, gradient = per_row(local)
    # optax is not written for strict promotion, and may widen float32.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        move, memory = optimizer.update(
            gradient,
            memory,
            local.point.u,
            value=value,
            grad=gradient,
            value_fn=lambda u: objective(u.astype(value.dtype), barrier),
        )
    return jnp.asarray(move, value.dtype), memory


def _probe(objective: Objective, u: Array, barrier: Array) -> _Local:
    """Near a bound the barrier is -log distance, so its curvature is slope squared."""
    if not objective.coordinates.constrained:
        return _Local(objective.evaluate(u), jnp.zeros_like(u))
    point, change = jax.jvp(
        lambda barrier: objective.evaluate(u, barrier), (barrier,), (jnp.sqrt(barrier),)
    )
    return _Local(point, change.gradient)


def _promise(local: _Local, move: Array) -> Array:
    """The gain from a step if J is right."""
    assert local.J is not None
    return -jnp.sum(move * (local.point.gradient + matvec(local.J, move) / 2))


def _plain_gain(local: _Local, inverse_hessian: Array) -> Array:
    """The gain that remains by the first guess at the curvature, and the barrier."""
    gradient, normal = local.point.gradient, local.normal
    towards = matvec(inverse_hessian, normal)
    blocked = jnp.sum(towards * gradient) ** 2 / (1 + jnp.sum(towards * normal))
    return (jnp.sum(gradient * matvec(inverse_hessian, gradient)) - blocked) / 2


def _is_finite(local: _Local) -> Array:
    return jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(local))))


def _status(invalid: Array, converged: Array, stalled: Array, spent: Array) -> Array:
    return first_status(
        (invalid, Status.INVALID_START),
        (converged, Status.CONVERGED),
        (stalled, Status.STALLED),
        (spent, Status.STEP_LIMIT),
        otherwise=RUNNING,
    )
