"""From the options of `options.add_table_options` to a batch of series."""

import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Hashable, Sequence

import numpy as np

from ..tables.arrays import Arrays, arrange
from ..tables.layout import Roles
from ..tables.notes import Notes
from ..tables.wording import counted, span
from .files import doubts
from .files.reader import Contents, FileOptions, read
from .output import say


def contents(a: Namespace, notes: Notes) -> Contents:
    """What the file holds."""
    options = {f.name: getattr(a, f.name) for f in dataclasses.fields(FileOptions)}
    roles = Roles(a.id, False if a.no_time else a.time, a.columns, a.exog)
    return read(a.file, roles, FileOptions(**options), notes)


def load(a: Namespace) -> Arrays:
    """The file's series as a batch. Says what was read, and what looks wrong."""
    table = contents(a, notes := Notes(say))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = _batch(a, table)
    for warning in caught:
        notes.add(str(warning.message))
    if table.layout is not None:
        data = data._replace(labels=table.layout.recorded(data.labels))
    _report(a, table, data, notes)
    return data


def _batch(a: Namespace, table: Contents) -> Arrays:
    records = table.records
    if not a.vector or (records.id is not None and len(records.variables) > 1):
        return arrange(records, True, a.vector, a.freq)
    y, exog, labels = arrange(records, False, True, a.freq)
    labels = dataclasses.replace(labels, series=("+".join(labels.variables or ()),))
    return Arrays(np.asarray(y)[None], exog, labels)


def _report(a: Namespace, table: Contents, data: Arrays, notes: Notes) -> None:
    records, labels = table.records, data.labels
    values, lengths, names = _columns(data)
    rows = (
        np.array([len(y) for y in data.y]) if isinstance(data.y, list) else lengths[0]
    )
    variables = f" of {counted(len(labels.variables or ()), 'variable')}" * a.vector
    say(
        f"Read {counted(len(data.y), 'series')}{variables} from {table.source}, "
        f"{span(labels, rows)}; {counted(np.isnan(values).sum(), 'gap')}, "
        f"{counted(notes.skipped, 'skipped row')}."
    )
    doubts.note_lone_rows(lengths, names, notes)
    doubts.note_sentinels(values, lengths, names, notes)
    for name, column in zip(records.regressors, records.exog.T, strict=True):
        doubts.note_sentinels(column, np.array([len(column)]), [name], notes)
    if records.time is not None and not a.freq and values.size > records.values.size:
        doubts.note_strays(records.time.categories, notes)


def _columns(data: Arrays) -> tuple[np.ndarray, np.ndarray, Sequence[Hashable]]:
    """Each variable of each series end to end, with their lengths and names."""
    y, names = data.y, data.labels.series or ()
    if y[0].ndim > 1:
        y = [column for series in y for column in series.T]
        names = (data.labels.variables or ()) * len(names)
    if isinstance(y, list):
        return np.concatenate(y), np.array(list(map(len, y))), names
    return y.ravel(), np.full(len(y), y.shape[1]), names
