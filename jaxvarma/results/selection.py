"""`Selections`: what `select_batch` returns."""

import dataclasses
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._core.checks import check_count
from .._core.labels import Labels
from .._core.precision import as_array
from ..fitting.inputs import regressors_for
from ..models.arma.layout import ArmaLayout
from ..models.arma.model import ArmaModel
from ..selection.orders import Family, Orders, like, moved, stack
from . import inputs, storage
from .average import Selection, mixture
from .fit import Fit
from .forecast import Forecast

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
        return tuple(fit.model for fit in self.fits)

    @property
    def orders(self) -> Int[np.ndarray, "B 6"]:
        """p, d, q, P, D and Q for each series."""
        rows = [model.order + model.seasonal[:3] for model in self.models]
        return np.array(rows, int).reshape(len(self), 6)

    @property
    def layout(self) -> ArmaLayout:
        """The first series' layout, whose rows and regressors all of them share."""
        if not self.fits:
            raise ValueError("The batch holds no series.")
        return self.fits[0].layout  # pyright: ignore[reportReturnType]

    def forecast(self, h: int, exog: Any = None, *, point: str = "median") -> Forecast:
        """Predict the h rows after each series' last.

        Args:
            h: The horizon.
            exog: The next h rows of any regressors, as in `Fit.forecast`.
            point: As in `Fit.forecast`.
        """
        h = check_count(h, "The horizon h", 1)
        _, exog = inputs.following(self.labels, None, exog, h)
        exog, parts = self._regressors(exog, h), defaultdict(dict)
        for series, ranks, _, batch in self._stacks():
            batch = dataclasses.replace(batch, boxcox=None)
            result = batch.forecast(h, exog[series])
            moments = zip(np.asarray(result.mean), np.asarray(result.cov), strict=True)
            for i, rank, pair in zip(series, ranks, moments, strict=True):
                parts[i][rank] = pair
        mixed = [
            mixture(
                np.asarray(fit.weights),
                *map(np.array, zip(*_in_order(parts[i]), strict=True)),
            )
            for i, fit in enumerate(self.fits)
        ]
        mean, cov = map(np.array, zip(*mixed, strict=True))
        forecast = Forecast(mean, cov, vector=bool(self.layout.row))
        first = self.fits[0]
        powers = (
            None if first.boxcox is None else np.array([x.boxcox for x in self.fits])
        )
        forecast = like(forecast.inverted(powers, point), first.coef)
        return dataclasses.replace(forecast, labels=self.labels)

    def update(self, y_new: Any, exog: Any = None) -> "Selections":
        """The same models, coefficients and weights after more rows.

        Args:
            y_new: The rows that follow each series, as in `Fit.update`.
            exog: Their regressors.
        """
        y_new, exog = inputs.following(self.labels, y_new, exog)
        y_new, row = as_array(y_new, "y_new"), self.layout.row
        if y_new.shape == (len(self), *row):
            y_new = y_new[:, None]
        if y_new.ndim < 2 or y_new.shape != (len(self), y_new.shape[1], *row):
            wanted = ", ".join(map(str, (len(self), "n", *row)))
            raise ValueError(f"y_new must have shape ({wanted}); got {y_new.shape}.")
        h = y_new.shape[1]
        exog, labels = (
            self._regressors(exog, h),
            self.labels and self.labels.extended(h),
        )
        return self._moved(lambda fits, i: fits.update(y_new[i], exog[i]), labels)

    def apply(self, ys: Any, exog: Any = None) -> "Selections":
        """The same models, coefficients and weights, on other series.

        Args:
            ys: One for each of the selections, in any form that `select_batch` takes.
            exog: Their regressors.
        """
        (ys, exog, rows), labels = inputs.read_data(self, ys, exog)

        def apply(fits: Fit, series: np.ndarray) -> Fit:
            return fits.apply(*([x[i, : rows[i]] for i in series] for x in (ys, exog)))

        return self._moved(apply, labels)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file for `load`, as `Fit.save` does, without the candidates.

        Args:
            path: The file, which is replaced if it exists.
        """
        storage.save_selections(self.fits, self.largest, self.period, self.labels, path)

    def to_frame(self) -> Any:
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

    def __getitem__(self, index: Any) -> Any:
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

    def _stacks(self) -> Iterator[tuple[np.ndarray, tuple[int, ...], tuple, Fit]]:
        """All members, as batches of the largest model under each of the differences.

        Each batch comes after its members' series, their ranks there, and their fits.
        """
        groups, shared = defaultdict(list), (self.layout.row, self.layout.regressors)
        for i, fit in enumerate(self.fits):
            for rank, member in enumerate(fit.members):
                model = member.model
                groups[model.d, model.seasonal[1]].append((i, rank, member))
        for differences, members in groups.items():
            family = Family(*shared, self.period, *differences)
            step = max(
                _STACK // family.model(self.largest).size(*shared).states ** 2, 1
            )
            for first in range(0, len(members), step):
                series, ranks, fits = zip(*members[first : first + step], strict=True)
                yield np.array(series), ranks, fits, stack(fits, family, self.largest)

    def _moved(self, move: Callable, labels: Labels | None) -> "Selections":
        """These selections after `move(batch, series)` has given them new states."""
        members = defaultdict(dict)
        for series, ranks, fits, batch in self._stacks():
            batch = jax.tree.map(np.asarray, move(batch, series))
            for j, (i, rank, fit) in enumerate(zip(series, ranks, fits, strict=True)):
                members[i][rank] = like(moved(fit, batch, j), fit.coef)
        fits = (
            Selection.of(_in_order(members[i]), x.weights)
            for i, x in enumerate(self.fits)
        )
        return dataclasses.replace(self, fits=tuple(fits), labels=labels)

    def _regressors(self, exog: Any, h: int) -> Any:
        return regressors_for(exog, h, (len(self),), self.layout.regressors)


def _in_order(by_rank: dict[int, Any]) -> list[Any]:
    return [by_rank[rank] for rank in range(len(by_rank))]
