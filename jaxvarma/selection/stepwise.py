"""The walk over orders for one series: which candidates are due, and which is best.

The walk follows Hyndman and Khandakar, "Automatic time series forecasting: the
forecast package for R": fit a few small models, then the neighbours of the best, until
it has no untried one. It fits nothing itself, so that the candidates of many series
can go to the optimiser together.

Steps of one lag are not enough. An MA(2) can imitate an AR(2) better than anything
between them does, so short pure AR and MA models are always within reach.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core.checks import check_count
from .._core.status import Status
from ..fitting.solution import criteria
from .candidates import Outcome, Request, Subject
from .options import SelectionOptions
from .orders import Family, Orders, nested_orders, supported, transfer
from .ranking import is_near_edge

_OPENING = Orders(1, 0, 1, 0), Orders(0, 1, 0, 1), Orders(2, 2, 1, 1)
# The highest order of a pure AR or MA factor that the walk can jump to.
_SHORT = 3
# Each coefficient of a lag needs this many values beyond those that white noise does.
# With fewer, one of the many candidates fits almost exactly by chance.
_VALUES_PER_LAG = 4
# This many values can show that a mean is zero, or that an exact fit is no accident.
_ENOUGH_FOR_ZERO, _ENOUGH_FOR_EXACT = 10, 30
# A fit is exact if it leaves this power of the precision's epsilon of the variance of
# white noise. The search stops AR roots short of the circle at about the power 2/3.
_EXACT = 1 / 2
# A smaller model has overtaken a larger one if it leads by this many roundings of the
# log-likelihood, and by this much: a few times what the optimiser calls a tie.
_ROUNDINGS, _LEAD = 400, 4e-7


class Trial(NamedTuple):
    """A candidate's fit, and its place in the ranking."""

    family: Family
    orders: Orders
    outcome: Outcome
    score: float  # the lowest wins; infinite if it cannot
    near_circle: bool


class Walk:
    """The candidates of one series under one choice of differences.

    White noise comes first, and says whether the series can be fitted at all. Any other
    candidate starts from the best model that it contains, and is fitted again if such a
    model later overtakes it. So no likelihood ends below a nested one.
    """

    def __init__(self, series: Subject, options: SelectionOptions) -> None:
        self.series, self.options = series, options
        self.trials: dict[Orders, Trial] = {}
        self.steps = 0
        self._limits = supported(options.largest, series.rows, series.family)
        self._spare, self._opened = 0, False
        # For each candidate, the best fit that it contains, and the one it began from.
        self._parents: dict[Orders, Trial] = {}
        self._origins: dict[Orders, Trial | None] = {}

    def due(self) -> list[Request]:
        """The candidates to fit next, or none once the walk has ended."""
        return [self._request(orders) for orders in self._next()]

    def record(self, orders: Orders, outcome: Outcome) -> None:
        """Take in a candidate's fit."""
        self.steps += outcome.steps
        trial = self.trials[orders] = self._judge(orders, outcome)
        if not orders.lags:
            self._spare = outcome.nobs - self.series.family.size(Orders())
        for other in self._origins:
            if orders in _smaller(other):
                self._offer(trial, other)

    def ranked(self) -> list[Trial]:
        """The trials, the winner first. If none can win, the simplest stands first."""
        return sorted(self.trials.values(), key=_rank)

    def _next(self) -> Iterable[Orders]:
        if not self.trials:
            return [Orders(mean=x) for x in _means(self.series, self.options.mean)]
        best, bare = min(self.trials.values(), key=_rank), Orders(mean=0)
        if best.outcome.status == Status.COLLINEAR and self.options.mean is None:
            # A regressor may stand in for the mean.
            return [] if bare in self.trials else [bare]
        if not math.isfinite(best.score):
            return []
        if self._opened:
            wanted = _neighbours(best.orders, self._limits)
        else:
            self._opened, wanted = True, self._opening()
        # A prior may rightly keep a larger model's likelihood below a smaller one's.
        again = [] if self.series.family.prior else self._overtaken()
        return again + [x for x in wanted if x not in self.trials and self._allows(x)]

    def _opening(self) -> Iterable[Orders]:
        if not self.options.stepwise:
            count = math.prod(x + 1 for x in self._limits)
            check_count(count, "The number of orders to try", 0, "candidates")
            return nested_orders(self._limits)
        usable = (x for x in self.trials.values() if x.score < math.inf)
        mean = max(trial.orders.mean for trial in usable)
        first = (Orders(*map(min, x[:4], self._limits), mean=mean) for x in _OPENING)
        return sorted({*first, *_neighbours(Orders(mean=mean), self._limits)})

    def _allows(self, orders: Orders) -> bool:
        plain = self.trials.get(Orders(mean=orders.mean))
        size = orders.lags * self.series.seen.shape[1] ** 2
        fitted = plain is not None and plain.outcome.status <= Status.BOUNDARY
        return fitted and _VALUES_PER_LAG * size <= self._spare

    def _request(self, orders: Orders) -> Request:
        family = self.series.family
        if orders not in self._parents:
            nested = _smaller(orders) & self.trials.keys()
            for smaller in sorted(nested):
                self._offer(self.trials[smaller], orders)
        parent = self._origins[orders] = self._parents.get(orders)
        if parent is None:
            return Request(self.series, orders, None)
        start = transfer(parent.outcome.coef, family, parent.orders, orders)
        return Request(self.series, orders, start)

    def _offer(self, trial: Trial, larger: Orders) -> None:
        parent = self._parents.get(larger)
        if trial.outcome.loglik > (parent.outcome.loglik if parent else -math.inf):
            self._parents[larger] = trial

    def _overtaken(self) -> list[Orders]:
        """Those that are behind a nested model, other than one they started from."""
        behind = []
        for orders, trial in self.trials.items():
            loglik, parent = trial.outcome.loglik, self._parents.get(orders)
            if parent is None or parent is self._origins.get(orders):
                continue
            rounding = self.series.epsilon * (abs(loglik) + trial.outcome.nobs)
            if parent.outcome.loglik - loglik > max(_LEAD, _ROUNDINGS * rounding):
                behind.append(orders)
        return behind

    def _judge(self, orders: Orders, outcome: Outcome) -> Trial:
        family, score = self.series.family, math.inf
        if outcome.status > Status.DEGENERATE:
            return Trial(family, orders, outcome, score, near_circle=False)
        near = is_near_edge(family.layout(orders), outcome.coef)
        if not orders.lags and outcome.status == Status.DEGENERATE:
            # A constant or a straight line is simply carried on.
            score = -math.inf
        elif near and self._is_exact(orders, outcome):
            outcome = outcome._replace(status=Status.DEGENERATE, loglik=math.nan)
            cov = np.asarray(outcome.solution().state.cov)
            if self._spare >= _ENOUGH_FOR_EXACT and np.isfinite(cov).all():
                score = -math.inf
        elif outcome.status <= Status.BOUNDARY:
            values = criteria(outcome.loglik, family.size(orders), outcome.nobs)
            # A root at the circle lets a model fit whichever of about n frequencies
            # chance has favoured. That is worth about 2 log n, so it must win by more.
            score = float(values[self.options.criterion]) + near * 2 * math.log(
                outcome.nobs
            )
        return Trial(family, orders, outcome, score, near)

    def _is_exact(self, orders: Orders, outcome: Outcome) -> bool:
        """Whether one variable's shocks are nothing beside those of white noise."""
        if self.series.family.row or not orders.lags:
            return False
        plain = self.trials[Orders(mean=orders.mean)].outcome
        return bool(outcome.coef[-1] < self.series.epsilon**_EXACT * plain.coef[-1])


