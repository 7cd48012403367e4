"""From the options of `options.add_table_options` to a batch of series."""

import dataclasses
from argparse import Namespace

from ..tables.arrays import Arrays, arrange
from ..tables.files.reader import Options, read
from ..tables.layout import Roles
from .output import say


def load(a: Namespace) -> Arrays:
    """The file's series as a batch."""
    options = {f.name: getattr(a, f.name) for f in dataclasses.fields(Options)}
    roles = Roles(a.id, False if a.no_time else a.time, a.columns, a.exog)
    said = set()

    def note(message: str) -> None:
        if message not in said:
            said.add(message)
            say(message)

    records = read(a.file, roles, Options(**options), note)
    if not a.vector or (records.id is not None and len(records.variables) > 1):
        return arrange(records, True, a.vector, a.freq)
    y, exog, labels = arrange(records, False, True, a.freq)
    labels = dataclasses.replace(labels, series=("+".join(labels.variables or ()),))
    return Arrays(y[None], exog, labels)
