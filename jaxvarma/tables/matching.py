"""A table given to a method of a fit, with its names matched to those of the fit."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import holds_tables
from .._core.labels import Labels
from .adapter import to_pandas
from .arrays import Arrays, NumpyRagged
from .calendars import Freq
from .cycles import frequency, is_coarser
from .errors import TableError
from .inputs import tabulate
from .layout import Roles
from .regressors import named_regressors


def as_fitted(
    y: Any, exog: Any, known: Labels, batch: bool, vector: bool, same: bool
) -> tuple[Any, Any, Labels]:
    """Arrays and labels for whole series.

    Series, variables and regressors that have the fit's names are put in the fit's
    order. Those with other names, as another series has, are taken in theirs.
    `known` are the fit's labels; `batch` and `vector` say which axes its data had. If
    these are the `same` series, they keep its calendar.
    """
    y, exog = to_pandas(y), to_pandas(exog)
    if holds_tables(y):
        roles = Roles()
        if isinstance(y, pd.DataFrame):
            roles = _roles(known, y, batch, exog is None)
        read = functools.partial(tabulate, y, exog, roles, batch=batch, vector=vector)
        y, exog, labels = _on_calendar(read, known) if same else read(None)
    else:
        exog, labels = named_regressors(exog, len(y) if batch else None)
    if order := _order(labels.regressors, known.regressors):
        exog = _columns(exog, order)
        labels = dataclasses.replace(labels, regressors=known.regressors)
    if order := _order(labels.variables, known.variables):
        y = _columns(y, order)
        labels = dataclasses.replace(labels, variables=known.variables)
    if order := _order(labels.series, known.series):
        own = isinstance(exog, list) or np.ndim(exog) == 3
        y, exog = _entries(y, order), _entries(exog, order) if own else exog
        labels = labels[order]
    return y, exog, labels


def _on_calendar(read: Callable[[Freq], Arrays], known: Labels) -> Arrays:
    """On the calendar that the times suggest, unless that is none or a coarser one.

    The fit's may have been named by `freq`, or by other series of its table.
    """
    if (freq := frequency(known)) is None:
        return read(None)
    try:
        arrays = read(None)
    except TableError as error:
        with contextlib.suppress(TableError):
            return read(freq)
        raise error
    if is_coarser(arrays.labels, known):
        with contextlib.suppress(TableError):
            return read(freq)
    return arrays


def _roles(known: Labels, frame: pd.DataFrame, batch: bool, regressors: bool) -> Roles:
    """The roles that columns had in the fit, where the frame has those columns."""
    present = {str(label): label for label in (*frame.index.names, *frame.columns)}

    def find(names: Sequence[Hashable] | None) -> list[Any] | None:
        if names and all(str(name) in present for name in names):
            return [present[str(name)] for name in names]
        return None

    ids = find(known.id_columns)
    values = known.value_columns if ids else known.series if batch else known.variables
    exog = find(known.regressors) if regressors else None
    time = False if ids and not known.calendars else find(known.time_columns)
    return Roles(ids, time, find(values), exog)


def _order(
    given: Sequence[Hashable] | None, known: Sequence[Hashable] | None
) -> list[int] | None:
    """Where each known name is among those given, if they are a reordering.

    It warns if taking them in their own order gives one of them another's place.
    """
    given, known = (list(map(str, names or ())) for names in (given, known))
    if given == known:
        return None
    position = {name: i for i, name in enumerate(given)}
    if sorted(given) == sorted(known):
        return [position[name] for name in known]
    if any(position.get(name, i) != i for i, name in enumerate(known)):
        odd = min(set(given) ^ set(known), default=given[0])
        warnings.warn(
            f"The table has only some of the fit's names ({odd!r} is not in both), so "
            "they go by position, and not by name. To mean that, pass arrays.",
            stacklevel=2,
        )
    return None


def _columns(x: NumpyRagged, order: list[int]) -> NumpyRagged:
    return [part[..., order] for part in x] if isinstance(x, list) else x[..., order]


def _entries(x: NumpyRagged, order: list[int]) -> NumpyRagged:
    return [x[i] for i in order] if isinstance(x, list) else x[np.array(order)]
