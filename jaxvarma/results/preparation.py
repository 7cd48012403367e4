"""What is done to data before a fit, and recorded in it: outliers and Box-Cox."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.checks import check_choice, is_traced
from .._core.labels import Labels
from .._core.types import Power
from ..fitting.boxcox import Transformed
from ..fitting.inputs import one_series, regressors_for
from ..fitting.plan import FitOptions
from ..fitting.solution import Solution
from ..models.arma.model import ARIMA
from ..models.base import Model
from ..models.priors import PriorLike, as_prior
from ..runtime import driver
from ..runtime.chunks import Batch
from ..selection.differencing import residuals
from . import outliers as wild

AnyFit = TypeVar("AnyFit", bound=Solution)

# To seek outliers, a value that a power cannot take is made this share of the least.
_TINY = 1e-3
# A season is part of a selection's pilot model from this many cycles on.
_CYCLES = 3


class Prepared(NamedTuple):
    """The values to fit, and what was done to make them."""

    values: Any
    transformed: Transformed | None = None
    cells: np.ndarray | None = None

    def attach(self, fit: AnyFit) -> AnyFit:
        """The fit to those values on the scale of the data, with its outliers."""
        fit = fit if self.transformed is None else fit._transformed(self.transformed)
        if self.cells is None:
            return fit
        return dataclasses.replace(fit, outlier_cells=self.cells)

    def each(self) -> list["Prepared"]:
        """The series of a batch."""
        none = [None] * len(self.values)
        forms = none if self.transformed is None else self.transformed.each()
        cells = none if self.cells is None else self.cells
        return list(map(Prepared, self.values, forms, cells))


class Preparation(NamedTuple):
    """The caller's options. `model` is None for a selection."""

    model: Model | None
    period: Callable[[], int]  # only some options need one
    boxcox: Power | None
    outliers: bool
    prior: PriorLike | None

    def of_series(self, y: Any, exog: Any) -> Prepared:
        """One series, prepared."""
        if self._does_nothing:
            return Prepared(y)
        y, cells = one_series(y, instead="the batch function"), None
        if self.outliers:
            (y,), (cells,) = self._cleaned([y], [regressors_for(exog, len(y))])
        return self._prepared(y, cells, 0)

    def of_batch(self, ys: Any, exog: Any) -> Prepared:
        """Many, prepared."""
        if self._does_nothing:
            return Prepared(ys)
        ys, exog, *_ = Batch.of(ys, exog)
        return self._prepared(
            *self._cleaned(ys, exog) if self.outliers else (ys, None), 1
        )

    @property
    def _does_nothing(self) -> bool:
        check_choice("outliers", self.outliers, (False, True))
        return self.boxcox is None and not self.outliers

    def _prepared(self, y: Any, cells: np.ndarray | None, axes: int) -> Prepared:
        if self.boxcox is None:
            return Prepared(y, None, cells)
        data = Transformed.of(y, self.boxcox, self.period(), axes)
        model = self.model if isinstance(self.model, Model) else None
        data = data.suited_to(model, as_prior(self.prior))
        return Prepared(data.values, data, cells)

    def _cleaned(self, ys: Any, exog: Any) -> tuple[list, np.ndarray]:
        """The series with gaps for their outliers, and the lists of those."""
        if is_traced(ys, exog):
            raise ValueError(
                "outliers=True needs values; call it outside jit and vmap."
            )
        host, exog = ([np.asarray(x, float) for x in xs] for xs in (ys, exog))
        values = host
        if self.boxcox is not None:
            least = (np.min(y, where=y > 0, initial=np.inf) * _TINY for y in host)
            values = [np.where(y <= 0, x, y) for y, x in zip(host, least, strict=True)]
            values = host if isinstance(self.boxcox, str) else values
            values = self._prepared(values, None, 1).values
        if self.model is None:
            cells = _by_pilot(values, exog, self.period())
        else:
            cells = wild.find(_fitter(self.model, self.prior), values, exog)
        return list(map(wild.blanked, ys, cells)), wild.as_leaf(cells)


def preparation_for(model: Model, labels: Labels | None, *options: Any) -> Preparation:
    """That of a given model, whose period is its own or else that of the dates."""
    return Preparation(model, lambda: period_of(season_of(model), labels), *options)


def season_of(model: object) -> int | None:
    """The period of a seasonal model, or else None."""
    return model.season if isinstance(model, Model) and model.season > 1 else None


def period_of(period: int | None, labels: Labels | None) -> int:
    """The given period, or else that of the dates, or else 1."""
    if period is not None or labels is None:
        return 1 if period is None else period
    from ..tables.cycles import season

    return season(labels)


def _by_pilot(ys: list, exog: list, period: int) -> list[np.ndarray]:
    """The outliers of each variable less its regression, by a model that suits most.

    The tests for differencing and the choice of orders then never see them.
    """
    k = int(np.prod(ys[0].shape[1:]))
    columns = [
        residuals(column, np.nan_to_num(x)) if np.isfinite(column).any() else column
        for y, x in zip(ys, exog, strict=True)
        for column in np.where(np.isinf(y), np.nan, y).reshape(len(y), k).T
    ]
    seasonal = np.array([1 < period <= len(y) / _CYCLES for y in columns])
    found = {}
    for kind in np.unique(seasonal):
        model = ARIMA(1, 1, 1, mean=True)
        model = ARIMA(1, 1, 1, seasonal=(0, 1, 1, period)) if kind else model
        (places,) = np.nonzero(seasonal == kind)
        some = [columns[i] for i in places]
        rows = wild.find(_fitter(model, None), some, [y[:, None][:, :0] for y in some])
        found.update(zip(places.tolist(), rows, strict=True))
    return [
        np.sort(np.concatenate([found[i * k + j] * k + j for j in range(k)]))
        for i in range(len(ys))
    ]


def _fitter(model: Model, prior: PriorLike | None) -> Callable[[list, list], Solution]:
    options = FitOptions(prior=prior)
    return lambda ys, exog: driver.fit_batch(
        model, ys, exog, options, False, None, None
    )
