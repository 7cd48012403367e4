"""`update`, for a fit, an average or selections alike."""

import dataclasses
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from .._core.checks import is_traced
from .._core.status import Status
from .._core.types import AnyArray, BatchData, Regressors
from ..fitting.boxcox import BoxCox, transform
from . import calibration
from .inputs import Fitted, GivenSeries, read_later
from .outliers import Screen


class Updatable(Fitted, Protocol):
    """What has states that can move on."""

    @property
    def calibration(self) -> AnyArray | None: ...
    @property
    def outlier_cells(self) -> AnyArray | None: ...
    @property
    def _form(self) -> BoxCox | None: ...
    def _moments(self, exog: AnyArray) -> tuple[AnyArray, AnyArray]: ...
    def _advanced(self, y: AnyArray, exog: AnyArray, rows: np.ndarray) -> Self: ...
    def _with(self, **leaves: AnyArray) -> Self: ...


Fits = TypeVar("Fits", bound=Updatable)


def update(fits: Fits, y: BatchData, exog: Regressors | None, strict: bool) -> Fits:
    """The fits after the rows that follow their data."""
    data = read_later(fits, y, exog, strict)
    if data is None:
        return fits
    if fits.outlier_cells is None or is_traced(data[:2], fits.status):
        moved: Any = fits._advanced(*data[:3])
    else:
        moved = _screened(fits, data)
    return dataclasses.replace(moved, labels=data.labels)


def _screened(fits: Fits, data: GivenSeries) -> Fits:
    """One row at a time, with a gap for each value that its forecast finds wild."""
    screen = Screen(np.asarray(fits.outlier_cells), np.asarray(fits.rows))
    batch, form, k = data.rows.shape, fits._form, fits.layout.k
    for t in range(data.rows.max()):
        y, exog = (np.take(np.asarray(x), [t], len(batch)) for x in data[:2])
        mean, cov = fits._moments(np.nan_to_num(exog))
        cov = np.reshape(calibration.scaled(cov, fits.calibration), (*batch, k, k))
        with np.errstate(all="ignore"):
            errors = (
                y if form is None else transform(y, form, len(batch), False)
            ) - mean
            z = np.reshape(errors, (*batch, k)) / np.sqrt(cov.diagonal(0, -2, -1))
        wild = screen.wild(z) & (np.asarray(fits.status) < Status.DEGENERATE)[..., None]
        moved = np.asarray(t < data.rows, np.int32)
        fits = fits._advanced(np.where(wild.reshape(y.shape), np.nan, y), exog, moved)
        screen = screen.after(wild, moved)
    return fits._with(outlier_cells=screen.cells)
