"""The plain arrays that a fit yields, and the figures that follow from them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._core.labels import Labels
from .._core.pytree import DETACHED, STATIC, pytree
from .._core.status import Status
from ..likelihood.registry import Method
from ..models.layout import Layout
from ..process.params import FilterState


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Estimates and the final filter state. `Fit` adds the methods that users call.

    Attributes:
        params: The process of the data less their regression, with seasonal factors
            multiplied out.
        coef: The coefficients in data units, in the order of `names`.
        coef_cov: Their covariance, or None if standard errors were not asked for.
        loglik: The exact log-likelihood of `params`, whichever method was maximised.
            It includes the Jacobian of any transformation, and no prior.
        nobs: The observed cells, less those that differencing uses up.
        steps: The steps tried, over all starts.
        status: A `Status` code.
        state: The belief about the state in the row after the data.
        rows: The number of rows of the data.
        labels: The names and dates of the data, if they came from a table. JAX
            transformations leave them behind.
        boxcox: The power of a Box-Cox transformation, for each variable, or None. The
            coefficients and the state are then those of the transformed data.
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
    boxcox: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self.layout.model

    @property
    def prior(self) -> Any:
        """The prior under which the estimates are a posterior mode, or None."""
        return self.layout.prior

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient; regressors from a table keep theirs."""
        regressors = self.labels and self.labels.regressors
        if not regressors:
            return self.layout.names
        names = list(self.layout.names)
        stems = self.layout.regressor_stems(regressors)
        names[self.layout.parts["exog"]] = self.layout.per_variable(*stems)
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

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.status)

    @property
    def _size(self) -> int:
        return int(self.layout.free.sum())

    @property
    def _outline(self) -> Any:
        """The process of one series, with shapes for leaves."""
        axes = len(self._batch)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype), self.params
        )