def _rank(trial: Trial) -> tuple:
    status = max(trial.outcome.status, Status.BOUNDARY)
    return trial.score, trial.orders.lags, status, trial.orders.mean


def _means(series: Subject, mean: bool | None) -> tuple[int, ...]:
    """Whether candidates have a mean or drift: 1, 0, or both.

    Data in levels keep their mean unless zero lies among them, and they are enough to
    show it. A criterion alone would drop it from any series that is short or sparse.
    """
    differences = series.family.d + series.family.D
    if differences > 1:
        return (0,)
    if mean is not None:
        return (int(mean),)
    if differences:
        return 1, 0
    y = series.y.reshape(series.seen.shape)
    regressors = series.family.regressors - len(series.family.left_out)
    around_zero = regressors or np.all((y < 0).any(0) & (y > 0).any(0))
    enough = series.seen.sum(0).min() >= _ENOUGH_FOR_ZERO + 2 * regressors
    return (1, 0) if around_zero and enough and not series.centred else (1,)


@functools.lru_cache(maxsize=4096)
def _smaller(orders: Orders) -> frozenset[Orders]:
    return frozenset(nested_orders(orders)) - {orders}


@functools.lru_cache(maxsize=4096)
def _neighbours(orders: Orders, limits: Orders) -> tuple[Orders, ...]:
    """Those that are pure, or move p and q, P and Q, or the mean, by at most one."""
    p, q, P, Q, mean = orders
    moves = list(itertools.product((-1, 0, 1), repeat=2))
    plain = [(p + i, q + j) for i, j in moves]
    plain += [x for n in range(_SHORT + 1) for x in ((n, 0), (0, n))]
    near = {Orders(*x, P, Q, mean) for x in plain}
    near |= {Orders(p, q, P + i, Q + j, mean) for i, j in moves}
    near.add(Orders(p, q, P, Q, 1 - mean))
    return tuple(
        x
        for x in sorted(near)
        if all(0 <= order <= most for order, most in zip(x, limits, strict=True))
    )
