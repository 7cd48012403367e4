"""`Selections`: what `select_batch` returns."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from jaxtyping import Array, Int

from .._core.checks import check_key
from .._core.labels import Labels
from .._core.types import AnyArray, BatchData, PointForecast, Regressors
from ..fitting.boxcox import FIELDS, BoxCox, invert, transform
from ..models.arma.family import ArmaModel
from ..models.layout import Layout
from ..selection import driver
from ..selection.orders import Orders, like
from . import calibration, inputs, stacked, storage, updating
from .average import Selection
from .calibration import Windows
from .forecast import Forecast
from .groups import Group, gathered, mixed, with_leaves
from .joining import latest
from .members import Members
from .preparation import Preparation
from .refitting import (
    checked,
    joined_options,
    plain_options,
    read_histories,
    shared,
    usual_options,
)

if TYPE_CHECKING:
    import pandas as pd


def _column(name: str) -> Any:
    def values(self: "Selections") -> np.ndarray:
        return self._members.column(name)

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
        options: The keywords of `select_batch` by which `refit` selects for a new id.
    """

    fits: Sequence[Selection]
    largest: Orders
    period: int
    labels: Labels | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    status, converged = map(_column, ["status", "converged"])
    nobs, steps, rows = map(_column, ["nobs", "steps", "rows"])
    loglik, aic, aicc, bic = map(_column, ["loglik", "aic", "aicc", "bic"])
    boxcox, boxcox_offset, boxcox_scale = map(_column, FIELDS)
    calibration, outlier_cells = map(_column, ["calibration", "outlier_cells"])

    def __post_init__(self) -> None:
        vars(self)["fits"] = Members.of(self.fits)

    @property
    def models(self) -> tuple[ArmaModel, ...]:
        """The chosen models. A series that could not be fitted has white noise."""
        return tuple(self._groups[j].fits.model for j in self._chosen.tolist())

    @property
    def orders(self) -> Int[np.ndarray, "B 6"]:
        """p, d, q, P, D and Q for each series."""
        models = (group.fits.model for group in self._groups)
        rows = [model.order + model.seasonal[:3] for model in models]
        return np.array(rows, int).reshape(-1, 6)[self._chosen]

    @property
    def outliers(self) -> list[np.ndarray]:
        """`Fit.outliers` for each series."""
        parts = (np.fromiter(x.fits.outliers, object) for x in self._groups)
        return list(gathered(self._groups, list(parts))) if len(self) else []

    @property
    def layout(self) -> Layout:
        """The first series' layout, whose rows and regressors all of them share."""
        if not len(self):
            raise ValueError("The batch holds no series.")
        return self._members.first_layout

    def forecast(
        self,
        h: int,
        exog: Regressors | None = None,
        *,
        point: PointForecast = "median",
        strict: bool = True,
    ) -> Forecast:
        """Predict the h rows after each series' last.

        Args:
            h: The horizon.
            exog: The next h rows of any regressors, as in `Fit.forecast`.
            point: As in `Fit.forecast`.
            strict: As in `Fit.forecast`.
        """
        exog = inputs.read_future(self, h, exog, strict)
        mean, cov = self._moments(exog)
        forecast = self._predicted(
            mean, calibration.scaled(cov, self.calibration), point
        )
        forecast = dataclasses.replace(forecast, labels=self.labels)
        return forecast._with_status(self.status, exog)

    def simulate(
        self, key: Array, h: int, paths: int = 1, exog: Regressors | None = None
    ) -> AnyArray:
        """Draw future paths, of shape (B, paths, h); for an average, from its members.

        Args:
            key: A JAX random key.
            h: The horizon.
            paths: How many to draw for each series.
            exog: As in `forecast`.
        """
        paths, exog = (
            inputs.check_paths(self, paths, h),
            inputs.read_future(self, h, exog, True),
        )
        drawn = stacked.paths(self._stacks, check_key(key), np.asarray(exog), paths)
        if self.calibration is not None:
            drawn = calibration.stretched(
                drawn, self._moments(exog)[0], self.calibration
            )
        drawn = drawn if self._form is None else invert(drawn, self._form, 1)
        return like(drawn, self._members.sample)

    def update(
        self, y_new: BatchData, exog: Regressors | None = None, *, strict: bool = True
    ) -> "Selections":
        """The same models, coefficients and weights after more rows.

        Args:
            y_new: The rows that follow each series, as in `Fit.update`.
            exog: Their regressors.
            strict: False passes over a table's unknown ids, and rows already seen.
        """
        return updating.update(self, y_new, exog, strict)

    def apply(self, ys: BatchData, exog: Regressors | None = None) -> "Selections":
        """The same models, coefficients and weights, on other series.

        Args:
            ys: One for each of the selections, in any form that `select_batch` takes.
            exog: Their regressors.
        """
        data = inputs.read_series(self, ys, exog, same=False)
        groups = stacked.applied(self._stacks, data)
        fits = self._members.changed(groups)
        return dataclasses.replace(self, fits=fits, labels=data.labels)

    def refit(
        self, ys: BatchData, exog: Regressors | None = None, **options: Any
    ) -> "Selections":
        """New coefficients for the same orders and weights, keeping any calibration.

        A new id is selected for afresh, and so is one whose model could not be fitted,
        then or now. An id that the table lacks keeps its fit.

        Args:
            ys: The whole of each series, in any form that `select_batch` takes.
            exog: Their regressors.
            **options: Those of `select_batch`, other than `dtype` and those that
                describe a table; by default the ones that it was given.

        Raises:
            ValueError: If series that `concat` joined differ in their `boxcox`,
                `outliers` or `prior`, and it is not given.
        """
        data = read_histories(self.labels, len(self), bool(self.layout.row), ys, exog)
        places, asked = data.examples(len(self)), self.options.get("boxcox")
        kept = {**self.options, **usual_options(self, places, checked(options), asked)}
        if "prior" not in kept:
            models = (self._groups[j].fits for j in set(self._chosen[places].tolist()))
            kept["prior"] = shared("prior", (x.prior for x in models))
        own: dict[str, Any] = {"progress": None} | kept
        if own.pop("period", self.period) != self.period:
            raise ValueError("refit keeps the period; for another, use select_batch.")
        steps = own.pop("boxcox"), own.pop("outliers"), own["prior"]
        prepared = Preparation(None, lambda: self.period, *steps).of_batch(*data[:2])
        known = self._members.known(data.places)
        choices, largest = driver.select_batch(
            prepared.values, data.exog, period=self.period, known=known, **own
        )
        pairs = zip(prepared.each(), choices, strict=True)
        fits = [one.attach(Selection.of(*choice)) for one, choice in pairs]
        new = Selections(fits, largest, self.period, data.labels, plain_options(kept))
        new = new._with(**data.calibration(self.calibration))
        named = self.labels and self.labels.names_series
        old = dataclasses.replace(self, options=new.options)
        return Selections._joined([old, new]) if named else new

    def calibrate(self, backtest: Windows) -> "Selections":
        """The same selections, with intervals scaled by the errors of a backtest.

        Args:
            backtest: As in `Fit.calibrate`.
        """
        factors = calibration.factors(backtest).astype(self.loglik.dtype)
        return self._with(calibration=np.tile(factors, (len(self), 1)))

    def fitted(
        self,
        ys: BatchData,
        exog: Regressors | None = None,
        *,
        point: PointForecast = "median",
        as_frame: bool = False,
    ) -> "AnyArray | pd.Series | pd.DataFrame":
        """The prediction of each row from those before it, by the whole of an average.

        Args:
            ys: The data.
            exog: Their regressors.
            point: As in `Fit.forecast`.
            as_frame: As in `Fit.residuals`.
        """
        data = inputs.read_series(self, ys, exog)
        values = self._predicted(*stacked.one_step(self._stacks, data), point).mean
        return data.to_frame(values) if as_frame else values

    def residuals(
        self,
        ys: BatchData,
        exog: Regressors | None = None,
        *,
        standardized: bool = True,
        as_frame: bool = False,
    ) -> "AnyArray | pd.Series | pd.DataFrame":
        """The errors of those predictions, on the scale of any transformation.

        Args:
            ys: The data.
            exog: Their regressors.
            standardized: As in `Fit.residuals`.
            as_frame: As in `Fit.residuals`.
        """
        data = inputs.read_series(self, ys, exog)
        mean, cov = stacked.one_step(self._stacks, data)
        y = data.y if self._form is None else transform(data.y, self._form, 1)
        errors = np.asarray(y) - mean
        values = stacked.whitened(errors, cov) if standardized else errors
        return data.to_frame(values) if as_frame else like(values, self._members.sample)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file for `load`, as `Fit.save` does, without the candidates.

        Args:
            path: The file, which is replaced if it exists.
        """
        batch = {"largest": self.largest, "period": int(self.period)}
        batch |= {"options": dict(self.options)} if self.options else {}
        storage.save_selections(self._groups, self.labels, path, **batch)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each series: orders, criteria, coefficients."""
        from ..tables.selections import selections_frame

        winners = (x.take(x.rank == 0) for x in self._groups if not x.rank.all())
        return selections_frame(self, [(x.series, x.fits) for x in winners])

    def summary(self) -> str:
        """How many series converged, and how often each model was chosen."""
        pairs = zip(self.models, self.converged, strict=True)
        counts = Counter(model for model, converged in pairs if converged)
        lines = [f"{count:>7}  {model}" for model, count in counts.most_common()]
        return "\n".join([f"{len(self)} series, {counts.total()} converged", *lines])

    def __len__(self) -> int:
        return len(self.fits)

    @overload
    def __getitem__(self, index: int | np.integer | str) -> Selection: ...  # pyright: ignore[reportOverlappingOverload]
    @overload
    def __getitem__(
        self, index: slice | Sequence[int | str] | AnyArray
    ) -> "Selections": ...
    def __getitem__(self, index: Any) -> "Selection | Selections":
        """One series by position or name, or several by a list, a slice or a mask."""
        index = (self.labels or Labels()).positions(index)
        if isinstance(index, int | np.integer):
            if not -len(self) <= index < len(self):
                raise IndexError(f"Index {index} is outside the batch of {len(self)}.")
            labels = self.labels and self.labels[index]
            return dataclasses.replace(self._members[index], labels=labels)
        chosen = np.arange(len(self))[index]
        labels = self.labels and self.labels[chosen]
        return dataclasses.replace(self, fits=self._members.take(chosen), labels=labels)

    def __iter__(self) -> Iterator[Selection]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"Selections({len(self)} series, {int(self.converged.sum())} converged)"

    @staticmethod
    def _joined(parts: Sequence["Selections"]) -> "Selections":
        shapes = {(x.period, x.layout.row, x.layout.regressors) for x in parts}
        if len(shapes) > 1:
            raise ValueError(
                "Selections must have one period, shape of rows and number of "
                f"regressors; got {sorted(shapes)}."
            )
        kept, labels = latest([x.labels for x in parts], list(map(len, parts)))
        fits = Members.joined([x._members for x in parts]).take(kept)
        largest = Orders(*np.max([x.largest for x in parts], 0).tolist())
        options = joined_options([x.options for x in parts])
        return Selections(fits, largest, parts[0].period, labels, options)

    @property
    def _members(self) -> Members:
        return Members.of(self.fits)

    @property
    def _groups(self) -> Sequence[Group]:
        return self._members.groups

    @property
    def _stacks(self) -> stacked.Stacks:
        return stacked.stacks(self._groups, self.largest, self.period)

    @property
    def _chosen(self) -> Int[np.ndarray, " B"]:
        """The group of each series' winner."""
        numbers = [np.full(len(x.rank), j) for j, x in enumerate(self._groups)]
        return gathered(self._groups, numbers) if numbers else np.zeros(0, int)

    @property
    def _form(self) -> BoxCox | None:
        return BoxCox.of(self)

    def _with(self, **leaves: Any) -> Self:
        fits = dataclasses.replace(
            self._members, groups=with_leaves(self._groups, **leaves)
        )
        return dataclasses.replace(self, fits=fits)

    def _moments(self, exog: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        exog = np.asarray(exog)
        own = [x.fits._moments(exog[x.series]) for x in self._groups]
        return mixed(self._groups, own, len(self))

    def _advanced(self, y: AnyArray, exog: AnyArray, rows: np.ndarray) -> Self:
        arrays = np.asarray(y), np.asarray(exog), rows

        def moved(group: Group) -> Group:
            fits = group.fits._advanced(*(x[group.series] for x in arrays))
            return group._replace(fits=fits)

        fits = self._members.changed(list(map(moved, self._groups)))
        return dataclasses.replace(self, fits=fits)

    def _predicted(
        self, mean: AnyArray, cov: AnyArray, point: PointForecast
    ) -> Forecast:
        forecast = Forecast(mean, cov, vector=bool(self.layout.row))
        return like(forecast.inverted(self._form, point), self._members.sample)
