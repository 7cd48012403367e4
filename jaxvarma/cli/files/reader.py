"""Read a table in a file, as people save and download them, into records.

Text is read a block at a time, and a block is kept only as integer codes and
float64, so memory follows the data and not the size of the file.
"""

import dataclasses
import io
import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import IO, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ...tables.errors import TableError
from ...tables.layout import (
    Roles,
    TableLayout,
    column_kinds,
    find_layout,
    listed,
    listing,
)
from ...tables.notes import Notes
from ...tables.numerals import Numerals
from ...tables.records import Records, from_pandas, with_index
from ...tables.rows import Across, find_across, from_rows
from . import doubts, text, workbook
from .blocks import Parser, Part, joined, text_frame
from .body import Body
from .clocks import in_zone
from .dialect import split_head
from .header import Header, find_header
from .seasons import folded
from .trimming import first_table, without_units
from .tsf import is_tsf, read_tsf

# The report names this many columns.
NAMED = 6


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """What settles an ambiguous file; None leaves it to the file.

    Attributes:
        encoding: A codec's name. Otherwise Unicode is recognised, and the rest is
            taken as Windows-1252.
        sheet: The name of a workbook's sheet, or its position from 1.
        delimiter: One character, or " " for any run of blanks.
        decimal: "." or ",".
        header: Whether a row names the columns.
        skip: How many rows to skip first.
        series_in: "rows" or "columns".
        missing: Further spellings of a missing value.
        day_first: Whether 01/02/2020 is in February.
        zone: The time zone of times that have none.
        blank_rows: "skip" or "gap", for a table with no times.
        freq: As in `jaxvarma.fit`. It also chooses among years, quarters and months.
        drop_strays: Whether to skip rows that are off the calendar of the rest.
        merge_ids: Whether ids that differ only in case or spacing are one.
    """

    encoding: str | None
    sheet: str | None
    delimiter: str | None
    decimal: str | None
    header: bool | None
    skip: int
    series_in: Literal["rows", "columns"] | None
    missing: tuple[str, ...]
    day_first: bool | None
    zone: str | None
    blank_rows: Literal["skip", "gap"] | None
    freq: str | None
    drop_strays: bool
    merge_ids: bool


class Contents(NamedTuple):
    """What a file holds.

    Attributes:
        records: Its data.
        source: Words that say where in the file those were.
        layout: The roles of its columns, or None if each row was a series.
    """

    records: Records
    source: str
    layout: TableLayout | None = None


def read(path: str, roles: Roles, options: FileOptions, notes: Notes) -> Contents:
    """The table in the file at `path`, or on standard input for "-".

    `notes` hears of whatever is assumed or left out. Errors count rows from one, as
    a spreadsheet does.
    """
    with text.opened(path) as (start, file):
        records, source, layout = _read_stream(start, file, roles, options, notes)
    records = doubts.without_values(records, options.missing)
    forced = options.series_in == "rows" and layout is not None
    if options.series_in != "columns" and (series := folded(records, forced, notes)):
        records, source, layout = series, f"{source}, joined year by year", None
    records = doubts.with_ids_checked(records, options.merge_ids, notes)
    records = in_zone(records, options.zone, notes)
    if options.drop_strays:
        records = doubts.without_strays(records, options.freq, notes)
    return Contents(records, source, layout)


def _read_stream(
    start: bytes, file: IO[bytes], roles: Roles, options: FileOptions, notes: Notes
) -> Contents:
    """The content decides how a file is read, and not its name."""
    if start.startswith(b"PAR1"):
        return _read_parquet(file, roles, options, notes)
    if start.startswith(workbook.SIGNATURES):
        data = file.read()
        if inner := workbook.archived(data):
            return _read_stream(*text.peek(inner), roles, options, notes)
        csv, fractions = workbook.sheet_text(data, options.sheet, notes)
        decimal = "." if fractions else options.decimal
        options = dataclasses.replace(
            options, delimiter=",", decimal=decimal, encoding="utf-8"
        )
        start, file = text.peek(io.BytesIO(csv.encode()))
    blocks = text.blocks(start, file, options.encoding, notes)
    head = next(blocks)
    if not is_tsf(head):
        return _read_text(head, blocks, roles, options, notes)
    blocks = itertools.chain([head], blocks)
    records, ids = read_tsf(blocks, roles, options.missing, notes)
    return Contents(records, f"the rows{_keys(ids)}")


