"""`Fit`: the result for one series, or for a batch along a leading axis."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..inference.forecast import Forecast, continuation, normal_quantile, predict
from ..likelihood.methods import Method
from ..likelihood.statespace import advance_filter
from ..models.layout import Layout
from ..precision import as_array, precision
from ..process.params import FilterState
from ..pytree import DETACHED, STATIC, pytree
from ..status import Status
from .inputs import check_regressors, regressors_for
from .labels import Labels
from .summary import Summary, summarize


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and the final filter state, without the data. An immutable pytree.

    In a batch every array has a leading axis, and `fits[i]` is a single fit. A series
    that could not be fitted has NaN estimates, and its status says why.

    Attributes:
        params: The process of the data less their regression, with seasonal factors
            multiplied out.
        coef: The coefficients in data units, in the order of `names`.
        coef_cov: Their covariance, or None if standard errors were not asked for.
        loglik: The exact log-likelihood of `params`, whichever method was maximised.
        nobs: The observed cells, less those that differencing uses up.
        steps: The steps tried, over all starts.
        status: A `Status` code.
        state: The belief about the state in the row after the data.
        rows: The number of rows of the data.
        labels: The names and dates of the data, if they came from a table. JAX
            transformations leave them behind.
    """

    params: Any
    coef: Any
    coef_cov: Any
    loglik: Any
    nobs: Any
    steps: Any
    status: Any
    state: FilterState
    rows: Any
    layout: Layout = dataclasses.field(metadata=STATIC)
    method: Method = dataclasses.field(metadata=STATIC)
    stderr_kind: str | None = dataclasses.field(metadata=STATIC)
    labels: Labels | None = dataclasses.field(default=None, metadata=DETACHED)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self.layout.model

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient; regressors from a table keep theirs."""
        regressors = self.labels and self.labels.regressors
        if not regressors:
            return self.layout.names
        names = list(self.layout.names)
        names[self.layout.parts["exog"]] = self.layout.per_variable(*regressors)
        return tuple(names)

    @property
    def stderr(self) -> Any:
        """Standard errors: 0 if fixed, NaN if unavailable, None if not asked for."""
        if self.coef_cov is None:
            return None
        return self.coef_cov.diagonal(0, -2, -1) ** 0.5

    @property
    def converged(self) -> Any:
        """Whether a maximum was reached, on a boundary or not."""
        return self.status <= int(Status.BOUNDARY)

    @property
    def aic(self) -> Any:
        """-2 loglik + 2 h, where h counts the free coefficients and covariances."""
        return 2 * (self._size - self.loglik)

    @property
    def aicc(self) -> Any:
        """AIC + 2 h (h + 1) / (nobs - h - 1); infinite if nobs ≤ h + 1."""
        xp, h = self.coef.__array_namespace__(), self._size
        spare = self.nobs.astype(self.coef.dtype) - h - 1
        penalty = 2 * h * (h + 1) / xp.maximum(spare, 1)
        return self.aic + xp.where(spare > 0, penalty, xp.inf)

    @property
    def bic(self) -> Any:
        """-2 loglik + h log nobs."""
        xp, nobs = self.coef.__array_namespace__(), self.nobs.astype(self.coef.dtype)
        return self._size * xp.log(xp.maximum(nobs, 1)) - 2 * self.loglik

    def forecast(self, h: int, exog: Any = None) -> Forecast:
        """Predict the h rows after the last one given, missing or not.

        A model with regressors needs their next h rows, of shape (h, m) or, per
        series, (B, h, m).
        """
        exog = self._future(h, exog)
        forecast = self._map(_forecast, exog)
        return dataclasses.replace(forecast, labels=self.labels)

    def update(self, y_new: Any, exog: Any = None) -> "Fit":
        """The same coefficients after more rows, with `loglik` and `nobs` extended."""
        if _is_table(y_new) or _is_table(exog):
            from ..tables.frames import continuation

            y_new, exog = continuation(self.labels, y_new, exog, None)
        y_new, batch, row = as_array(y_new, "y_new"), self._batch, self.layout.row
        if y_new.shape == batch + row:
            y_new = y_new.reshape(*batch, 1, *row)
        h = y_new.shape[len(batch)] if y_new.ndim > len(batch) else 0
        if y_new.shape != (*batch, h, *row):
            wanted = ", ".join(map(str, (*batch, "n", *row)))
            raise ValueError(f"y_new must have shape ({wanted}); got {y_new.shape}.")
        if h == 0:
            return self
        self._check_horizon(h)
        exog = regressors_for(exog, h, batch, self.layout.regressors)
        if isinstance(y_new, np.ndarray) and np.isinf(y_new).any() and not batch:
            raise ValueError(
                "y_new holds an infinite value; use NaN for a missing one."
            )
        if not batch:
            check_regressors(exog, y_new)
        fit = self._map(_update, exog, y_new)
        return dataclasses.replace(fit, labels=self.labels and self.labels.extended(h))

    def confint(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of coef ± z · stderr."""
        if self.stderr is None:
            raise ValueError("This needs standard errors; fit with stderr='observed'.")
        half = normal_quantile(level) * self.stderr
        return self.coef - half, self.coef + half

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
        if not isinstance(
            self.status, np.ndarray | np.generic | jax.Array
        ) or isinstance(self.status, jax.core.Tracer):
            return f"Fit({self.model})"
        if self._batch:
            return f"Fit({self.model}, {self.status.size} series, {self.converged.sum()} converged)"
        return f"Fit({self.model}, loglik={self.loglik:.4f}, {Status(int(self.status)).name})"

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.status)

    @property
    def _size(self) -> int:
        return int(self.layout.free.sum())

    def _future(self, h: int, exog: Any) -> Any:
        """The regressors of the next h rows, checked."""
        if not isinstance(h, int | np.integer) or h < 1:
            raise ValueError(f"The horizon h must be a whole number ≥ 1; got {h!r}.")
        self._check_horizon(h)
        if _is_table(exog):
            from ..tables.frames import continuation

            _, exog = continuation(self.labels, None, exog, h)
        exog = regressors_for(exog, h, self._batch, self.layout.regressors)
        if not self._batch:
            check_regressors(exog)
        return exog

    def _check_horizon(self, h: int) -> None:
        available = self.layout.time_rows
        if available is None or isinstance(self.rows, jax.core.Tracer):
            return
        if np.max(self.rows) + h > available:
            raise ValueError(
                f"The model varies in time over {available} rows, but {np.max(self.rows) + h} "
                "are needed; build it with rows for the future too."
            )

    def _map(self, function: Callable, *arrays: Any) -> Any:
        """function(fit, *arrays) for each series, in this fit's precision."""
        with precision(self.coef, self, arrays) as call:
            return call.result(_mapped(function, self, *call.cast(arrays)))


