"""An optimiser as one step of a state machine.

An optimiser never loops. It says how to begin a run and how to take one step, which
evaluates one point, and whoever schedules it repeats that until the status is set.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .objective import Objective, Point, Run

Tree = TypeVar("Tree")

# The status of a run that has not ended.
RUNNING = -1
# A gain this small leaves an estimate within 5e-5 standard errors of the maximum.
_NEGLIGIBLE = 1e-9
# In tolerances: the gain that the first guess at the curvature may still promise at a
# peak; the same where rounding has stopped the run; and a step too short to matter.
LEVEL, NEARLY_LEVEL, VANISHING = 1e3, 1e4, 1 / 16
# A run along an edge ends when this many steps gain less than this.
_WINDOW, _CREEP = 8, 1e-4


class State(NamedTuple):
    """A run between two steps."""

    run: Run  # what it would report if it stopped now
    memory: PyTree  # whatever else the optimiser keeps, as a pytree of arrays

    @property
    def running(self) -> Bool[Array, "..."]:
        return self.run.status == RUNNING


class Rules(NamedTuple):
    """What a search tells one run.

    Attributes:
        barrier: The weight of the objective's barrier.
        max_steps: The most steps after the first evaluation.
        prune: Whether to give up at a point, given the gain that is still expected.
    """

    barrier: Float[Array, ""]
    max_steps: Int[Array, ""]
    prune: Callable[[Point, Array], Array]


class Optimizer(NamedTuple):
    """An optimiser."""

    begin: Callable[[Objective, Array], State]
    step: Callable[[Objective, Rules, State], State]


def finish(step: Callable[[State], State], state: State) -> Run:
    """Take steps until the run ends."""
    return lax.while_loop(lambda state: state.running, step, state).run


def unstarted(u: Float[Array, " h"]) -> Run:
    """A run at u that has not evaluated it. The first step does, and is not counted."""
    one = jnp.ones((), u.dtype)
    point = Point(u, jnp.inf * one, jnp.zeros_like(u), one)
    return Run(point, jnp.int32(-1), jnp.int32(RUNNING))


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def tolerance(value: Array, rows: Array) -> Array:
    """The gain in log-likelihood that is not worth another step.

    Rounding in the value sets a floor, which is the limit that matters in float32.
    """
    rounding = jnp.finfo(value.dtype).eps * (jnp.abs(value) + rows)
    return jnp.maximum(_NEGLIGIBLE, rounding)


def creeps(value: Array, earlier: Array, steps: Array) -> tuple[Array, Array]:
    """Whether a window of steps has just gained next to nothing, and the new `earlier`.

    That is the value at which the current window began.
    """
    review = steps % _WINDOW == 0
    return review & (earlier - value < _CREEP), jnp.where(review, value, earlier)