def _read_parquet(
    file: IO[bytes], roles: Roles, options: FileOptions, notes: Notes
) -> Contents:
    try:
        frame = pd.read_parquet(io.BytesIO(file.read()))
    except ImportError:
        raise TableError("Parquet needs pyarrow: pip install pyarrow.") from None
    flat, levels = with_index(frame)
    if across := find_across(flat, roles, options.series_in, notes):
        parts = [across.split(flat)]
        return _by_rows(parts, across, list(flat), roles, options, notes)
    with warnings.catch_warnings(action="ignore"):
        records, layout = from_pandas(frame, roles, options.freq, options.day_first)
    ignored = [label for label in layout.ignored if label not in levels]
    return _by_columns(records, layout._replace(ignored=ignored), roles, notes)


def _read_text(
    first: str, blocks: Iterator[str], roles: Roles, options: FileOptions, notes: Notes
) -> Contents:
    head = split_head(first, options.delimiter, options.skip, options.decimal)
    blocks = first_table(itertools.chain([first], blocks), head.delimiter, notes)
    strip = without_units(head.rows, head.delimiter, notes)
    blocks = map(strip, blocks) if strip else blocks
    whole, first = first, next(blocks)
    if first != whole:
        head = split_head(first, head.delimiter, options.skip, options.decimal)
    header, following = find_header(head, options.header), next(blocks, None)
    sample, _ = text_frame(header.sample, 1, header.names, check=False)
    sample = sample.mask(np.isin(sample.to_numpy(), options.missing), "")
    roles = _resolve(roles, list(sample.columns))
    blocks = itertools.chain([following] if following else [], blocks)
    names, blank_rows, spare = header.names, options.blank_rows, []
    if across := find_across(sample, roles, options.series_in, notes):
        if across.columns[-1] == f"column{names.index(across.columns[-1]) + 1}":
            # With no header, only the longest row tells how wide the table is.
            rest = list(blocks)
            names, across = _widened(across, names, head.delimiter, [first, *rest])
            blocks = iter(rest)
        left, right = sorted(names.index(across.columns[i]) for i in (0, -1))
        if None in names[left:right]:
            # Flags stand beside the values, in columns with no names.
            names = [c or "" if j <= right + 1 else c for j, c in enumerate(names)]
        layout, blank_rows = (
            TableLayout(across.labels, [], across.columns, [], []),
            "skip",
        )
    else:
        layout = find_layout(sample, roles, whole=not following)
        if following and layout.time and roles.id is None:
            layout, spare = _with_spare_ids(sample, layout)
    body = _body(header._replace(names=names), sample, layout, roles, bool(across))
    rows = head.rows[header.start :]
    above = body.above(rows)
    notes.skip((header.above + _texts(above))[::-1], "above the data")
    start, rows = header.start + len(above), rows[len(above) :]
    numerals = Numerals(options.decimal, options.missing, head.delimiter != ";")
    parser = Parser(head.delimiter, names, layout, numerals, blank_rows, start + 1)
    parts = _parts(parser, rows, blocks, body, notes)
    if across:
        return _by_rows(parts, across, names, roles, options, notes)
    times = options.day_first, options.freq
    return _by_columns(*joined(list(parts), layout, spare, *times, notes), roles, notes)


def _with_spare_ids(
    sample: pd.DataFrame, layout: TableLayout
) -> tuple[TableLayout, list[Any]]:
    """The layout with more ids: columns of words that have not varied so far."""
    kinds, roles = column_kinds(sample), {*layout.time, *layout.value, *layout.exog}
    others = [x for x in sample if x not in roles and kinds[x] in ("text", "id")]
    same = [x for x in others if x not in layout.id and len(set(sample[x])) == 1]
    spare = [x for x in same if sample[x].iloc[0]]
    ids = [x for x in sample if x in spare or x in layout.id]
    ignored = [x for x in layout.ignored if x not in spare]
    return layout._replace(id=ids, ignored=ignored), spare