@functools.partial(jax.jit, static_argnums=0)
def _mapped(function: Callable, fit: Fit, *arrays: Array) -> Any:
    def over(axes: int) -> Callable:
        if axes == 0:
            return lambda arguments: function(*arguments)
        return lambda arguments: lax.map(over(axes - 1), arguments)

    return over(fit.status.ndim)((fit, *arrays))


def _forecast(fit: Fit, exog: Array) -> Forecast:
    effect = fit.layout.regression(fit.coef, exog)
    return predict(fit.params, fit.state, fit.rows, effect)


def _update(fit: Fit, exog: Array, y: Array) -> Fit:
    seen = ~jnp.isnan(y).reshape(len(y), -1).all(1)
    known = jnp.isfinite(exog).all(1)
    errors = y - fit.layout.regression(fit.coef, jnp.where(known[:, None], exog, 0))
    model = continuation(fit.params, fit.rows, len(y))
    loglik, count, state = advance_filter(model, errors, fit.state)
    status = jnp.where(
        jnp.any(seen & ~known), jnp.int32(Status.BAD_REGRESSOR), fit.status
    )
    status = jnp.where(jnp.isinf(y).any(), jnp.int32(Status.NON_FINITE), status)
    loglik, state = jax.tree.map(
        lambda x: jnp.where(status == fit.status, x, jnp.nan), (loglik, state)
    )
    return dataclasses.replace(
        fit,
        loglik=fit.loglik + loglik,
        nobs=fit.nobs + count.astype(jnp.int32),
        status=status,
        state=state,
        rows=fit.rows + len(y),
    )


def _is_table(data: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)
