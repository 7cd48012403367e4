"""BFGS with its line search folded in, so that the objective is traced once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import matvec, outer
from .._core.status import Status, first_status
from .machine import (
    LEVEL,
    NEARLY_LEVEL,
    RUNNING,
    VANISHING,
    Optimizer,
    Rules,
    State,
    creeps,
    finish,
    select,
    tolerance,
    unstarted,
)
from .objective import Objective, Point, Run

# The share of the decrease that its slope promises which a step must deliver.
_ARMIJO = 1e-4
# The share by which the slope must ease along a step for it to measure a curvature.
_WOLFE = 0.1
# A failed step shrinks to the minimum of a parabola, kept between these shares of its
# length; one that lands on NaN, where there is no parabola, shrinks to the third.
_SHORTEST, _LONGEST, _BLIND = 0.1, 0.5, 0.3
# No coordinate moves further than this in a step, unless it is already large. A longer
# step would jump over the nearest peak.
_REACH = 0.5


class _Memory(NamedTuple):
    guess: Float[Array, "h h"]  # the first inverse Hessian
    H: Float[Array, "h h"]  # the learned one
    move: Float[Array, " h"]  # to be tried next
    checked: Array  # the value when H was last reset
    promised: Array  # the gain that H then foresaw
    earlier: Array  # the value when the current window of steps began


def minimize(
    evaluate: Callable[[Array], Point],
    u: Float[Array, " h"],
    inverse_hessian: Float[Array, "h h"],
    rows: Array,
    max_steps: Array,
    prune: Callable[[Point, Array], Array],
    at_edge: Callable[[Array], Array | bool] = lambda _: False,
) -> Run:
    """One whole run from u, for a function that is no `Objective`."""
    step = functools.partial(_step, evaluate, rows, max_steps, prune, at_edge)
    return finish(step, _begin(u, inverse_hessian))


def _begin(u: Array, inverse_hessian: Array) -> State:
    run = unstarted(u)
    infinity, still = run.point.value, jnp.zeros_like(u)
    return State(run, _Memory(inverse_hessian, inverse_hessian, still, *[infinity] * 3))


def _step(
    evaluate: Callable[[Array], Point],
    rows: Array,
    max_steps: Array,
    prune: Callable[[Point, Array], Array],
    at_edge: Callable[[Array], Array | bool],
    state: State,
) -> State:
    """Evaluate one point, and choose the next.

    A step that fails, or lands on NaN, is shortened. The run has converged when
    the gain that remains is negligible by the learned curvature, and small by the
    first one too; or when rounding has stopped it, with little left to gain. It stops
    early, as stalled, once `prune(point, gain)`. Where `at_edge(u)`, the least value
    may never be attained, so a run that only creeps there ends as a boundary.
    """
    old, steps = state.run.point, state.run.steps + 1
    guess, H, s, checked, promised, earlier = state.memory
    new, first = evaluate(old.u + s), steps == 0
    slope, rise = jnp.sum(old.gradient * s), new.value - old.value
    finite = jnp.isfinite(new.value + jnp.sum(new.gradient))
    accept = finite & (first | (rise <= _ARMIJO * slope))
    point = select(accept, new, old)

    y = new.gradient - old.gradient
    sy, Hy = jnp.sum(s * y), matvec(H, y)
    curved = accept & (sy > -_WOLFE * slope)
    inverse = 1 / jnp.where(curved, sy, 1)
    half = (Hy - s * (1 + jnp.sum(y * Hy) * inverse) / 2) * inverse
    # Where the slope has hardly eased, stretch the metric along the step instead.
    stretch = jnp.where(accept & ~first, -1 / jnp.where(slope < 0, slope, -1), 0)
    half = jnp.where(curved, half, -stretch * s)
    H = jnp.where(accept, H - outer(half, s) - outer(s, half), H)

    enough = tolerance(point.value, rows)
    cautious = -matvec(guess, point.gradient)
    direction = -matvec(H, point.gradient)
    gain = -jnp.sum(point.gradient * direction) / 2
    plain_gain = -jnp.sum(point.gradient * cautious) / 2
    converged = accept & (gain <= enough) & (plain_gain <= LEVEL * enough)
    lost = jnp.where(accept, ~(gain > 0), -slope <= VANISHING * enough)
    # A lost run starts afresh, unless that gained nothing last time.
    stuck = lost & (checked - point.value <= enough)
    least = jnp.minimum(promised, jnp.minimum(gain, plain_gain))
    rounding = stuck & (least <= NEARLY_LEVEL * enough)
    creeping, earlier = creeps(point.value, earlier, steps)
    status = first_status(
        (first & ~finite, Status.INVALID_START),
        (converged | rounding, Status.CONVERGED),
        ((creeping | stuck) & at_edge(point.u), Status.BOUNDARY),
        (stuck | (accept & prune(point, gain)), Status.STALLED),
        (steps >= max_steps, Status.STEP_LIMIT),
        otherwise=RUNNING,
    )

    direction = jnp.where(lost, cautious, direction)
    limit = _REACH * jnp.maximum(1, jnp.abs(point.u) / 2)
    direction /= jnp.maximum(1, jnp.max(jnp.abs(direction) / limit))
    shorter = jnp.where(finite, -slope / (2 * (rise - slope)), _BLIND)
    shorter = jnp.clip(shorter, _SHORTEST, _LONGEST)
    move = jnp.where(accept | lost, direction, shorter * s)
    checked = jnp.where(lost, point.value, checked)
    promised = jnp.where(lost, jnp.where(gain > 0, gain, jnp.inf), promised)
    H = jnp.where(lost, guess, H)
    memory = _Memory(guess, H, move, checked, promised, earlier)
    return State(Run(point, steps, status), memory)


def _step_in(objective: Objective, rules: Rules, state: State) -> State:
    evaluate = functools.partial(objective.evaluate, barrier=rules.barrier)
    limits = rules.max_steps, rules.prune, objective.coordinates.at_edge
    return _step(evaluate, objective.rows, *limits, state)


def _begin_in(objective: Objective, u: Array) -> State:
    return _begin(u, objective.coordinates.inverse_hessian(u))


BFGS = Optimizer(_begin_in, _step_in)