def _parts(
    parser: Parser,
    rows: list[list[str]],
    blocks: Iterator[str],
    body: Body,
    notes: Notes,
) -> Iterator[Part]:
    """Parse the rows of the head and then each block, as far as the body goes."""
    block = next(blocks, None)
    below = [] if block else body.below(rows)
    yield parser.carefully(rows[: len(rows) - len(below)])
    while block:
        following = next(blocks, None)
        if not following:
            block, below = body.trimmed(block, parser.delimiter)
        if block:
            yield parser.parse(block)
        block = following
    notes.skip(_texts(below), "below the data")
    if flagged := parser.numerals.flagged:
        notes.add(f"Flags after numbers are dropped, as in {flagged!r}.")


def _body(
    header: Header,
    sample: pd.DataFrame,
    layout: TableLayout,
    roles: Roles,
    across: bool,
) -> Body:
    """The times mark out the body even if the rows are to be taken in order."""
    time = layout.time
    if roles.time is False and not across:
        time = find_layout(sample, Roles([], None, layout.value)).time
    position = {name: j for j, name in enumerate(header.names)}
    values = [position[name] for name in layout.value + layout.exog]
    body = Body(len(header.names), values, position[time[0]] if time else None, across)
    return body.checked(header.sample)


def _widened(
    across: Across, names: list[Any], delimiter: str, blocks: list[str]
) -> tuple[list[Any], Across]:
    """Names and layout with a column for every value of the longest row."""
    lines = (line for block in blocks for line in block.split("\n"))
    width = max(len(line.split(delimiter.strip(" ") or None)) for line in lines)
    first = names.index(across.columns[0])
    columns = [f"column{j + 1}" for j in range(first, width)]
    times = [str(i + 1) for i in range(len(columns))]
    return names[:first] + columns, across._replace(columns=columns, times=times)


def _by_columns(
    records: Records, layout: TableLayout, roles: Roles, notes: Notes
) -> Contents:
    if not roles.value and (layout.id or layout.ignored):
        kept = ~doubts.are_attributes(records)
        if kept.any() and not kept.all():
            value = list(itertools.compress(layout.value, kept))
            others = list(itertools.compress(layout.value, ~kept))
            records = records._replace(values=records.values[:, kept], variables=value)
            layout = layout._replace(value=value, ignored=layout.ignored + others)
    if layout.ignored:
        ignored = listing(layout.ignored)
        notes.add(f"Not fitted: {ignored}. Choose columns with --columns.")
    columns = f"column{'s' * (len(layout.value) > 1)} {listing(layout.value, NAMED)}"
    keys = _keys(layout.id, layout.time, layout.exog)
    return Contents(records, columns + keys, layout)


def _by_rows(
    parts: Iterable[tuple[pd.DataFrame, np.ndarray]],
    across: Across,
    names: list[Any],
    roles: Roles,
    options: FileOptions,
    notes: Notes,
) -> Contents:
    records, ids = from_rows(
        parts, across, roles, notes, options.day_first, options.freq
    )
    read = {*across.labels, *across.columns}
    if not roles.id and (others := [c for c in names if c and c not in read]):
        notes.add(f"Not fitted, since they are not headed by times: {listing(others)}.")
    first, last = (str(across.columns[i]) for i in (0, -1))
    keys = _keys(ids, [], records.regressors)
    return Contents(records, f"the rows, in columns {first!r} to {last!r}{keys}")


def _keys(*columns: list[Any]) -> str:
    """Such as " (id 'store'; time 'date')"."""
    roles = zip(("id", "time", "regressors"), columns, strict=False)
    words = "; ".join(f"{role} {listing(own, NAMED)}" for role, own in roles if own)
    return f" ({words})" if words else ""


def _texts(rows: list[list[str]]) -> list[str]:
    return [" ".join(filter(None, row)) for row in rows if any(row)]


def _resolve(roles: Roles, names: list[str]) -> Roles:
    """Let a column be named by its position from one, or in another case."""
    known = {str(j): name for j, name in enumerate(names, 1)}
    known |= {name.lower(): name for name in names} | {name: name for name in names}
    return Roles(
        *(
            role and [known.get(c, known.get(c.lower(), c)) for c in listed(role)]
            for role in roles
        )
    )
