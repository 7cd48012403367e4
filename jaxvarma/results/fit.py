"""`Fit`: the result for one series, or for a batch along a leading axis."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.checks import check_count, check_key, is_traced
from .._core.labels import Labels
from .._core.precision import as_array, precision
from .._core.pytree import pytree
from .._core.status import Status
from ..filters.smoother import Smoothed
from ..fitting.inputs import check_regressors, regressors_for
from ..fitting.solution import Solution
from ..inference.hypotheses import ChiSquared, normal_quantile
from ..inference.profiles import profile_intervals
from ..process.timing import time_rows
from . import inputs, postestimation, restrictions, storage
from .forecast import Forecast
from .summary import Summary, summarize


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Solution):
    """Estimates and the final filter state, without the data. An immutable pytree.

    In a batch every array has a leading axis, and `fits[i]` is a single fit. A series
    that could not be fitted has NaN estimates, and its status says why. Methods that
    need the data take them again, in any form that `fit` or `fit_batch` does.
    """

    def forecast(self, h: int, exog: Any = None) -> Forecast:
        """Predict the h rows after the last one given, missing or not.

        A model with regressors needs their next h rows, of shape (h, m) or, per
        series, (B, h, m).
        """
        mean, cov = self._map(postestimation.forecast, self._future(h, exog))
        return Forecast(mean, cov, self.labels, vector=bool(self.layout.row))

    def simulate(self, key: Any, h: int, paths: int = 1, exog: Any = None) -> Any:
        """Draw future paths, of shape (paths, h) or (paths, h, k) for each series."""
        shape = *self._batch, check_count(paths, "paths", 1)
        keys = jax.random.split(check_key(key), shape)
        return self._map(postestimation.simulate, self._future(h, exog), keys)

    def update(self, y_new: Any, exog: Any = None) -> "Fit":
        """The same coefficients after more rows, with `loglik` and `nobs` extended."""
        y_new, exog = inputs.following(self.labels, y_new, exog)
        y_new, batch, row = as_array(y_new, "y_new"), self._batch, self.layout.row
        if y_new.shape == (*batch, 0, *row):
            return self
        if y_new.shape == batch + row:
            y_new = y_new.reshape(*batch, 1, *row)
        y_new, exog = inputs.check_rows(self, y_new, exog, "y_new")
        h = y_new.shape[len(batch)]
        self._check_time(self.rows, h)
        fit = self._map(postestimation.update, y_new, exog)
        return dataclasses.replace(fit, labels=self.labels and self.labels.extended(h))

    def apply(self, y: Any, exog: Any = None) -> "Fit":
        """The same estimates, with the likelihood and final state of another series."""
        data, labels = self._data(y, exog)
        # Gaps under differencing take a much larger filter; spare other series it.
        gaps = not getattr(self.params, "differences", ()) or data.may_have_gaps
        fit = self._map(postestimation.apply, *data, gaps=gaps)
        return dataclasses.replace(fit, labels=labels)

    def smooth(self, y: Any, exog: Any = None, *, states: bool = True) -> Smoothed:
        """Missing values, shocks and, unless `states` is False, states given all y."""
        data, _ = self._data(y, exog)
        return self._map(postestimation.smooth, data.y, data.exog, states=bool(states))

    def residuals(self, y: Any, exog: Any = None, *, standardized: bool = True) -> Any:
        """One-step errors, by default scaled to be independent standard normal.

        NaN in gaps, and in the rows that differencing uses up.
        """
        data, _ = self._data(y, exog)
        result = self._map(postestimation.one_step, data.y, data.exog)
        return result.standardized if standardized else result.errors

    def fitted(self, y: Any, exog: Any = None) -> Any:
        """The prediction of each row from those before it, on the scale of the data."""
        data, _ = self._data(y, exog)
        return self._map(postestimation.one_step, data.y, data.exog).predictions

    def confint(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of coef ± z · stderr."""
        self._require_errors()
        half = normal_quantile(level) * self.stderr
        return self.coef - half, self.coef + half

    def profile_confint(
        self, y: Any, exog: Any = None, *, level: float = 0.95, names: Any = None
    ) -> tuple[Any, Any]:
        """Profile-likelihood intervals for the named coefficients, or all of them.

        An end is the edge of the model if the likelihood stays high that far, and NaN
        if a search failed. It needs no standard errors, and cannot be traced.
        """
        data, _ = self._data(y, exog)
        chosen = restrictions.positions(self, self.names if names is None else names)
        estimates = self.layout, self.method, self.coef, self.converged
        return profile_intervals(*estimates, data.y, data.exog, chosen, level)

    def wald_test(self, hypothesis: Any, values: Any = None) -> ChiSquared:
        """Test that named coefficients, or a matrix times `coef`, equal `values`.

        The values are zero by default; a dict gives names and values together.
        """
        self._require_errors()
        return restrictions.wald_test(self, hypothesis, values)

    def lr_test(self, restricted: "Fit") -> ChiSquared:
        """The likelihood-ratio test of a nested model's fit to the same data."""
        if not isinstance(restricted, Fit):
            kind = type(restricted).__name__
            raise ValueError(f"restricted must be a Fit; got {kind}.")
        return restrictions.lr_test(self, restricted)

    def save(self, path: str | os.PathLike) -> None:
        """Write one versioned file, atomically and without pickle, for `load`."""
        storage.save(self, path)

    def summary(self, level: float = 0.95) -> Summary:
        """A report for a terminal or a notebook, with intervals at this level."""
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

    def _map(self, function: Callable, *arrays: Any, **options: Any) -> Any:
        """function(fit, *arrays, **options) for each series, in its precision."""
        with precision(self.coef, self, arrays) as call:
            arrays = tuple(
                call.cast(x) if jnp.issubdtype(x.dtype, np.floating) else x
                for x in arrays
            )
            return call.result(_mapped(function, tuple(options.items()), self, *arrays))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(function: Callable, options: tuple, fit: Fit, *arrays: Any) -> Any:
    def over(axes: int) -> Callable:
        if axes == 0:
            return lambda arguments: function(*arguments, **dict(options))
        return lambda arguments: lax.map(over(axes - 1), arguments)

    return over(fit.status.ndim)((fit, *arrays))
