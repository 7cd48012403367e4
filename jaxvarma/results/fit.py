"""`Fit`: the result for one series, or for a batch along a leading axis."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from .._core.checks import check_count, check_key, is_traced
from .._core.labels import Labels
from .._core.precision import as_array
from .._core.pytree import pytree
from .._core.status import Status
from ..filters.prediction import PredictionErrors
from ..filters.smoother import Smoothed
from ..fitting.boxcox import Transformed, invert
from ..fitting.inputs import check_regressors, regressors_for
from ..inference.hypotheses import ChiSquared, normal_quantile
from ..inference.profiles import profile_intervals
from ..process.timing import time_rows
from . import inputs, postestimation, restrictions, scenarios, storage
from .analysis import Analysis
from .bootstrap import refit
from .components import Components
from .forecast import Forecast
from .mapping import map_fit
from .summary import Summary, summarize


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Analysis):
    """Estimates and the final filter state, without the data. An immutable pytree.

    In a batch every array has a leading axis, and `fits[i]` is a single fit. A series
    that could not be fitted has NaN estimates, and its status says why. Methods that
    need the data take them again, in any form that `fit` or `fit_batch` does.
    """

    def forecast(
        self, h: int, exog: Any = None, *, given: Any = None, point: str = "median"
    ) -> Forecast:
        """Predict the h rows after the last one given, missing or not.

        Args:
            h: The horizon.
            exog: The next h rows of any regressors, of shape (h, m) or, for each series
                its own, (B, h, m); or a table, which is matched by time.
            given: Part of the future, on the scale of the data: an array of h rows with
                NaN where it is free, a table, or a dict of some variables' next values.
                The rest is predicted given all of it.
            point: Under a Box-Cox transformation, whether the point forecast is the
                "median" or the "mean". Without one they are the same.

        Examples:
            >>> import jaxvarma as jv
            >>> fit = jv.fit(jv.ARIMA(2, 0, 0), jv.datasets.macro()["unemp"])
            >>> fit.forecast(2).mean.round(1)
            array([9.7, 9.7])
        """
        exog = self._future(h, exog)
        if given is None:
            mean, cov = map_fit(postestimation.forecast, self, exog)
        else:
            mean, cov = scenarios.forecast(self, h, exog, given)
        forecast = Forecast(mean, cov, self.labels, vector=bool(self.layout.row))
        return forecast.inverted(self.boxcox, point)

    def simulate(self, key: Any, h: int, paths: int = 1, exog: Any = None) -> Any:
        """Draw future paths, of shape (paths, h) or (paths, h, k) for each series.

        Args:
            key: A JAX random key.
            h: The horizon.
            paths: How many to draw.
            exog: As in `forecast`.
        """
        shape = *self._batch, check_count(paths, "paths", 1)
        keys = jax.random.split(check_key(key), shape)
        drawn = map_fit(postestimation.simulate, self, self._future(h, exog), keys)
        return self._inverted(drawn)

    def update(self, y_new: Any, exog: Any = None) -> Self:
        """The same coefficients after more rows, with `loglik` and `nobs` extended.

        Args:
            y_new: The rows that follow the data, or a single one.
            exog: Their regressors.
        """
        y_new, exog = inputs.following(self.labels, y_new, exog)
        y_new, batch, row = as_array(y_new, "y_new"), self._batch, self.layout.row
        if y_new.shape == (*batch, 0, *row):
            return self
        if y_new.shape == batch + row:
            y_new = y_new.reshape(*batch, 1, *row)
        y_new, exog = inputs.check_rows(self, y_new, exog, "y_new")
        h = y_new.shape[len(batch)]
        self._check_time(self.rows, h)
        fit = map_fit(postestimation.update, self, self._modelled(y_new), exog)
        fit = self._with_jacobian(fit, y_new, self.nobs)
        return dataclasses.replace(fit, labels=self.labels and self.labels.extended(h))

    def apply(self, y: Any, exog: Any = None) -> Self:
        """The same estimates, with the likelihood and final state of another series.

        Args:
            y: The other series.
            exog: Its regressors.
        """
        data, labels = self._data(y, exog)
        # Gaps under differencing take a much larger filter; spare other series it.
        gaps = not getattr(self.params, "differences", ()) or data.may_have_gaps
        arrays = self._modelled(data.y), data.exog, data.rows
        fit = map_fit(postestimation.apply, self, *arrays, gaps=gaps)
        return dataclasses.replace(self._with_jacobian(fit, data.y), labels=labels)

    def smooth(self, y: Any, exog: Any = None, *, states: bool = True) -> Smoothed:
        """Missing values, shocks and states given all the data.

        Under a Box-Cox transformation the filled values are medians, and they and their
        variances are on the scale of the data. Shocks and states are not.

        Args:
            y: The data.
            exog: Their regressors.
            states: False leaves out the states, which saves memory.
        """
        data, _ = self._data(y, exog)
        arrays = self._modelled(data.y), data.exog
        result = map_fit(postestimation.smooth, self, *arrays, states=bool(states))
        if self.boxcox is None:
            return result
        filled = Forecast(result.values, result.cov, vector=bool(self.layout.row))
        filled, xp = filled.inverted(self.boxcox), result.values.__array_namespace__()
        values = xp.where(xp.isnan(data.y), filled.mean, data.y)
        return result._replace(
            values=values, variances=filled.stderr**2, cov=filled.cov
        )

    def components(self, y: Any, exog: Any = None) -> Components:
        """The model's named states given all the data, such as a level and a season.

        Args:
            y: The data.
            exog: Their regressors.

        Raises:
            ValueError: If the model does not name its states.
        """
        states = self.model.states(self.layout.row)
        if not states:
            raise ValueError(
                f"{self.model} has no named components; smooth gives its states."
            )
        _, labels = self._data(y, exog)
        return Components.of(self.smooth(y, exog), states, labels)

    def residuals(
        self,
        y: Any,
        exog: Any = None,
        *,
        standardized: bool = True,
        as_frame: bool = False,
    ) -> Any:
        """One-step errors, of the transformed data if there is a transformation.

        They are NaN in gaps, and in the rows that differencing uses up.

        Args:
            y: The data.
            exog: Their regressors.
            standardized: Whether to scale them to be independent standard normal.
            as_frame: Whether to return a pandas Series or frame with the names and
                dates of `y`.
        """
        data, labels = self._data(y, exog)
        result = self._one_step(data)
        values = result.standardized if standardized else result.errors
        return inputs.by_row(self, values, data, labels) if as_frame else values

    def fitted(
        self, y: Any, exog: Any = None, *, point: str = "median", as_frame: bool = False
    ) -> Any:
        """The prediction of each row from those before it, on the scale of the data.

        Args:
            y: The data.
            exog: Their regressors.
            point: As in `forecast`.
            as_frame: As in `residuals`.
        """
        data, labels = self._data(y, exog)
        result = self._one_step(data)
        forecast = Forecast(
            result.predictions, result.cov, vector=bool(self.layout.row)
        )
        values = forecast.inverted(self.boxcox, point).mean
        return inputs.by_row(self, values, data, labels) if as_frame else values

    def confint(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of coef ± z · stderr.

        Args:
            level: The confidence.
        """
        self._require_errors()
        half = normal_quantile(level) * self.stderr
        return self.coef - half, self.coef + half

    def profile_confint(
        self, y: Any, exog: Any = None, *, level: float = 0.95, names: Any = None
    ) -> tuple[Any, Any]:
        """Profile-likelihood intervals for the named coefficients, or all of them.

        An end is the edge of the model if the likelihood stays high that far, and NaN
        if a search failed. It needs no standard errors, and cannot be traced.

        Args:
            y: The data that were fitted.
            exog: Their regressors.
            level: The confidence.
            names: One name or several.
        """
        data, _ = self._data(y, exog)
        chosen = restrictions.positions(self, self.names if names is None else names)
        estimates = self.layout, self.method, self.coef, self.converged
        return profile_intervals(
            *estimates, self._modelled(data.y), data.exog, chosen, level
        )

    def bootstrap(
        self, key: Any, y: Any, exog: Any = None, *, draws: int = 500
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

    def wald_test(self, hypothesis: Any, values: Any = None) -> ChiSquared:
        """Test that named coefficients, or a matrix times `coef`, equal `values`.

        Args:
            hypothesis: Names, a dict of names and values, or a matrix with a row for
                each restriction.
            values: What they equal; zero by default.
        """
        self._require_errors()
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

    def to_frame(self) -> Any:
        """A pandas table: a row per coefficient or, in a batch, per series."""
        from ..tables.frames import fit_frame

        return fit_frame(self)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("A single fit has no length and cannot be indexed.")
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Fit":
        """One series by position or name, or several by a slice, mask or positions."""
        size = len(self)
        if isinstance(index, str):
            index = (self.labels or Labels()).position(index)
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"Index {index} is outside the batch of {size} fits.")
        if isinstance(index, list):
            index = np.asarray(index)
        fit = jax.tree.map(lambda leaf: leaf[index], self)
        return dataclasses.replace(fit, labels=self.labels and self.labels[index])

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

    def _future(self, h: int, exog: Any) -> Any:
        """The regressors of the next h rows, checked."""
        self._check_time(self.rows, check_count(h, "The horizon h", 1))
        _, exog = inputs.following(self.labels, None, exog, h)
        exog = regressors_for(exog, h, self._batch, self.layout.regressors)
        if not self._batch:
            check_regressors(exog)
        return exog

    def _data(self, y: Any, exog: Any) -> tuple[inputs.Data, Labels | None]:
        data, labels = inputs.read_data(self, y, exog)
        self._check_time(data.rows)
        return data, labels

    def _one_step(self, data: inputs.Data) -> PredictionErrors:
        return map_fit(postestimation.one_step, self, self._modelled(data.y), data.exog)

    def _transformed(self, data: Transformed) -> Self:
        """This fit to transformed values, as one to the data themselves."""
        return data.attach(self)

    def _modelled(self, y: Any) -> Any:
        """Data on the model's scale."""
        if self.boxcox is None:
            return y
        return Transformed(y, self.boxcox, len(self._batch)).values

    def _inverted(self, z: Any) -> Any:
        return z if self.boxcox is None else invert(z, self.boxcox, len(self._batch))

    def _with_jacobian(self, fit: Self, y: Any, before: Any = 0) -> Self:
        if self.boxcox is None:
            return fit
        return Transformed(y, self.boxcox, len(self._batch)).attach(fit, before)

    def _check_time(self, rows: Any, more: int = 0) -> None:
        available = time_rows(self._outline)
        if available is None or is_traced(rows):
            return
        if (needed := np.asarray(rows).max() + more) > available:
            raise ValueError(
                f"The model varies in time over {available} rows, but {needed} "
                "are needed; build it with rows for the future too."
            )

    def _require_errors(self) -> None:
        if self.coef_cov is None:
            raise ValueError("This needs standard errors; fit with stderr='observed'.")
