"""Fitting a round of candidates, by the same routes that `fit` and `fit_batch` take.

A small job goes through the general programs, one candidate at a time. In a large one
every candidate is a member of the largest, and a round is one batch. Complete series
are differenced here, so that its one program serves every order, d and D.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._core.precision import Call
from ..filters.series import count_gaps
from ..fitting.solution import Solution
from ..fitting.solve import Plan
from ..models.arma.embedding import Embedding
from ..runtime.batch import run_batch
from ..runtime.chunks import Batch
from ..runtime.devices import Placement
from ..runtime.general import Job, fit_each
from .differencing import differenced
from .options import Options
from .orders import Family, Orders, supported


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """One series with its differences chosen.

    Attributes:
        y, exog: The data, in levels.
        family: What its candidates share.
        length: The rows that a batch is compiled for.
    """

    y: Float[np.ndarray, " n *k"]
    exog: Float[np.ndarray, "n m"]
    family: Family
    length: int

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
        with np.errstate(over="ignore"):
            finite = np.isfinite(np.nansum(self.y**2))
        known = np.isfinite(self.exog[self.seen.any(1)]).all()
        return bool(self.seen.any(0).all() and finite and known)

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
    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and regressors that a batch is given."""
        lags = self.family.layout(Orders()).differences if self.is_complete else ()
        return differenced(self.y, lags), differenced(self.exog, lags)


class Request(NamedTuple):
    """A candidate to fit, and any coefficients to try first."""

    series: Series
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
        placement: Where batches run, or None for the general programs.
        typical: The size of a round, for which one program serves all of them.
    """

    options: Options
    call: Call
    placement: Placement | None
    typical: int

    def fit(self, requests: Sequence[Request], stderr: Any = None) -> list[Outcome]:
        """The outcome of each request."""
        if self.placement is None:
            return self._fit_each(requests, stderr)
        groups = defaultdict(list)
        for i, (series, *_) in enumerate(requests):
            family = self.options.family if series.is_complete else series.family
            groups[family, series.is_complete, series.length].append(i)
        outcomes = {}
        for key, places in groups.items():
            some = self._fit_batch([requests[i] for i in places], stderr, *key)
            outcomes.update(zip(places, some, strict=True))
        return [outcomes[i] for i in range(len(requests))]

    def _fit_each(self, requests: Sequence[Request], stderr: Any) -> list[Outcome]:
        options, jobs = self.options, []
        for series, orders, start in requests:
            layout, starts = series.family.layout(orders), options.starts
            plan = Plan(
                layout, options.method, "auto", starts + (start is not None), stderr
            )
            jobs.append(Job(plan, series.y, series.exog, start, options.max_steps))
        return [
            Outcome(x.coef, *(v.item() for v in _figures(x)), solution=lambda x=x: x)
            for x in fit_each(jobs, self.call)
        ]

    def _fit_batch(
        self,
        requests: Sequence[Request],
        stderr: Any,
        family: Family,
        complete: bool,
        length: int,
    ) -> list[Outcome]:
        options = self.options
        largest = supported(options.largest, length, family)
        kinds: dict[tuple, int] = {}
        kind = [
            kinds.setdefault((x.series.family, x.orders), len(kinds)) for x in requests
        ]
        embeddings = [_embedding(*x, family, largest, options.starts) for x in kinds]
        members = (embedding.member for embedding in embeddings)
        member = jax.tree.map(lambda *x: np.stack(x)[kind], *members)
        embeddings = [embeddings[i] for i in kind]

        layout = family.layout(largest)
        # A start of NaN is invalid, and the search passes on to its own.
        starts = np.full((len(requests), len(layout.names)), np.nan)
        for row, request, embedding in zip(starts, requests, embeddings, strict=True):
            if request.start is not None:
                row[:] = embedding.enlarge(request.start)
        ys, exog = map(list, zip(*(x.series.sample for x in requests), strict=True))
        batch = Batch(ys, exog, starts, options.max_steps, member, length, self.typical)
        method = options.method.narrowed(0) if complete else options.method
        plan = Plan(layout, method, "auto", options.starts + 1, stderr)
        assert self.placement is not None
        fits = run_batch(plan, batch, self.call, self.placement, progress=False)

        leaves, structure = jax.tree.flatten(fits)

        def solution(i: int) -> Solution:
            fit, series = (
                structure.unflatten([x[i].copy() for x in leaves]),
                requests[i].series,
            )
            return embeddings[i].extract(fit, series.y, series.exog)

        figures = zip(*(x.tolist() for x in _figures(fits)), strict=True)
        return [
            Outcome(
                coef[x.places] / x.units, *row, solution=functools.partial(solution, i)
            )
            for i, (coef, x, row) in enumerate(
                zip(fits.coef, embeddings, figures, strict=True)
            )
        ]


def _figures(fit: Solution) -> tuple:
    return fit.loglik, fit.nobs, fit.status, fit.steps


@functools.lru_cache(maxsize=8192)
def _embedding(
    own: Family, orders: Orders, family: Family, largest: Orders, starts: int
) -> Embedding:
    small, large = own.layout(orders), family.layout(largest)
    return Embedding.of(small, large, starts, own != family, starts)
