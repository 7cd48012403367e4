"""`Selections`: what `select_batch` returns."""

import dataclasses
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, cast, overload

import jax
import numpy as np
from jaxtyping import Int

from .._core.checks import check_count
from .._core.labels import Labels
from .._core.precision import as_array
from .._core.types import AnyArray, BatchData, Index, PointForecast, Regressors
from ..fitting import boxcox
from ..fitting.boxcox import BoxCox
from ..fitting.embedding import moved, stack
from ..fitting.inputs import regressors_for
from ..models.arma.family import ArmaModel
from ..models.layout import Layout
from ..selection.orders import Family, Orders, like
from . import inputs, storage
from .average import Selection, mixture
from .fit import Fit
from .forecast import Forecast

if TYPE_CHECKING:
    import pandas as pd

# The entries in the state covariances of the fits that are stacked at a time.
_STACK = 1 << 22


def _column(name: str) -> Any:
    def values(self: "Selections") -> np.ndarray:
        return np.array([getattr(fit, name) for fit in self.fits])

    return property(values, doc=f"`Fit.{name}` for each series.")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selections:
    """A `Selection` for each series of a batch: `fits[i]` or `fits["name"]`.

    Their models differ, so this is a sequence and not a pytree.

    Attributes:
        fits: The selections, without their labels.
        largest: Orders that hold every chosen model.
        period: The seasonal period.
        labels: The names and dates of the data, if they came from a table.
    """

    fits: tuple[Selection, ...]
    largest: Orders
    period: int
    labels: Labels | None = None

    status, converged = map(_column, ["status", "converged"])
    nobs, steps = map(_column, ["nobs", "steps"])
    loglik, aic, aicc, bic = map(_column, ["loglik", "aic", "aicc", "bic"])

    @property
    def models(self) -> tuple[ArmaModel, ...]:
        """The chosen models. A series that could not be fitted has white noise."""
        return tuple(cast(ArmaModel, fit.model) for fit in self.fits)

    @property
    def orders(self) -> Int[np.ndarray, "B 6"]:
        """p, d, q, P, D and Q for each series."""
        rows = [model.order + model.seasonal[:3] for model in self.models]
        return np.array(rows, int).reshape(len(self), 6)

    @property
    def layout(self) -> Layout:
        """The first series' layout, whose rows and regressors all of them share."""
        if not self.fits:
            raise ValueError("The batch holds no series.")
        return self.fits[0].layout

    def forecast(
        self, h: int, exog: Regressors | None = None, *, point: PointForecast = "median"
    ) -> Forecast:
        """Predict the h rows after each series' last.

        Args:
            h: The horizon.
            exog: The next h rows of any regressors, as in `Fit.forecast`.
            point: As in `Fit.forecast`.
        """
        h = check_count(h, "The horizon h", 1)
        _, exog = inputs.following(self.labels, None, exog, h)
        future = self._regressors(exog, h)

        def moments(batch: Fit, series: np.ndarray, _: Sequence[Fit]) -> Iterable:
            result = dataclasses.replace(batch, boxcox=None).forecast(h, future[series])
            return zip(np.asarray(result.mean), np.asarray(result.cov), strict=True)

        pairs = zip(self.fits, self._for_members(moments), strict=True)
        mixed = [mixture(np.asarray(fit.weights), parts) for fit, parts in pairs]
        mean, cov = map(np.array, zip(*mixed, strict=True))
        forecast = Forecast(mean, cov, vector=bool(self.layout.row))
        forms = [jax.tree.map(np.asarray, BoxCox.of(fit)) for fit in self.fits]
        form = None if forms[0] is None else boxcox.stack(forms)
        forecast = like(forecast.inverted(form, point), self.fits[0].coef)
        return dataclasses.replace(forecast, labels=self.labels)

    def update(self, y_new: BatchData, exog: Regressors | None = None) -> "Selections":
        """The same models, coefficients and weights after more rows.

        Args:
            y_new: The rows that follow each series, as in `Fit.update`.
            exog: Their regressors.
        """
        rows, exog = inputs.following(self.labels, y_new, exog)
        y, row = as_array(rows, "y_new"), self.layout.row
        if y.shape == (len(self), *row):
            y = y[:, None]
        if y.ndim < 2 or y.shape != (len(self), y.shape[1], *row):
            wanted = ", ".join(map(str, (len(self), "n", *row)))
            raise ValueError(f"y_new must have shape ({wanted}); got {y.shape}.")
        h = y.shape[1]
        X, labels = self._regressors(exog, h), self.labels and self.labels.extended(h)
        return self._moved(lambda fits, i: fits.update(y[i], X[i]), labels)

    def apply(self, ys: BatchData, exog: Regressors | None = None) -> "Selections":
        """The same models, coefficients and weights, on other series.

        Args:
            ys: One for each of the selections, in any form that `select_batch` takes.
            exog: Their regressors.
        """
        *arrays, rows, labels = inputs.read_series(self, ys, exog)

        def apply(fits: Fit, series: np.ndarray) -> Fit:
            return fits.apply(*([x[i, : rows[i]] for i in series] for x in arrays))

        return self._moved(apply, labels)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file for `load`, as `Fit.save` does, without the candidates.

        Args:
            path: The file, which is replaced if it exists.
        """
        storage.save_selections(self.fits, self.largest, self.period, self.labels, path)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each series: orders, criteria, coefficients."""
        from ..tables.selections import selections_frame

        return selections_frame(self)

    def summary(self) -> str:
        """How many series converged, and how often each model was chosen."""
        counts = Counter(fit.model for fit in self.fits if fit.converged)
        lines = [f"{count:>7}  {model}" for model, count in counts.most_common()]
        return "\n".join([f"{len(self)} series, {counts.total()} converged", *lines])

    def __len__(self) -> int:
        return len(self.fits)

    @overload
    def __getitem__(self, index: int | np.integer | str) -> Selection: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | AnyArray) -> "Selections": ...
    def __getitem__(self, index: Index | str) -> "Selection | Selections":
        """One series by position or name, or several by a slice, mask or positions."""
        if isinstance(index, str):
            index = (self.labels or Labels()).position(index)
        if isinstance(index, int | np.integer):
            if not -len(self) <= index < len(self):
                raise IndexError(f"Index {index} is outside the batch of {len(self)}.")
            labels = self.labels and self.labels[index]
            return dataclasses.replace(self.fits[index], labels=labels)
        chosen = np.arange(len(self))[index]
        fits = tuple(self.fits[i] for i in chosen)
        labels = self.labels and self.labels[chosen]
        return dataclasses.replace(self, fits=fits, labels=labels)

    def __iter__(self) -> Iterator[Selection]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"Selections({len(self)} series, {self.converged.sum()} converged)"

    def _for_members(self, function: Callable[..., Iterable]) -> list[list]:
        """For each series, a result for each of its members.

        Members with the same differences are stacked as batches of the largest model.
        `function(batch, series, members)` gives a result for each entry of a batch.
        """
        groups, shared = defaultdict(list), (self.layout.row, self.layout.regressors)
        results: list[list] = [list(fit.members) for fit in self.fits]
        for i, members in enumerate(results):
            for rank, member in enumerate(members):
                model = member.model
                groups[model.d, model.seasonal[1]].append((i, rank, member))
        for differences, group in groups.items():
            family = Family(*shared, self.period, *differences)
            states = family.model(self.largest).size(*shared).states
            step = max(_STACK // states**2, 1)
            for first in range(0, len(group), step):
                series, ranks, fits = zip(*group[first : first + step], strict=True)
                batch = like(stack(fits, family.layout(self.largest)), fits[0].coef)
                new = function(batch, np.array(series), fits)
                for i, rank, result in zip(series, ranks, new, strict=True):
                    results[i][rank] = result
        return results

    def _moved(self, move: Callable, labels: Labels | None) -> "Selections":
        """These selections after `move(batch, series)` has given them new states."""

        def members(batch: Fit, series: np.ndarray, fits: Sequence[Fit]) -> list[Fit]:
            batch = jax.tree.map(np.asarray, move(batch, series))
            return [like(moved(fit, batch, j), fit.coef) for j, fit in enumerate(fits)]

        weights = (fit.weights for fit in self.fits)
        fits = tuple(map(Selection.of, self._for_members(members), weights))
        return dataclasses.replace(self, fits=fits, labels=labels)

    def _regressors(self, exog: Regressors | None, h: int) -> AnyArray:
        return regressors_for(exog, h, (len(self),), self.layout.regressors)
