"""From a series' finished walks to its choice: the winner, or weights for the best.

Most of what an average gains comes from doubt about d, which a criterion cannot
settle and a test settles with errors. So a second walk runs under a rival d, and the
leaders of both walks share the forecasts with a random walk with drift.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.status import Status
from ..filters.forecast import predict
from ..fitting.solution import Solution, criteria
from .candidates import Subject
from .options import SelectionOptions
from .orders import Orders
from .ranking import Ranking
from .stepwise import Trial, Walk

# The candidates of a walk that get a weight. More cost memory, and gain very little.
_LEADERS = 6
# A weight falls by a factor of e for this much of the criterion. Akaike's weights have
# 2, and trust the winner more than its forecasts deserve.
_WITHIN = 6
# The same between the two walks, whose likelihoods are of different values and say
# little about the long run. It only keeps out a rival that is far worse.
_BETWEEN = 20
# The same for a random walk with drift. A short record cannot rule out that a trend's
# recent turn will pass, so such a member starts with half of all the weight.
_DOUBT = 100
# Its long run is two cycles ahead, and at least this many rows.
_LONG_RUN = 6
# A weight this small beside the winner's changes no forecast.
_NEGLIGIBLE = 0.01
# With fewer rows than this, a difference is too costly to try for the sake of doubt.
_FEWEST_ROWS = 10


class Choice(NamedTuple):
    """The fits that have a weight, the winner first, and all that were compared."""

    members: tuple[Solution, ...]
    weights: Float[np.ndarray, " members"]
    ranking: Ranking | None


def walks_for(series: Subject, options: SelectionOptions) -> list[Walk]:
    """The walk under the chosen differences and, for an average, one under the rival.

    The rival has one difference more if d = 0, and one fewer if d + D ≥ 2: it doubts
    that a level never moves, and that a trend goes on for ever.
    """
    family, walks = series.family, [Walk(series, options)]
    d = 1 if family.d == 0 else family.d - (family.d + family.D > 1)
    free = options.differences[0] is None and d <= options.max_differences[0]
    if options.average and free and d != family.d and series.rows >= _FEWEST_ROWS:
        rival = series.under(d, family.D, options.mean, options.lenient)
        if series.is_sound and not (options.mean and d + family.D > 1):
            walks.append(Walk(rival, options))
    return walks


def choose(walks: Sequence[Walk]) -> Choice:
    """The choice among the trials of these walks, of which the first has the winner."""
    first, *rivals = walks
    tables = [first.ranked()]
    winner = tables[0][0]
    weights = [1.0] + [0.0] * (len(tables[0]) - 1)
    if first.options.average and math.isfinite(winner.score):
        ranked = (walk.ranked() for walk in rivals)
        tables += [trials for trials in ranked if math.isfinite(trials[0].score)]
        weights = [x for trials in tables for x in _weights(trials, winner)]
    trials = [trial for table in tables for trial in table]
    if first.options.average and math.isfinite(winner.score):
        total = sum(weights)
        weights = [
            weight + total * _anchor(trial, winner)
            for trial, weight in zip(trials, weights, strict=True)
        ]
    order = [0, *(1 + np.argsort(-np.array(weights[1:]), kind="stable")).tolist()]
    trials, shares = [trials[i] for i in order], np.array(weights)[order] / sum(weights)

    members = [_solution(trial) for trial in trials[: np.count_nonzero(shares)]]
    steps = np.int32(sum(walk.steps for walk in walks))
    members[0] = dataclasses.replace(members[0], steps=steps)
    compared = len(trials) * (winner.outcome.status <= Status.DEGENERATE)
    ranking = _ranking(winner, trials[:compared], shares[:compared])
    return Choice(tuple(members), shares[: len(members)], ranking)


def _weights(trials: list[Trial], winner: Trial) -> list[float]:
    """Those of one walk's ranked trials, relative to the winner's."""
    best = trials[0]
    lead = math.exp(-_behind(best, winner) / _BETWEEN)
    leaders = [
        lead * math.exp((best.score - x.score) / _WITHIN) for x in trials[:_LEADERS]
    ]
    return [x * (x >= _NEGLIGIBLE) for x in leaders] + [0.0] * len(trials[_LEADERS:])


def _anchor(trial: Trial, winner: Trial) -> float:
    """The further weight of a random walk with drift, beside that of all the others.

    A series that needs no difference has no trend to doubt. On one that is mostly
    noise, the walk is far less precise in the long run than the winner, and its weight
    falls by that ratio, as in Bates and Granger, "The combination of forecasts".
    """
    family = trial.family
    plain = trial.orders == Orders(mean=1) and family.d + family.D == 1
    trending = winner.family.d + winner.family.D > 0
    if not (plain and trending and math.isfinite(trial.score)):
        return 0.0
    vagueness = max(_log_variance(trial) - _log_variance(winner), 0)
    share = math.exp(-_behind(trial, winner) / _DOUBT - vagueness)
    return share if share >= _NEGLIGIBLE else 0.0


def _log_variance(trial: Trial) -> float:
    """That of the forecast for the long run, averaged over the variables."""
    fit, h = trial.outcome.solution(), max(2 * trial.family.period, _LONG_RUN)
    effect: Any = np.zeros((h, fit.layout.k), fit.coef.dtype)
    _, cov = predict(fit.params, fit.state, 0, effect)
    return float(np.log(cov[-1].diagonal()).mean())


def _behind(trial: Trial, winner: Trial) -> float:
    """In the criterion. For each value that they count, those compare in any units."""
    each = trial.score / trial.outcome.nobs - winner.score / winner.outcome.nobs
    return max(each, 0) * winner.outcome.nobs


def _solution(trial: Trial) -> Solution:
    """The candidate's fit, with the walk's verdict on it."""
    fit, status = trial.outcome.solution(), np.int32(trial.outcome.status)
    if status == fit.status:
        return fit
    return dataclasses.replace(fit, status=status, loglik=fit.loglik * np.nan)


def _ranking(winner: Trial, trials: list[Trial], weights: np.ndarray) -> Ranking:
    fits = [trial.outcome for trial in trials]
    loglik, sizes = (
        np.array([x.loglik for x in fits]),
        [x.family.size(x.orders) for x in trials],
    )
    return Ranking(
        family=winner.family,
        orders=np.array([x.orders for x in trials], np.int32).reshape(-1, 5),
        d=np.array([x.family.d for x in trials], np.int32),
        loglik=loglik,
        **criteria(loglik, np.array(sizes), np.array([x.nobs for x in fits])),
        status=np.array([x.status for x in fits], np.int32),
        near_circle=np.array([x.near_circle for x in trials], bool),
        weight=weights,
    )
