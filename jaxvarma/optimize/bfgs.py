"""BFGS with its line search folded in, so that the objective is traced once."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import matvec, outer
from .._core.status import Status, first_status
from .problem import Point

Tree = TypeVar("Tree")

RUNNING = -1
# The share of the decrease that its slope promises which a step must deliver.
_ARMIJO = 1e-4
# A descent along an edge ends when this many steps gain less than this.
_WINDOW, _CREEP = 8, 1e-4


class Run(NamedTuple):
    """Where a descent ended."""

    point: Point
    steps: Array
    status: Array


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def tolerance(value: Array, rows: Array) -> Array:
    """The gain in log-likelihood that is not worth another step.

    1e-9 leaves an estimate within 5e-5 standard errors of the maximum. Rounding in
    the value sets a floor, which is the limit that matters in float32.
    """
    return jnp.maximum(1e-9, jnp.finfo(value.dtype).eps * (jnp.abs(value) + rows))


def creeps(value: Array, earlier: Array, steps: Array) -> tuple[Array, Array]:
    """Whether a window of steps has just gained next to nothing, and the new `earlier`.

    That is the value at which the current window began.
    """
    review = steps % _WINDOW == 0
    return review & (earlier - value < _CREEP), jnp.where(review, value, earlier)


class _State(NamedTuple):
    point: Point
    H: Float[Array, "h h"]  # the inverse Hessian
    step: Float[Array, " h"]  # to be tried next
    steps: Array
    status: Array
    checked: Array  # the value when H was last reset
    earlier: Array  # the value when the current window of steps began


def minimize(
    evaluate: Callable[[Array], Point],
    u: Float[Array, " h"],
    inverse_hessian: Float[Array, "h h"],
    rows: Array,
    max_steps: Array,
    prune: Callable[[Point, Array], Array],
    at_edge: Callable[[Array], Any] = lambda _: False,
) -> Run:
    """Descend from u, with `inverse_hessian` as the first inverse Hessian.

    Each turn evaluates one point. A step that fails, or lands on NaN, is shortened.
    The descent has converged when the gain that remains is negligible by the
    learned curvature, and small by the first one too. It stops early, as stalled,
    once `prune(point, gain)`. Where `at_edge(u)`, the least value may never be
    attained, so a descent that only creeps there ends as a boundary.
    """

    def turn(state: _State) -> _State:
        old, H, s = state.point, state.H, state.step
        new = evaluate(old.u + s)
        first = state.steps == 0
        slope, rise = jnp.sum(old.gradient * s), new.value - old.value
        finite = jnp.isfinite(new.value + jnp.sum(new.gradient))
        accept = finite & (first | (rise <= _ARMIJO * slope))
        point = select(accept, new, old)

        y = new.gradient - old.gradient
        sy, Hy = jnp.sum(s * y), matvec(H, y)
        curved = accept & (sy > -0.1 * slope)
        inverse = 1 / jnp.where(curved, sy, 1)
        half = (Hy - s * (1 + jnp.sum(y * Hy) * inverse) / 2) * inverse
        # Where the slope has hardly eased, stretch the metric along the step instead.
        stretch = jnp.where(accept & ~first, -1 / jnp.where(slope < 0, slope, -1), 0)
        half = jnp.where(curved, half, -stretch * s)
        H = jnp.where(accept, H - outer(half, s) - outer(s, half), H)

        enough = tolerance(point.value, rows)
        cautious = -matvec(inverse_hessian, point.gradient)
        direction = -matvec(H, point.gradient)
        gain = -jnp.sum(point.gradient * direction) / 2
        plain_gain = -jnp.sum(point.gradient * cautious) / 2
        converged = accept & (gain <= enough) & (plain_gain <= 1e3 * enough)
        lost = jnp.where(accept, ~(gain > 0), -slope <= enough / 16)
        # A lost descent starts afresh, unless that gained nothing last time.
        stuck = lost & (state.checked - point.value <= enough)
        rounding = stuck & (jnp.minimum(gain, plain_gain) <= 1e4 * enough)
        creeping, earlier = creeps(point.value, state.earlier, state.steps)
        status = first_status(
            (first & ~finite, Status.INVALID_START),
            (converged | rounding, Status.CONVERGED),
            ((creeping | stuck) & at_edge(point.u), Status.BOUNDARY),
            (stuck | (accept & prune(point, gain)), Status.STALLED),
            (state.steps >= max_steps, Status.STEP_LIMIT),
            otherwise=RUNNING,
        )

        direction = jnp.where(lost, cautious, direction)
        limit = 0.5 * jnp.maximum(1, jnp.abs(point.u) / 2)
        direction /= jnp.maximum(1, jnp.max(jnp.abs(direction) / limit))
        shorter = jnp.where(finite, -slope / (2 * (rise - slope)), 0.3)
        step = jnp.where(accept | lost, direction, jnp.clip(shorter, 0.1, 0.5) * s)
        checked = jnp.where(lost, point.value, state.checked)
        H = jnp.where(lost, inverse_hessian, H)
        return _State(point, H, step, state.steps + 1, status, checked, earlier)

    zeros, infinity = jnp.zeros_like(u), jnp.array(jnp.inf, u.dtype)
    nowhere = Point(u, infinity, zeros, jnp.ones((), u.dtype))
    state = _State(
        nowhere,
        inverse_hessian,
        zeros,
        jnp.int32(0),
        jnp.int32(RUNNING),
        infinity,
        infinity,
    )
    state = lax.while_loop(lambda state: state.status == RUNNING, turn, state)
    return Run(state.point, state.steps - 1, state.status)
