"""Selections and their candidates as pandas tables, and what dates suggest to them."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Final, Protocol

import numpy as np
import pandas as pd

from .._core.labels import Labels
from ..fitting.solution import Solution
from ..selection.ranking import Ranking
from .cycles import days_per_row, season
from .frames import CRITERIA, series_index, status_names

_ORDERS = "p", "d", "q", "P", "D", "Q"
# The days in a day, a week and a year.
_CYCLES = 1, 7, 365.25


class Choices(Protocol):
    """What a table shows of `Selections`, beside their criteria."""

    labels: Final[Labels | None]

    @property
    def orders(self) -> np.ndarray: ...
    @property
    def status(self) -> np.ndarray: ...
    @property
    def outlier_cells(self) -> np.ndarray | None: ...


def candidates_frame(candidates: Ranking) -> pd.DataFrame:
    """One row per candidate, the winner first; `mean` is True for a drift too."""
    (p, q, P, Q, mean), family = candidates.orders.T, candidates.family
    orders = p, candidates.d, q, P, family.D, Q
    columns: dict[str, Any] = dict(zip(_ORDERS, orders, strict=True))
    columns["mean"] = mean > 0
    columns |= {name: getattr(candidates, name) for name in CRITERIA}
    columns["status"] = status_names(candidates.status)
    columns["near_circle"] = candidates.near_circle
    columns["weight"] = candidates.weight
    return pd.DataFrame(columns, pd.RangeIndex(len(p), name="rank"))


def selections_frame(
    fits: Choices, winners: Sequence[tuple[np.ndarray, Solution]]
) -> pd.DataFrame:
    """One row per series: status, orders, nobs, criteria, and then coefficients.

    There is a column for each coefficient of any chosen model, with NaN where a
    series' model lacks it, and one for its standard error if the fits have them. If
    some series could not estimate a regressor, `left_out` names those.

    Args:
        fits: The selections.
        winners: For each model, the positions of its series, and their fits.
    """
    labels, count = fits.labels or Labels(), len(fits.status)
    columns: dict[str, Any] = {"status": status_names(fits.status.astype(int))}
    columns |= dict(zip(_ORDERS, fits.orders.T, strict=True))
    columns |= {name: getattr(fits, name) for name in ("nobs", *CRITERIA)}
    if fits.outlier_cells is not None:
        columns["outliers"] = np.sum(fits.outlier_cells >= 0, 1)

    places, left_out = {}, np.full(count, "", object)
    estimates, errors = (defaultdict(lambda: np.full(count, np.nan)) for _ in range(2))
    for series, own in winners:
        own = dataclasses.replace(own, labels=Labels(regressors=labels.regressors))
        names, layout = own.names, own.layout
        for part, where in enumerate(layout.parts.values()):
            places |= {name: (part, i) for i, name in enumerate(names[where])}
        for j, name in enumerate(names):
            estimates[name][series] = own.coef[:, j]
            if own.stderr is not None:
                errors[name][series] = own.stderr[:, j]
        regressors = labels.regressors or [
            f"x{j + 1}" for j in range(layout.regressors)
        ]
        free = layout.free[layout.parts["exog"]][:: layout.k]
        left_out[series] = ", ".join(np.array(regressors, str)[~free])
    if left_out.any():
        columns["left_out"] = left_out
    index = series_index(labels, count)
    names = pd.Index(sorted(places, key=lambda name: (places[name], name)))
    parts = [pd.DataFrame(columns, index), pd.DataFrame(estimates, index, names)]
    if errors:
        parts.append(pd.DataFrame(errors, index, names).add_suffix("_stderr"))
    return pd.concat(parts, axis=1)


def hidden_cycle(labels: Labels) -> float | None:
    """The rows in the shortest cycle of dates that have no `season`, as weeks do."""
    if season(labels) > 1 or len(np.unique(labels.calendar)) > 1:
        return None
    calendar = labels.calendars[labels.calendar.flat[0]]
    days = days_per_row(calendar, labels.last.flat[0])
    return next((round(x / days, 2) for x in _CYCLES if round(x / days) > 1), None)
