"""The search for the highest peak: a descent from each start, and the best of them.

A search is a flat state machine too. It begins a descent, lets it take its turns, and
then reviews it, which decides on the next descent: from the same point after a flip of
roots or a lowering of the barrier, from the next start, or none. `Search.run` does so
for one series, and `pool` for many at once.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import at
from .._core.status import Status
from .bfgs import BFGS
from .machine import (
    RUNNING,
    Descent,
    Rules,
    State,
    finish,
    select,
    tolerance,
    unstarted,
)
from .problem import Point, Problem, Run

# The weights of a barrier in successive descents. The last costs about as much
# log-likelihood as its own size.
_BARRIERS = (1e-2, 1e-4, 1e-6, 1e-9)
# A descent that is behind the best so far is dropped when it comes this near to that
# peak, or when it expects to make up no more than this share of the difference.
_NEAR, _SETTLED = 0.1, 3e-4
# A smaller difference in log-likelihood is too close to call by that share.
_CLOSE = 0.01
# Two peaks tie if they are within this many tolerances.
_TIE = 100


class Progress(NamedTuple):
    """A search between two descents."""

    u: Float[Array, " h"]  # where the next begins
    tried: Int[Array, ""]  # the starts that are done with
    stage: Int[Array, ""]  # the descents so far from the current start
    spent: Int[Array, ""]  # and their steps
    best: Run  # of the starts that are done with, with the steps of them all
    peak: Float[Array, " c"]  # its canonical coordinates
    done: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Search:
    """The descents of one problem.

    If the best has stalled it is the last start, since the curvature that was guessed
    where it began may be far from that where it ended.

    Attributes:
        problem: What is minimised.
        starts: Coordinates to descend from, in order.
        max_steps: The limit on the steps from each.
        descent: The optimiser.
        stop_early: Whether the problem may call the later starts off.
        count: How many of the starts are real, if not all. It may be traced.
    """

    problem: Problem
    starts: Float[Array, "count h"]
    max_steps: Array
    descent: Descent = BFGS
    stop_early: Bool[Array, ""] | bool = False
    count: Int[Array, ""] | None = None

    def run(self) -> Run:
        """The best of the descents, one after another."""

        def descend(progress: Progress) -> Progress:
            turn = functools.partial(self.turn, progress)
            return self.review(progress, finish(turn, self.begin(progress)))

        return lax.while_loop(lambda now: ~now.done, descend, self.first()).best

    def first(self) -> Progress:
        """The search before its first descent."""
        u, zero = self.starts[0], jnp.int32(0)
        best = Run(unstarted(u).point, zero, jnp.int32(Status.INVALID_START))
        peak = self.problem.canonical(u)
        return Progress(u, zero, zero, zero, best, peak, jnp.array(False))

    def begin(self, progress: Progress) -> State:
        """The next descent, before its first turn."""
        return self.descent.begin(self.problem, progress.u)

    def turn(self, progress: Progress, state: State) -> State:
        """One evaluation, and the optimiser's update."""
        problem = self.problem

        def prune(point: Point, gain: Array) -> Array:
            behind = point.value - progress.best.point.value
            offset = problem.canonical(point.u) - progress.peak
            near = jnp.max(jnp.abs(offset), initial=0) < _NEAR
            settled = (behind > _CLOSE) & (gain < _SETTLED * behind)
            if problem.patience is not None:
                settled |= (behind > _CLOSE) & (state.run.steps > problem.patience)
            return (behind > 0) & (near | settled) & (not problem.constrained)

        barrier = at(jnp.asarray(_BARRIERS, progress.u.dtype), progress.stage)
        rules = Rules(barrier, self.max_steps - progress.spent, prune)
        return self.descent.turn(problem, rules, state)

    def review(self, progress: Progress, run: Run) -> Progress:
        """The search after this descent; the same if the descent is still running."""
        problem, running = self.problem, run.status == RUNNING
        # A start needs no repair, so that a running lane of a pool asks for none.
        u, moved = problem.reflect_roots(
            jnp.where(running, self.starts[0], run.point.u)
        )
        run = Run(run.point._replace(u=u), progress.spent + run.steps, run.status)
        after = self._after_start(progress, run)
        if problem.constrained or problem.flips:
            stage = progress.stage + 1
            again = (moved | problem.constrained) & (stage < len(_BARRIERS))
            again &= run.status != Status.INVALID_START
            same = progress._replace(u=u, stage=stage, spent=run.steps)
            after = select(again, same, after)
        return select(running, progress, after)

    def _after_start(self, progress: Progress, run: Run) -> Progress:
        problem, best, tried = self.problem, progress.best, progress.tried + 1
        count = len(self.starts) if self.count is None else self.count
        if problem.constrained:
            # Along a curved constraint a descent can crawl for ever.
            binding = (run.status == Status.STEP_LIMIT) & problem.at_edge(run.point.u)
            status = jnp.where(binding, jnp.int32(Status.BOUNDARY), run.status)
            run = run._replace(status=status)
        # A tie goes to a converged descent, and then to the earlier one.
        margin = _TIE * tolerance(run.point.value, problem.rows)
        margin = jnp.where(run.status < best.status, -margin, margin)
        better = run.point.value < best.point.value - margin
        best = select(better, run, best)._replace(steps=best.steps + run.steps)
        if self.stop_early is not False and len(self.starts) > 1:
            settled = problem.is_settled(best, tried) & self.stop_early
            tried = jnp.where(settled, jnp.maximum(tried, count), tried)
        more = (tried < count) | ((tried == count) & (best.status == Status.STALLED))
        # A later start may take work, so a search that needs none asks for the first.
        needed = (tried < count) & (run.status != RUNNING)
        u = problem.start(jnp.where(needed, tried, 0), self.starts, best.point)
        u = jnp.where(tried < count, u, best.point.u)
        zero, peak = jnp.int32(0), problem.canonical(best.point.u)
        return Progress(u, tried, zero, zero, best, peak, ~more)
