"""`Fit`: the result for one series, or for a batch along a leading axis."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._core.checks import is_traced
from .._core.labels import Labels
from .._core.pytree import pytree
from .._core.status import Status
from .._core.types import (
    AnyArray,
    BatchData,
    Index,
    PointForecast,
    Regressors,
    namespace,
)
from ..filters.prediction import PredictionErrors
from ..filters.smoother import Smoothed
from ..inference.hypotheses import ChiSquared, normal_quantile
from ..inference.profiles import profile_intervals
from . import (
    inputs,
    postestimation,
    restrictions,
    storage,
)
from .bootstrap import refit
from .components import Components
from .inputs import GivenSeries, modelled, read_data
from .joining import joined, latest
from .mapping import map_with_care
from .projection import Projection
from .refitting import read_histories, refit_batch, refit_members
from .restrictions import Hypothesis
from .summary import Summary, summarize

if TYPE_CHECKING:
    import pandas as pd


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Projection):
    """Estimates and the final filter state, without the data. An immutable pytree.

    In a batch every array has a leading axis, and `fits[i]` is a single fit. A series
    that could not be fitted has NaN estimates, and its status says why. Methods that
    need the data take them again, in any form that `fit` or `fit_batch` does.
    """

    def refit(
        self, y: BatchData, exog: Regressors | None = None, **options: Any
    ) -> "Fit":
        """The same model with new coefficients, keeping any calibration.

        In a batch with names, a new id is added, and one that y lacks keeps its fit.

        Args:
            y: The whole of each series.
            exog: Their regressors.
            **options: Those of `fit` or `fit_batch`, other than `dtype` and those that
                describe a table. The prior, method, standard errors, `boxcox` and
                `outliers` are by default those of this fit.

        Raises:
            ValueError: As those do, and if series that `concat` joined differ in one of
                those options and it is not given.
        """
        if not self._batch:
            data = inputs.read_series(self, y, exog)
            return Fit(**vars(refit_members([self], data, **options)[0]))
        data = read_histories(self.labels, len(self), bool(self.layout.row), y, exog)
        new = Fit(**vars(refit_batch(self, data, **options)))
        named = self.labels and self.labels.names_series
        return Fit._joined([self, new]) if named else new

    def smooth(
        self, y: BatchData, exog: Regressors | None = None, *, states: bool = True
    ) -> Smoothed:
        """Missing values, shocks and states given all the data.

        Under a Box-Cox transformation the filled values are medians, and they and their
        variances are on the scale of the data. Shocks and states are not.

        Args:
            y: The data.
            exog: Their regressors.
            states: False leaves out the states, which saves memory.
        """
        data = read_data(self, y, exog)
        arrays = modelled(self, data.y), data.exog
        result = map_with_care(
            postestimation.smooth, self, *arrays, states=bool(states)
        )
        if self.boxcox is None:
            return result
        filled = self._predicted(result.values, result.cov)
        xp = namespace(result.values)
        values = xp.where(xp.isnan(data.y), filled.mean, data.y)
        return result._replace(
            values=values, variances=filled.stderr**2, cov=filled.cov
        )

    def components(self, y: BatchData, exog: Regressors | None = None) -> Components:
        """The model's named states given all the data, such as a level and a season.

        Args:
            y: The data.
            exog: Their regressors.

        Raises:
            ValueError: If the model does not name its states.
        """
        states = dict(self.model.states(self.layout.row))
        if self.model.varying_inputs:
            names = [
                x.removesuffix(".var") for x in self.names[self.layout.parts["exog"]]
            ]
            states |= {name: j - len(names) for j, name in enumerate(names)}
        if not states:
            raise ValueError(
                f"{self.model} has no named components; smooth gives its states."
            )
        labels = read_data(self, y, exog).labels
        return Components.of(self.smooth(y, exog), states, labels)

    def residuals(
        self,
        y: BatchData,
        exog: Regressors | None = None,
        *,
        standardized: bool = True,
        as_frame: bool = False,
    ) -> "AnyArray | pd.Series | pd.DataFrame":
        """One-step errors, of the transformed data if there is a transformation.

        They are NaN in gaps, and in the rows that differencing uses up.

        Args:
            y: The data.
            exog: Their regressors.
            standardized: Whether to scale them to be independent standard normal.
            as_frame: Whether to return a pandas Series or frame with the names and
                dates of `y`.
        """
        data = read_data(self, y, exog)
        result = self._one_step(data)
        values = result.standardized if standardized else result.errors
        return data.to_frame(values) if as_frame else values

    def fitted(
        self,
        y: BatchData,
        exog: Regressors | None = None,
        *,
        point: PointForecast = "median",
        as_frame: bool = False,
    ) -> "AnyArray | pd.Series | pd.DataFrame":
        """The prediction of each row from those before it, on the scale of the data.

        Args:
            y: The data.
            exog: Their regressors.
            point: As in `forecast`.
            as_frame: As in `residuals`.
        """
        data = read_data(self, y, exog)
        result = self._one_step(data)
        values = self._predicted(result.predictions, result.cov, point).mean
        return data.to_frame(values) if as_frame else values

    def confint(self, level: float = 0.95) -> tuple[AnyArray, AnyArray]:
        """The lower and upper ends of coef ± z · stderr.

        Args:
            level: The confidence.
        """
        variance = restrictions.covariance(self).diagonal(0, -2, -1)
        half = normal_quantile(level) * variance**0.5
        return self.coef - half, self.coef + half

    def profile_confint(
        self,
        y: BatchData,
        exog: Regressors | None = None,
        *,
        level: float = 0.95,
        names: str | Sequence[str] | None = None,
    ) -> tuple[AnyArray, AnyArray]:
        """Profile-likelihood intervals for the named coefficients, or all of them.

        An end is the edge of the model if the likelihood stays high that far, and NaN
        if a search failed. It needs no standard errors, and cannot be traced.

        Args:
            y: The data that were fitted.
            exog: Their regressors.
            level: The confidence.
            names: One name or several.
        """
        data = read_data(self, y, exog)
        chosen = restrictions.positions(self, self.names if names is None else names)
        estimates = self.layout, self.method, self.coef, self.converged
        return profile_intervals(
            *estimates, modelled(self, data.y), data.exog, chosen, level
        )

    def bootstrap(
        self,
        key: Array,
        y: BatchData,
        exog: Regressors | None = None,
        *,
        draws: int = 500,
    ) -> "Fit":
        """The model fitted again, as one batch, to series from resampled residuals.

        Each series keeps the gaps and regressors of y, and any first rows on which the
        likelihood conditions.

        Args:
            key: A JAX random key.
            y: The data that were fitted.
            exog: Their regressors.
            draws: The number of series.

        Returns:
            A `Fit` with an axis of draws after any batch axis, and no standard errors.
        """
        return Fit(**vars(refit(self, key, y, exog, draws)))

    def wald_test(
        self, hypothesis: Hypothesis, values: ArrayLike | None = None
    ) -> ChiSquared:
        """Test that named coefficients, or a matrix times `coef`, equal `values`.

        Args:
            hypothesis: Names, a dict of names and values, or a matrix with a row for
                each restriction.
            values: What they equal; zero by default.
        """
        return restrictions.wald_test(self, hypothesis, values)

    def lr_test(self, restricted: "Fit") -> ChiSquared:
        """The likelihood-ratio test of a nested model's fit to the same data.

        Args:
            restricted: The fit of the smaller model.
        """
        if not isinstance(restricted, Fit):
            kind = type(restricted).__name__
            raise ValueError(f"restricted must be a Fit; got {kind}.")
        return restrictions.lr_test(self, restricted)

    def save(self, path: str | os.PathLike) -> None:
        """Write one versioned file, atomically and without pickle, for `load`.

        Args:
            path: The file, which is replaced if it exists.
        """
        storage.save(self, path)

    def summary(self, level: float = 0.95) -> Summary:
        """A report for a terminal or a notebook.

        Args:
            level: The confidence of its intervals.
        """
        return summarize(self, level)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table: a row per coefficient or, in a batch, per series."""
        from ..tables.frames import fit_frame

        return fit_frame(self)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("A single fit has no length and cannot be indexed.")
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Index | str | Sequence[str]) -> "Fit":
        """One series by position or name, or several by a list, a slice or a mask."""
        size, index = len(self), (self.labels or Labels()).positions(index)
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"Index {index} is outside the batch of {size} fits.")
        fit = jax.tree.map(lambda leaf: leaf[index], self)
        labels = self.labels and self.labels[index]
        return dataclasses.replace(fit, labels=labels, routes=self.routes)

    def __iter__(self) -> Iterator["Fit"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        known = isinstance(self.status, np.ndarray | np.generic | jax.Array)
        if not known or is_traced(self.status):
            return f"Fit({self.model})"
        if self._batch:
            counts = f"{self.status.size} series, {self.converged.sum()} converged"
            return f"Fit({self.model}, {counts})"
        status = Status(int(self.status)).name
        return f"Fit({self.model}, loglik={self.loglik:.4f}, {status})"

    @staticmethod
    def _joined(batches: Sequence["Fit"]) -> "Fit":
        kept, labels = latest([x.labels for x in batches], list(map(len, batches)))
        if kept.min() >= len(batches[0]):
            # A batch that is wholly replaced may have had other options.
            batches, kept = batches[1:], kept - len(batches[0])
        return dataclasses.replace(joined(batches)[kept], labels=labels)

    def _one_step(self, data: GivenSeries) -> PredictionErrors:
        return map_with_care(
            postestimation.one_step, self, modelled(self, data.y), data.exog
        )
