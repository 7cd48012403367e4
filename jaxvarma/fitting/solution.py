"""The plain arrays that a fit yields, and the figures that follow from them."""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import numpy as np

from .._core.labels import Labels
from .._core.pytree import DETACHED, STATIC, pytree
from .._core.status import Status
from .._core.types import AnyArray, namespace
from ..likelihood.registry import Method
from ..likelihood.routes import Route
from ..models.base import Model
from ..models.layout import Layout
from ..models.priors import Prior
from ..process.params import FilterState
from ..process.statespace import Process

if TYPE_CHECKING:
    from .boxcox import Transformed

# In `outlier_cells`: no further outlier, and a series in which none is looked for.
NO_CELL, UNSCREENED = -1, -2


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
        boxcox_offset: c in the transformation ((y / s)^λ - c) / λ. It is 1, or 0 for a
            series so far from 1 in size that subtracting 1 would round it away.
        boxcox_scale: s. It is 1, or a power of ten near the data if their power would
            leave the range of the dtype.
        calibration: After `calibrate`, the factor on the standard error of each step of
            a forecast. Later steps have the last.
        outlier_cells: Under `outliers=True`, the cells that `outliers` lists, counted
            along the rows and followed by -1. A series that was not screened has -2.
        routes: The kernels that the fit took: one route for a single fit, and in a
            batch one for each kind of series that it was prepared for. JAX
            transformations and saved files leave them behind.
    """

    params: Process
    coef: AnyArray
    coef_cov: AnyArray | None
    loglik: AnyArray
    nobs: AnyArray
    steps: AnyArray
    status: AnyArray
    state: FilterState
    rows: AnyArray
    layout: Layout = dataclasses.field(metadata=STATIC)
    method: Method = dataclasses.field(metadata=STATIC)
    stderr_kind: str | None = dataclasses.field(metadata=STATIC)
    labels: Labels | None = dataclasses.field(default=None, metadata=DETACHED)
    boxcox: AnyArray | None = dataclasses.field(default=None, kw_only=True)
    boxcox_offset: AnyArray | None = dataclasses.field(default=None, kw_only=True)
    boxcox_scale: AnyArray | None = dataclasses.field(default=None, kw_only=True)
    calibration: AnyArray | None = dataclasses.field(default=None, kw_only=True)
    outlier_cells: AnyArray | None = dataclasses.field(default=None, kw_only=True)
    routes: tuple[Route, ...] = dataclasses.field(
        default=(), kw_only=True, metadata=DETACHED
    )

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.layout.model

    @property
    def prior(self) -> Prior | None:
        """The prior under which the estimates are a posterior mode, or None."""
        return self.layout.prior

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient; regressors from a table keep theirs."""
        regressors = self.labels and self.labels.regressors
        if not regressors:
            return self.layout.names
        names = list(self.layout.names)
        names[self.layout.parts["exog"]] = self.layout.regressor_names(regressors)
        return tuple(names)

    @property
    def stderr(self) -> AnyArray | None:
        """Standard errors: 0 if fixed, NaN if unavailable, None if not asked for."""
        if self.coef_cov is None:
            return None
        return self.coef_cov.diagonal(0, -2, -1) ** 0.5

    @property
    def converged(self) -> AnyArray:
        """Whether a maximum was reached, on a boundary or not."""
        return self.status <= int(Status.BOUNDARY)

    @property
    def outliers(self) -> np.ndarray | list[np.ndarray]:
        """The rows whose values `outliers=True` took for gaps, counted from 0.

        With several variables they are pairs of row and column. A batch has a list.
        """
        cells = self.outlier_cells
        cells = np.zeros((*self._batch, 0), int) if cells is None else np.asarray(cells)

        def listed(own: np.ndarray) -> np.ndarray:
            own = own[own >= 0]
            return np.c_[np.divmod(own, self.layout.k)] if self.layout.row else own

        return list(map(listed, cells)) if self._batch else listed(cells)

    @property
    def aic(self) -> AnyArray:
        """-2 loglik + 2 h, where h counts the free coefficients and covariances."""
        return self._criteria["aic"]

    @property
    def aicc(self) -> AnyArray:
        """AIC + 2 h (h + 1) / (nobs - h - 1); infinite if nobs ≤ h + 1."""
        return self._criteria["aicc"]

    @property
    def bic(self) -> AnyArray:
        """-2 loglik + h log nobs."""
        return self._criteria["bic"]

    def _transformed(self, data: "Transformed") -> Self:
        """This fit to transformed values, with the likelihood of the original data."""
        return data.attach(self)

    @property
    def _criteria(self) -> dict[str, AnyArray]:
        return criteria(self.loglik, self._size, self.nobs.astype(self.coef.dtype))

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.status)

    @property
    def _size(self) -> int:
        return int(self.layout.free.sum())

    @property
    def _outline(self) -> Process:
        """The process of one series, with shapes for leaves."""
        axes = len(self._batch)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype), self.params
        )


def criteria(loglik: AnyArray | float, h: AnyArray | int, nobs: AnyArray | int) -> dict:
    """AIC, AICc and BIC for h free coefficients, as `Solution` defines them."""
    xp, aic, spare = namespace(loglik, nobs), 2 * (h - loglik), nobs - h - 1
    penalty = xp.where(spare > 0, 2 * h * (h + 1) / xp.maximum(spare, 1), xp.inf)
    bic = h * xp.log(xp.maximum(nobs, 1)) - 2 * loglik
    return {"aic": aic, "aicc": aic + penalty, "bic": bic}
