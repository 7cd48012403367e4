"""Tables with a row for each year and a column for each month or quarter."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ...tables.dates import month_number
from ...tables.layout import listing
from ...tables.notes import Notes
from ...tables.records import Records
from ...tables.years import SEASONS, are_years, is_unnamed


def folded(records: Records, forced: bool, notes: Notes) -> Records | None:
    """A row for each year and a column for each month or quarter, as one series.

    None if the table is not of that kind. Ids keep their own series. If `forced`,
    twelve or four columns are months or quarters whatever they are called.
    """
    if records.time is None or records.regressors:
        return None
    years = records.time.categories
    if years.dtype.kind != "i" or not are_years(years.to_numpy()):
        return None
    unit, columns = _seasons(records.variables)
    k = len(records.variables)
    if not columns and k in SEASONS.values():
        if forced:
            unit, columns = "M" if k == 12 else "Q", list(range(k))
        elif k == 12 and all(map(is_unnamed, records.variables)):
            notes.add(
                "Each of the 12 columns is taken as an annual series. If they are "
                "the months of one series, pass --series-in rows."
            )
    if not columns:
        return None
    if others := [c for j, c in enumerate(records.variables) if j not in columns]:
        notes.add(f"Not fitted: {listing(others)}.")
    values = records.values[:, columns]
    row, season = np.nonzero(~np.isnan(values))
    if not row.size:
        return None
    year = years.to_numpy()[records.time.codes[row]]
    ticks = (year - 1970) * len(columns) + season
    time = pd.Categorical(pd.PeriodIndex.from_ordinals(ticks, freq=unit))
    ids = None if records.id is None else records.id[row].remove_unused_categories()
    values = values[row, season, None]
    return Records(ids, time, values, ["value"], values[:, :0], [])


def _seasons(labels: Sequence[Hashable]) -> tuple[str, list[int]]:
    """The period, "M" or "Q", and the columns that run through a year in order."""
    for unit, count in SEASONS.items():
        found = {}
        for j, label in enumerate(map(str, labels)):
            numbered = re.fullmatch(rf"{unit}[a-z]* ?(\d\d?)", label, re.IGNORECASE)
            month = month_number(label.rstrip(".")) if unit == "M" else None
            found[j] = int(numbered[1]) if numbered else month
        columns = [j for j, season in found.items() if season and season <= count]
        if [found[j] for j in columns] == list(range(1, count + 1)):
            return unit, columns
    return "", []
