"""Fitting a round of candidates, by the same routes that `fit` and `fit_batch` take.

A small job goes through the shared programs, one candidate at a time. In a large one
every candidate is padded into one of a few sizes, and a round is a batch for each.
Complete series are differenced here, so that a program serves every d and D.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._core.precision import Call
from .._core.status import Status
from ..filters.series import count_gaps
from ..fitting.embedding import extract
from ..fitting.plan import Plan
from ..fitting.screening import data_status
from ..fitting.solution import Solution
from ..models.arma.family import factors_of
from ..models.arma.padding import nest
from ..models.padding import Padding
from ..runtime.batch import run_batch
from ..runtime.chunks import Batch, Lookup
from ..runtime.devices import Placement
from ..runtime.shared import Job, fit_each
from ..runtime.transfers import keep_on_devices
from .differencing import estimable
from .options import SelectionOptions
from .orders import Family, Orders, room_for, supported


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """One series with its differences chosen.

    Attributes:
        y, exog: The data, in levels.
        family: What its candidates share.
        length: The rows that a batch is compiled for.
        centred: Whether a level was taken off, so that zero is not where it seems.
    """

    y: Float[np.ndarray, " n *k"]
    exog: Float[np.ndarray, "n m"]
    family: Family
    length: int
    centred: bool = False

    @functools.cached_property
    def seen(self) -> Bool[np.ndarray, "n k"]:
        return ~np.isnan(self.y).reshape(len(self.y), math.prod(self.family.row))

    @functools.cached_property
    def rows(self) -> int:
        """How many hold a value."""
        return int(self.seen.any(1).sum())

    @functools.cached_property
    def is_sound(self) -> bool:
        """Whether every variable has a value, and all that counts is finite."""
        layout = self.family._replace(d=0, D=0).layout(Orders())
        with np.errstate(over="ignore"):
            status = data_status(layout, self.y, self.exog, layout.free[:0], None)
        return bool(status == Status.CONVERGED)

    def under(self, d: int, D: int, mean: bool | None, lenient: bool) -> "Subject":
        """With these differences, and if `lenient` without collinear regressors."""
        family = self.family._replace(d=d, D=D, left_out=())
        if lenient and family.regressors and self.is_sound:
            lags = (1,) * d + (family.period,) * D
            kept = estimable(self.seen.any(1), self.exog, lags, mean)
            family = family._replace(left_out=tuple(np.flatnonzero(~kept).tolist()))
        return dataclasses.replace(self, family=family)

    @functools.cached_property
    def epsilon(self) -> float:
        return float(np.finfo(self.y.dtype).eps)

    @functools.cached_property
    def is_complete(self) -> bool:
        """Whether differencing the data loses nothing that a forecast needs."""
        family, seen = self.family, self.seen
        lost = family.d + family.D * family.period
        # A function prior, or Minnesota's, knows of the model's differences.
        free = family.prior is None or family.prior.kind == "weak"
        enough = not lost or (free and self.rows > lost and seen[-1].all())
        return bool(enough and not count_gaps(seen))

    @functools.cached_property
    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values and regressors that a batch is given, and their sizes."""
        outer = self.family._replace(d=0, D=0) if self.is_complete else self.family
        with np.errstate(all="ignore"):
            padding = _padding(self.family, Orders(), outer, Orders(), 1)
            return padding.data(self.y, self.exog)


class Request(NamedTuple):
    """A candidate to fit, and any coefficients to try first."""

    series: Subject
    orders: Orders
    start: Float[np.ndarray, " h"] | None


class Outcome(NamedTuple):
    """What a walk needs of a fit, and a way to get the whole of it."""

    coef: Float[np.ndarray, " h"]
    loglik: float
    nobs: int
    status: int
    steps: int
    solution: Callable[[], Solution]


