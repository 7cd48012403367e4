"""The search for the highest peak: a run from each start, and the best of them.

A search is a flat state machine too. It begins a run, lets it take its steps, and
then reviews it, which decides on the next run: from the same point after a flip of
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
from .._core.types import AnyArray
from .bfgs import BFGS
from .machine import (
    RUNNING,
    Optimizer,
    Rules,
    State,
    finish,
    select,
    tolerance,
    unstarted,
)
from .objective import Objective, Point, Run

# The weights of a barrier in successive runs. The last costs about as much
# log-likelihood as its own size.
_BARRIERS = (1e-2, 1e-4, 1e-6, 1e-9)
# A run that is behind the best so far is dropped when it comes this near to that
# peak, or when it expects to make up no more than this share of the difference.
_NEAR, _SETTLED = 0.1, 3e-4
# A smaller difference in log-likelihood is too close to call by that share.
_CLOSE = 0.01
# Two peaks tie if they are within this many tolerances.
_TIE = 100


class Progress(NamedTuple):
    """A search between two runs."""

    u: Float[Array, " h"]  # where the next begins
    tried: Int[Array, ""]  # the starts that are done with
    stage: Int[Array, ""]  # the runs so far from the current start
    spent: Int[Array, ""]  # and their steps
    best: Run  # of the starts that are done with, with the steps of them all
    peak: Float[Array, " c"]  # its canonical coordinates
    done: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Search:
    """The runs of one objective.

    If the best has stalled it is the last start, since the curvature that was guessed
    where it began may be far from that where it ended.

    Attributes:
        objective: What is minimised.
        max_steps: The limit on the steps from each.
        optimizer: What takes the steps.
        stop_early: Whether the objective may call the later starts off.
        count: How many of the starts are real, if not all. It may be traced.
    """

    objective: Objective
    max_steps: Array
    optimizer: Optimizer = BFGS
    stop_early: Bool[AnyArray, ""] | bool = False
    count: Int[Array, ""] | None = None

    @property
    def starts(self) -> Float[Array, "count h"]:
        return self.objective.starts.table

    def run(self) -> Run:
        """The best of the runs, one after another."""

        def from_start(progress: Progress) -> Progress:
            step = functools.partial(self.step, progress)
            return self.review(progress, finish(step, self.begin(progress)))

        return lax.while_loop(lambda now: ~now.done, from_start, self.first()).best

    def first(self) -> Progress:
        """The search before its first run."""
        u, zero = self.starts[0], jnp.int32(0)
        best = Run(unstarted(u).point, zero, jnp.int32(Status.INVALID_START))
        peak = self.objective.coordinates.canonical(u)
        return Progress(u, zero, zero, zero, best, peak, jnp.array(False))

    def begin(self, progress: Progress) -> State:
        """The next run, before its first step."""
        return self.optimizer.begin(self.objective, progress.u)

    def step(self, progress: Progress, state: State) -> State:
        """One evaluation, and the optimiser's update."""
        coordinates, patience = (
            self.objective.coordinates,
            self.objective.starts.patience,
        )

        def prune(point: Point, gain: Array) -> Array:
            behind = point.value - progress.best.point.value
            offset = coordinates.canonical(point.u) - progress.peak
            near = jnp.max(jnp.abs(offset), initial=0) < _NEAR
            settled = (behind > _CLOSE) & (gain < _SETTLED * behind)
            if patience is not None:
                settled |= (behind > _CLOSE) & (state.run.steps > patience)
            return (behind > 0) & (near | settled) & (not coordinates.constrained)

        barrier = at(jnp.asarray(_BARRIERS, progress.u.dtype), progress.stage)
        rules = Rules(barrier, self.max_steps - progress.spent, prune)
        return self.optimizer.step(self.objective, rules, state)

    def review(self, progress: Progress, run: Run) -> Progress:
        """The search after this run; the same if that has not ended."""
        coordinates, running = self.objective.coordinates, run.status == RUNNING
        # A start needs no repair, so that a running lane of a pool asks for none.
        u, moved = coordinates.reflect(jnp.where(running, self.starts[0], run.point.u))
        ended = run.point
        run = Run(ended._replace(u=u), progress.spent + run.steps, run.status)
        after = self._after_start(progress, run)
        if coordinates.constrained or coordinates.reflects:
            stage = progress.stage + 1
            again = (moved | coordinates.constrained) & (stage < len(_BARRIERS))
            again &= run.status != Status.INVALID_START
            same = progress._replace(u=u, stage=stage, spent=run.steps)
            if coordinates.reflects:
                same = same._replace(best=_or_else(progress.best, ended))
            after = select(again, same, after)
        return select(running, progress, after)

    def _after_start(self, progress: Progress, run: Run) -> Progress:
        objective, best, tried = self.objective, progress.best, progress.tried + 1
        count = len(self.starts) if self.count is None else self.count
        # A tie goes to a converged run, and then to the earlier one.
        margin = _TIE * tolerance(run.point.value, objective.rows)
        margin = jnp.where(run.status < best.status, -margin, margin)
        better = run.point.value < best.point.value - margin
        best = select(better, run, best)._replace(steps=best.steps + run.steps)
        _, restart, is_settled, _ = objective.starts
        if is_settled and self.stop_early is not False and len(self.starts) > 1:
            settled = is_settled(best, tried) & self.stop_early
            tried = jnp.where(settled, jnp.maximum(tried, count), tried)
        more = (tried < count) | ((tried == count) & (best.status == Status.STALLED))
        # A later start may take work, so a search that needs none asks for the first.
        needed = (tried < count) & (run.status != RUNNING)
        i = jnp.where(needed, tried, 0)
        u = restart(i, self.starts, best.point.u) if restart else at(self.starts, i)
        u = jnp.where(tried < count, u, best.point.u)
        zero, peak = jnp.int32(0), objective.coordinates.canonical(best.point.u)
        return Progress(u, tried, zero, zero, best, peak, ~more)


def _or_else(best: Run, point: Point) -> Run:
    """The best run, or while there is none, a point that any other will replace.

    Huge, cancelling matrices can have a mirror image with no likelihood, and the point
    before the mirror is then all that a search has.
    """
    worst = jnp.full_like(point.value, jnp.finfo(point.value.dtype).max)
    stalled = Run(point._replace(value=worst), best.steps, jnp.int32(Status.STALLED))
    return select(best.status == Status.INVALID_START, stalled, best)
