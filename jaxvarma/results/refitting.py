"""What `refit` shares between a batch of fits and selections."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import holds_tables, is_table
from .._core.labels import Labels
from .._core.types import BatchData, Regressors
from ..fitting.padding import blank_leading
from ..fitting.plan import FitOptions
from ..fitting.solution import UNSCREENED, Solution
from ..runtime import driver
from ..runtime.chunks import Batch
from .preparation import preparation_for


class Histories(NamedTuple):
    """Whole series, and the position of each among the fits, or -1 for a new one."""

    ys: Any
    exog: Any
    labels: Labels | None
    places: np.ndarray

    def calibration(self, factors: Any) -> dict[str, np.ndarray]:
        """The fits' own for these series, as a field. A new one gets the median."""
        if factors is None:
            return {}
        factors = np.asarray(factors)
        return {"calibration": np.vstack([factors, np.median(factors, 0)])[self.places]}


def read_histories(
    known: Labels | None,
    count: int,
    vector: bool,
    y: BatchData,
    exog: Regressors | None,
) -> Histories:
    """The data of a refit. Series without names go by their positions."""
    labels = None
    if holds_tables(y) or is_table(exog):
        from ..tables.matching import as_fitted

        # A wide table may have other columns than before.
        others = dataclasses.replace(known or Labels(), series=None, calendar=0, last=0)
        y, exog, labels = as_fitted(y, exog, others, True, vector)
    batch = Batch.of(y, exog)
    ys, exog = blank_leading(batch.ys, batch.exog), batch.exog
    if known and known.names_series:
        if not (labels and labels.names_series):
            raise ValueError("The fits have named series, so refit needs a table.")
        return Histories(ys, exog, labels, known.find(labels.series or ()))
    if len(ys) < count:
        raise ValueError(f"refit needs all the {count} series; got {len(ys)}.")
    places = np.arange(len(ys))
    return Histories(ys, exog, labels, np.where(places < count, places, -1))


def usual_options(fits: Any) -> dict[str, Any]:
    """The `boxcox` and `outliers` that these fits show."""
    powers, cells = fits.boxcox, fits.outlier_cells
    if powers is not None:
        powers = np.asarray(powers)
        powers = powers[0].tolist() if (powers == powers[0]).all() else "auto"
    screened = cells is not None and bool(np.any(cells[:, 0] != UNSCREENED))
    return {"boxcox": powers, "outliers": screened}


def refit_batch(fits: Solution, data: Histories, **changes: Any) -> Solution:
    """The model of a batch, fitted to these series with the options that it shows."""
    own = {"method": fits.method.name, "presample": fits.method.presample}
    own |= {"stderr": fits.stderr_kind, "prior": fits.prior}
    options: dict[str, Any] = own | usual_options(fits) | changes
    steps = options.pop("boxcox"), options.pop("outliers"), options["prior"]
    placement = [options.pop(x, None) for x in ("progress", "mesh", "vectorize")]
    preparation = preparation_for(fits.model, data.labels, *steps)
    prepared = preparation.of_batch(data.ys, data.exog)
    inputs = fits.model, prepared.values, data.exog, FitOptions(**options)
    new = prepared.attach(driver.fit_batch(*inputs, *placement))
    leaves = data.calibration(fits.calibration)
    return dataclasses.replace(new, labels=data.labels, **leaves)
