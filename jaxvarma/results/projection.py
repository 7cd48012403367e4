"""`Projection`: the methods of a `Fit` that look ahead, or move its state."""

import dataclasses
from typing import Self, cast

import jax
import numpy as np
from jaxtyping import Array

from .._core.checks import check_count, check_key
from .._core.types import (
    AnyArray,
    BatchData,
    PointForecast,
    Regressors,
    namespace,
)
from ..fitting.boxcox import BoxCox, Transformed, invert
from ..fitting.solution import NO_CELL, Solution
from . import (
    calibration,
    inputs,
    postestimation,
    scenarios,
    updating,
)
from .analysis import Analysis
from .calibration import Windows
from .forecast import Forecast
from .inputs import GivenSeries, modelled, read_data
from .mapping import map_fit, map_with_care


class Projection(Analysis):
    """A part of `Fit`."""

    def forecast(
        self,
        h: int,
        exog: Regressors | None = None,
        *,
        given: BatchData | None = None,
        point: PointForecast = "median",
        strict: bool = True,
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
            strict: False passes over other ids and times in a table of regressors. A
                series of a batch that lacks its own then has NaN forecasts.

        Examples:
            >>> import jaxvarma as jv
            >>> fit = jv.fit(jv.ARIMA(2, 0, 0), jv.datasets.macro()["unemp"])
            >>> fit.forecast(2).mean.round(1)
            array([9.7, 9.7])
        """
        exog = self._future(h, exog, strict)
        if given is None:
            mean, cov = self._moments(exog)
        else:
            path = modelled(self, scenarios.read_path(self, given, h))
            mean, cov = self._conditional(exog, path)
        forecast = self._predicted(
            mean, calibration.scaled(cov, self.calibration), point
        )
        return forecast._with_status(self.status, exog)

    def simulate(
        self, key: Array, h: int, paths: int = 1, exog: Regressors | None = None
    ) -> AnyArray:
        """Draw future paths, of shape (paths, h) or (paths, h, k) for each series.

        Args:
            key: A JAX random key.
            h: The horizon.
            paths: How many to draw.
            exog: As in `forecast`.
        """
        paths, exog = inputs.check_paths(self, paths, h), self._future(h, exog)
        drawn = self._paths(check_key(key), exog, paths)
        if self.calibration is not None:
            drawn = calibration.stretched(
                drawn, self._moments(exog)[0], self.calibration
            )
        form = BoxCox.of(self)
        return drawn if form is None else invert(drawn, form, len(self._batch))

    def update(
        self, y_new: BatchData, exog: Regressors | None = None, *, strict: bool = True
    ) -> Self:
        """The same coefficients after more rows, with `loglik` and `nobs` extended.

        Given a table, every series moves on to its last time, with a gap for each row
        that it lacks. Under `outliers=True`, a wild new value is a gap too.

        Args:
            y_new: The rows that follow the data, or a single one.
            exog: Their regressors.
            strict: False passes over a table's unknown ids, and rows already seen.
        """
        return updating.update(self, y_new, exog, strict)

    def calibrate(self, backtest: Windows) -> Self:
        """The same fit, with its intervals scaled by the errors of a backtest.

        Each step gets the factor that would have given the backtest's intervals the
        coverage that they claim. `update`, `refit` and `save` keep the factors.

        Args:
            backtest: From `jaxvarma.backtest` with this fit's options, for at least 10
                windows in all. Its series are pooled, and need not be these.
        """
        xp, factors = namespace(self.coef), calibration.factors(backtest)
        factors = np.tile(factors.astype(self.coef.dtype), (*self._batch, 1))
        return self._with(calibration=xp.asarray(factors))

    def apply(self, y: BatchData, exog: Regressors | None = None) -> Self:
        """The same estimates, with the likelihood and final state of another series.

        Args:
            y: The other series.
            exog: Its regressors.
        """
        data = read_data(self, y, exog, same=False)
        return dataclasses.replace(self._applied(data), labels=data.labels)

    @property
    def _form(self) -> BoxCox | None:
        return BoxCox.of(self)

    def _with(self, **leaves: AnyArray) -> Self:
        return dataclasses.replace(self, **leaves)

    def _future(self, h: int, exog: Regressors | None, strict: bool = True) -> AnyArray:
        """The regressors of the next h rows, checked."""
        inputs.check_time(
            self, self.rows, check_count(h, "The horizon h", 1, "horizon")
        )
        return inputs.read_future(self, h, exog, strict)

    # These work on arrays and on the model's scale. An `Average` has its own.

    def _moments(self, exog: AnyArray) -> tuple[AnyArray, AnyArray]:
        return map_fit(postestimation.forecast, self, exog)

    def _conditional(self, exog: AnyArray, path: AnyArray) -> tuple[AnyArray, AnyArray]:
        return map_fit(scenarios.conditional, self, exog, path)

    def _paths(self, key: AnyArray, exog: AnyArray, paths: int) -> AnyArray:
        keys = jax.random.split(key, (*self._batch, paths))
        return map_fit(postestimation.simulate, self, exog, keys)

    def _advanced(self, y: AnyArray, exog: AnyArray, rows: np.ndarray) -> Self:
        inputs.check_time(self, self.rows, int(rows.max(initial=0)))
        fit = map_fit(postestimation.update, self, modelled(self, y), exog, rows)
        return self._with_jacobian(fit, y, self.nobs)

    def _applied(self, data: GivenSeries) -> Self:
        # Gaps under differencing take a much larger filter; spare other series it.
        gaps = not getattr(self.params, "differences", ()) or data.may_have_gaps
        arrays = modelled(self, data.y), data.exog, data.rows
        fit = map_with_care(postestimation.apply, self, *arrays, gaps=gaps)
        fit = self._with_jacobian(fit, data.y)
        cells = self.outlier_cells
        if cells is None:
            return fit
        return fit._with(outlier_cells=namespace(cells).minimum(cells, NO_CELL))

    def _predicted(
        self, mean: AnyArray, cov: AnyArray, point: PointForecast = "median"
    ) -> Forecast:
        """Predictions on the model's scale, as a forecast on that of the data."""
        forecast = Forecast(mean, cov, self.labels, vector=bool(self.layout.row))
        return forecast.inverted(BoxCox.of(self), point)

    def _with_jacobian(
        self, fit: Solution, y: AnyArray, before: AnyArray | int = 0
    ) -> Self:
        """What `update` or `apply` made of this fit, with the Jacobian of y added."""
        if (form := BoxCox.of(self)) is not None:
            fit = Transformed(y, form, len(self._batch)).attach(fit, before)
        return cast(Self, fit)
