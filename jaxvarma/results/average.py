"""`Selection` and `Average`: a chosen model's fit, and a mixture of the best ones."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import is_traced
from .._core.pytree import DETACHED, pytree
from .._core.status import Status
from .._core.types import AnyArray, BatchData, Regressors, namespace
from ..fitting.boxcox import Transformed
from ..fitting.solution import Solution
from ..selection.ranking import CRITERIA, Ranking, with_jacobian
from . import storage
from .fit import Fit
from .groups import disagreement, grouped
from .inputs import GivenSeries, read_series
from .refitting import refit_members
from .summary import Summary

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Candidates(Ranking):
    """The models that were fitted to one series, the winner first."""

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each candidate."""
        from ..tables.selections import candidates_frame

        return candidates_frame(self)

    def __len__(self) -> int:
        return len(self.orders)

    def __repr__(self) -> str:
        names = list(map(str, self.models))
        width = max(map(len, ["model", *names]))
        columns = ["loglik", *CRITERIA] + ["weight"] * bool(self.weight[1:].any())
        lines = ["model".ljust(width) + "".join(f"{x:>12}" for x in columns)]
        for i, name in enumerate(names):
            numbers = "".join(f" {getattr(self, x)[i]:11.2f}" for x in columns)
            note = "  near the unit circle" if self.near_circle[i] else ""
            if self.status[i] > Status.BOUNDARY:
                note = "  " + Status(self.status[i]).name.lower()
            lines.append(name.ljust(width) + numbers + note)
        return "\n".join(lines)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection(Fit):
    """The `Fit` of a chosen model. `steps` counts those of the whole search.

    Attributes:
        candidates: The models that were compared. JAX transformations leave them
            behind, and so do `update` and `save`.
    """

    candidates: Candidates | None = dataclasses.field(default=None, metadata=DETACHED)

    @staticmethod
    def of(
        members: Sequence[Solution], weights: ArrayLike, ranking: Ranking | None = None
    ) -> "Selection":
        """The winner alone, or an `Average` if there are other members.

        Args:
            members: The fits, the winner first.
            weights: Their shares in a forecast.
            ranking: The candidates that were compared.
        """
        best, *others = map(_fields, members)
        candidates = None if ranking is None else Candidates(**vars(ranking))
        if not others:
            return Selection(**best, candidates=candidates)
        xp = namespace(best["coef"])
        shares = xp.asarray(weights, best["coef"].dtype)
        others = tuple(dataclasses.replace(Fit(**x), labels=None) for x in others)
        return Average(**best, candidates=candidates, others=others, shares=shares)

    @property
    def members(self) -> tuple[Fit, ...]:
        """The fits that the forecasts combine, the winner first."""
        return (Fit(**_fields(self)),)

    @property
    def weights(self) -> AnyArray:
        """Their shares, which sum to 1."""
        return np.ones(1, self.coef.dtype)

    def _transformed(self, data: Transformed) -> Self:
        members, table = [data.attach(x) for x in self.members], self.candidates
        if table is not None:
            # Each d leaves its own values for the likelihood, and so its own Jacobian.
            nobs = int(self.nobs) + self.layout.k * (table.family.d - table.d)
            terms = {n: data._jacobian(np.int32(n))[0] for n in set(nobs.tolist())}
            jacobian = np.array([float(terms[n]) for n in nobs.tolist()])
            table = with_jacobian(table, jacobian)
        return cast(Self, Selection.of(members, self.weights, table))


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Average(Selection):
    """A `Selection` whose forecasts combine several `members` by their `weights`.

    `forecast`, `simulate`, `update`, `apply`, `refit` and `save` take in every member.
    All else, such as the coefficients and the residuals, is the winner's.

    A forecast is the weighted mean of the members' forecasts. Its variance is the
    weighted mean of theirs plus that of their disagreement. Under a Box-Cox
    transformation they are combined before it is undone. A simulated path is that of a
    member which is drawn by the weights.
    """

    others: tuple[Fit, ...] = dataclasses.field(kw_only=True)
    shares: AnyArray = dataclasses.field(kw_only=True)

    @property
    def members(self) -> tuple[Fit, ...]:
        others = self.others
        if self.labels is not None:
            others = (dataclasses.replace(x, labels=self.labels) for x in others)
        return *super().members, *others

    @property
    def weights(self) -> AnyArray:
        return self.shares

    def refit(
        self, y: BatchData, exog: Regressors | None = None, **options: Any
    ) -> Self:
        """The same members and weights, with new coefficients.

        A member other than the winner is dropped unless it converges.

        Args:
            y: The whole series.
            exog: Its regressors.
            **options: As in `Fit.refit`.
        """
        new = refit_members(self.members, read_series(self, y, exog), **options)
        weights = self.weights[np.array([x is not None for x in new])]
        members = [x for x in new if x is not None]
        return cast(Self, Selection.of(members, weights / weights.sum()))

    def save(self, path: str | os.PathLike) -> None:
        """Write every member and its weight to one file, for `load`.

        Args:
            path: The file, which is replaced if it exists.
        """
        if is_traced(self):
            raise ValueError("Saving needs values; call it outside jit, vmap and grad.")
        groups = grouped([(self.members, np.asarray(self.weights))])
        storage.save_selections(groups, self.labels, path)

    def summary(self, level: float = 0.95) -> Summary:
        """The winner's report, with a table of the members.

        Args:
            level: The confidence of its intervals.
        """
        report = super().summary(level)
        pairs = zip(self.members, self.weights, strict=True)
        table = [["member", "weight"], *([str(x.model), f"{w:.3f}"] for x, w in pairs)]
        note = "Forecasts average the members. The estimates are those of the first."
        return Summary(report.title, [*report.tables, table], [*report.notes, note])

    def __repr__(self) -> str:
        return f"Average({len(self.others) + 1} models, led by {super().__repr__()})"

    def _moments(self, exog: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self._mixture([x._moments(exog) for x in self.members])

    def _conditional(self, exog: AnyArray, path: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self._mixture([x._conditional(exog, path) for x in self.members])

    def _paths(self, key: AnyArray, exog: AnyArray, paths: int) -> AnyArray:
        choosing, key = jax.random.split(key)
        drawn = [x._paths(key, exog, paths) for x in self.members]
        xp = namespace(drawn[0])
        chance = xp.asarray(jax.random.uniform(choosing, (paths,), np.float32))
        edges = xp.cumsum(self.weights[:-1]).astype(np.float32)
        return xp.stack(drawn)[xp.searchsorted(edges, chance), xp.arange(paths)]

    def _advanced(self, y: AnyArray, exog: AnyArray, rows: np.ndarray) -> Self:
        return self._of([x._advanced(y, exog, rows) for x in self.members])

    def _applied(self, data: GivenSeries) -> Self:
        return self._of([x._applied(data) for x in self.members])

    def _of(self, members: list[Fit]) -> Self:
        return cast(Self, Selection.of(members, self.weights))

    def _mixture(self, moments: list[tuple]) -> tuple[AnyArray, AnyArray]:
        xp = namespace(*moments[0])
        means, covs = map(xp.stack, zip(*moments, strict=True))

        def weighted(x: AnyArray) -> AnyArray:
            return (self.weights.reshape(-1, *[1] * (x.ndim - 1)) * x).sum(0)

        mean = weighted(means)
        return mean, weighted(covs + disagreement(means, mean[None], covs.ndim))


def _fields(fit: Solution) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in Solution.__dataclass_fields__}