class Fitter(NamedTuple):
    """How the candidates of one call are fitted.

    Attributes:
        options: Those of the search.
        call: Its precision.
        placement: Where batches run, or None for the shared programs.
        typical: The size of a round, for which one program serves all of them.
        by_size: Whether each seasonal order is worth a program of its own, for series
            with gaps and for complete ones.
        sent: For each group of series, their places in the arrays on an accelerator.
    """

    options: SelectionOptions
    call: Call
    placement: Placement | None
    typical: int
    by_size: tuple[bool, bool]
    sent: dict[tuple, tuple[dict[Subject, int], tuple]]

    def fit(
        self, requests: Sequence[Request], stderr: str | None = None
    ) -> list[Outcome]:
        """The outcome of each request."""
        if self.placement is None:
            return self._fit_each(requests, stderr)
        groups = defaultdict(list)
        for i, (series, orders, _) in enumerate(requests):
            own = series.family._replace(left_out=())
            family = self.options.family if series.is_complete else own
            apart = self.by_size[series.is_complete] and not stderr
            room = room_for(orders, self.options.largest, apart)
            groups[family, series.is_complete, series.length, room].append(i)
        outcomes = {}
        for key, places in groups.items():
            some = self._fit_batch([requests[i] for i in places], stderr, *key)
            outcomes.update(zip(places, some, strict=True))
        return [outcomes[i] for i in range(len(requests))]

    def _fit_each(
        self, requests: Sequence[Request], stderr: str | None
    ) -> list[Outcome]:
        options, jobs = self.options, []
        for series, orders, start in requests:
            layout, starts = series.family.layout(orders), options.starts
            plan = Plan(
                layout, options.method, "auto", starts + (start is not None), stderr
            )
            jobs.append(Job(plan, series.y, series.exog, start, options.max_steps))
        return [
            Outcome(
                np.asarray(x.coef),
                *(v.item() for v in _figures(x)),
                solution=lambda x=x: x,
            )
            for x in fit_each(jobs, self.call)
        ]

    def _fit_batch(
        self,
        requests: Sequence[Request],
        stderr: str | None,
        family: Family,
        complete: bool,
        length: int,
        room: Orders,
    ) -> list[Outcome]:
        options = self.options
        largest = supported(room, length, family)
        kinds: dict[tuple, int] = {}
        kind = [
            kinds.setdefault((x.series.family, x.orders), len(kinds)) for x in requests
        ]
        paddings = [_padding(*x, family, largest, options.starts) for x in kinds]
        restrictions = [padding.restriction for padding in paddings]
        paddings = [paddings[i] for i in kind]
        ys, exog, sizes = map(
            list, zip(*(x.series.sample for x in requests), strict=True)
        )
        restrictions = jax.tree.map(lambda *x: np.stack(x), *restrictions)
        restriction = jax.tree.map(lambda x: x[kind], restrictions)
        restriction = restriction._replace(sizes=np.stack(sizes))

        layout = family.layout(largest)
        # A start of NaN is none, and the search begins at its own.
        starts = np.full((len(requests), len(layout.names)), np.nan)
        for row, request, padding in zip(starts, requests, paddings, strict=True):
            if request.start is not None:
                row[:] = padding.embed(request.start)
        batch = Batch(
            ys, exog, starts, options.max_steps, restriction, length, self.typical
        )
        method = options.method.narrowed(0) if complete else options.method
        plan = Plan(layout, method, "auto", options.starts + 1, stderr)
        assert self.placement is not None
        if self.placement.hardware == "accelerator":
            series, data = self._on_devices(requests, (family, complete, length))
            batch = batch._replace(
                lookup=Lookup(series, np.array(kind), data, restrictions)
            )
        fits = run_batch(plan, batch, self.call, self.placement, progress=False)

        leaves, structure = jax.tree.flatten(fits)

        def solution(i: int) -> Solution:
            fit, series = (
                structure.unflatten([x[i].copy() for x in leaves]),
                requests[i].series,
            )
            fit = dataclasses.replace(fit, routes=fits.routes)
            return extract(paddings[i], fit, series.y, series.exog)

        figures = zip(*(x.tolist() for x in _figures(fits)), strict=True)
        return [
            Outcome(
                coef[x.places] / x.units, *row, solution=functools.partial(solution, i)
            )
            for i, (coef, x, row) in enumerate(
                zip(np.asarray(fits.coef), paddings, figures, strict=True)
            )
        ]

    def _on_devices(self, requests: Sequence[Request], group: tuple) -> tuple:
        """Where each request's series is on the devices. The first round sends all."""
        wanted = dict.fromkeys(x.series for x in requests)
        if group not in self.sent or not wanted.keys() <= self.sent[group][0].keys():
            assert self.placement is not None
            samples = [series.sample for series in wanted]
            data = keep_on_devices(samples, self.call.dtype, self.placement)
            self.sent[group] = {series: i for i, series in enumerate(wanted)}, data
        places, data = self.sent[group]
        return np.array([places[x.series] for x in requests]), data


def _figures(fit: Solution) -> tuple:
    return fit.loglik, fit.nobs, fit.status, fit.steps


@functools.lru_cache(maxsize=8192)
def _padding(
    own: Family, orders: Orders, family: Family, largest: Orders, starts: int
) -> Padding:
    small, large = (
        (x, factors_of(x)) for x in (own.layout(orders), family.layout(largest))
    )
    return nest(small, large, starts, capacity=starts)
