"""Parse the rows of a text table, a block at a time.

Arrow or pandas parses a block of plain numbers. One that they refuse is read cell by
cell, which understands more and names what it cannot.
"""

import dataclasses
import importlib.util
import io
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...tables.calendars import Freq
from ...tables.dates import one_frequency
from ...tables.errors import TableError
from ...tables.layout import TableLayout, column
from ...tables.notes import Notes
from ...tables.numerals import MISSING, Numerals
from ...tables.records import Records, id_key, recoded, time_cells, time_key
from .dialect import BLANKS, split_rows

# The bytes that Arrow gives a thread at a time: its default, or for a wide table enough
# to repay setting up each column.
CHUNK, CHUNK_PER_COLUMN = 2**20, 2**12


class Part(NamedTuple):
    """A parsed block: its categorical ids and times by row number, and its numbers."""

    keys: pd.DataFrame
    numbers: np.ndarray


class _Form(NamedTuple):
    """What a compiled parser is told; columns are given by position."""

    delimiter: str
    decimal: str
    missing: list[str]
    width: int
    text: list[int]
    numbers: list[int]


@dataclasses.dataclass
class Parser:
    """Parses successive blocks.

    Attributes:
        delimiter: One character, or " " for any run of blanks.
        names: The name of each column, or None for one that is to be empty.
        layout: The columns to read.
        numerals: How numbers are written.
        blank_rows: "skip" or "gap", for a table with no times.
        row: The number of the next row in the file.
        begun: Whether a row of data has been read.
    """

    delimiter: str
    names: list[str | None]
    layout: TableLayout
    numerals: Numerals
    blank_rows: str | None
    row: int
    begun: bool = False

    def parse(self, block: str) -> Part:
        """Parse whole rows of text."""
        part = None if self.delimiter == " " else self._quickly(block)
        return part or self.carefully(split_rows(block, self.delimiter, self.row))

    def carefully(self, rows: list[list[str]]) -> Part:
        """Parse cell by cell."""
        frame, blank = text_frame(rows, self.row, self.names)
        self.row += len(rows)
        if not (self.layout.id or self.layout.time):
            blank = self._skipped(frame, rows, blank)
        frame, self.begun = frame.loc[~blank], True
        columns = self.layout.value + self.layout.exog
        values = self.numerals.parse(frame[columns].to_numpy(), frame.index, columns)
        keys = {c: _stripped(frame[c]) for c in self.layout.id + self.layout.time}
        return Part(pd.DataFrame(keys, frame.index), values)

    def _quickly(self, block: str) -> Part | None:
        """Parse in compiled code, or give None if anything in the block is unusual."""
        names, layout = self.names, self.layout
        position = {name: j for j, name in enumerate(names)}
        keys = {name: position[name] for name in layout.id + layout.time}
        numbers = [position[name] for name in layout.value + layout.exog]
        outside = [j for j, name in enumerate(names) if name is None]
        form = _Form(
            delimiter=self.delimiter,
            decimal=self.numerals.decimal or ".",
            missing=[*MISSING, *self.numerals.missing],
            width=len(names),
            text=[*keys.values(), *outside],
            numbers=numbers,
        )
        data = block.encode()
        frame = _by_arrow(data, form)
        frame = _by_pandas(data, form) if frame is None else frame
        if frame is None or any((frame[j] != "").any() for j in outside):
            return None
        index = pd.RangeIndex(self.row, self.row + len(frame))
        cells = pd.DataFrame(
            {k: _stripped(column(frame, j)) for k, j in keys.items()}, index
        )
        values, empty = frame[numbers].to_numpy(), (cells == "").to_numpy(bool)
        blank = np.isnan(values).all(1) & empty.all(1)
        if (empty.any(1) != blank).any() or not self._settled(block, values):
            return None
        self.row += len(frame)
        return (
            Part(cells.loc[~blank], values[~blank])
            if blank.any()
            else Part(cells, values)
        )

    def _settled(self, block: str, values: np.ndarray) -> bool:
        """Whether any points in a block are known to be decimal points.

        One shows itself in a number that cannot be of thousands, like 0.125 or 1234.5.
        """
        if self.numerals.decimal or "." not in block:
            return True
        sizes = abs(values[np.isfinite(values)])
        fractions = sizes[sizes % 1 > 0]
        if ((fractions < 1) | (fractions > 1000)).any():
            self.numerals.decimal = "."
            return True
        # With no fraction at all, 12.000 may still have been meant as twelve thousand.
        return not fractions.size and not re.search(r"\d\.000", block)

    def _skipped(
        self, frame: pd.DataFrame, rows: list[list[str]], blank: np.ndarray
    ) -> np.ndarray:
        """With no times to go by, a row of empty cells may be a missing observation."""
        if self.blank_rows:
            return blank & (self.blank_rows == "skip")
        if frame.shape[1] == 1:
            # Writers quote a lone empty cell so that it is not a blank line.
            blank = unsure = blank & np.array([not row for row in rows], bool)
        else:
            unsure = blank & np.array([len(row) > 1 for row in rows], bool)
        unsure &= np.maximum.accumulate(~blank) | self.begun
        if unsure.any():
            raise TableError(
                f"Row {frame.index[unsure.argmax()]} is blank, which is ambiguous in "
                "a table with no dates: it may be a missing observation.",
                command="Say which with --blank-rows gap or --blank-rows skip.",
            )
        return blank


def text_frame(
    rows: list[list[str]], first: int, names: list[Any], check: bool = True
) -> tuple[pd.DataFrame, np.ndarray]:
    """The named columns as a frame of text, and which rows are blank."""
    width = max(len(names), *map(len, rows), 0)
    padded = [row + [""] * (width - len(row)) for row in rows]
    cells = np.array(padded, object).reshape(len(rows), width)
    named = np.array([name is not None for name in names] + [False] * width)[:width]
    for i, j in np.argwhere((cells != "") & ~named)[: int(check)]:
        raise TableError(
            f"Row {first + i} has a cell, {cells[i, j]!r}, in column {j + 1}, which is "
            "outside the table. Remove it, or quote a value that holds the delimiter."
        )
    index = pd.RangeIndex(first, first + len(rows))
    columns = pd.Index([name for name in names if name is not None])
    return pd.DataFrame(cells[:, named], index, columns, object), (cells == "").all(1)


def joined(
    parts: list[Part],
    layout: TableLayout,
    spare: list[Any],
    day_first: bool | None,
    freq: Freq,
    notes: Notes,
) -> tuple[Records, TableLayout]:
    """The records of all blocks. Empties `parts`, to free memory as it goes.

    Of a table that has years, quarters and months, one kind is kept. The `spare` ids
    did not vary in the first rows, and are kept only if they tell later ones apart.
    """
    keys, values = [part.keys for part in parts], [part.numbers for part in parts]
    parts.clear()
    values = np.concatenate(values)
    if not len(values):
        raise TableError("The file has a header but no data.")
    frame = pd.DataFrame(index=keys[0].index.append([k.index for k in keys[1:]]))
    for name in layout.id + layout.time:
        columns = [key.pop(name) for key in keys if len(key)]
        frame[name] = pd.api.types.union_categoricals(columns)
    layout, time = _without_spare_ids(frame, layout, spare), layout.time
    if time:
        codes, cells = time_cells(frame, time)
        kept, advice = one_frequency(cells, freq)
        if advice:
            wanted, time = (kept != "")[codes], time[:1]
            notes.skip(cells[codes[~wanted]], "of other periods", advice)
            frame[time[0]] = kept[codes]
            frame, values = frame.loc[wanted], values[wanted]
    k, ids = len(layout.value), id_key(frame, layout.id)
    times = time_key(frame, time, day_first, freq) if time else None
    records = Records(
        ids, times, values[:, :k], layout.value, values[:, k:], layout.exog
    )
    return records, layout


def _without_spare_ids(
    frame: pd.DataFrame, layout: TableLayout, spare: list[Any]
) -> TableLayout:
    ids = [x for x in layout.id if x not in spare or column(frame, x).nunique() > 1]
    for name in reversed([x for x in ids if x in spare]):
        others = [x for x in ids if x != name]
        with_it, without = (
            frame.duplicated(x + layout.time).sum() for x in (ids, others)
        )
        ids = ids if with_it < without else others
    dropped = [x for x in layout.id if x not in ids]
    return layout._replace(id=ids, ignored=[*dropped, *layout.ignored])


def _by_arrow(data: bytes, form: _Form) -> pd.DataFrame | None:
    """The fastest parser, if it is installed and the rows are equally long."""
    # Arrow would keep the quotes of a cell that starts with a space.
    quoted = b'"' in data
    if not importlib.util.find_spec("pyarrow") or (quoted and b' "' in data):
        return None
    import pyarrow as pa
    from pyarrow import csv

    kinds = {str(j): pa.dictionary(pa.int32(), pa.string()) for j in form.text}
    kinds |= {str(j): pa.float64() for j in form.numbers}
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                column_names=list(map(str, range(form.width))),
                block_size=max(CHUNK, CHUNK_PER_COLUMN * form.width),
            ),
            csv.ParseOptions(
                delimiter=form.delimiter,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                column_types=kinds,
                include_columns=list(kinds),
                null_values=form.missing,
                decimal_point=form.decimal,
            ),
        )
    except ValueError:
        return None
    return table.to_pandas().rename(columns=int)


def _by_pandas(data: bytes, form: _Form) -> pd.DataFrame | None:
    # pandas may cut a long row short, so one more column is read and must be empty.
    numbers = [*form.numbers, form.width]
    kinds: Any = dict.fromkeys(form.text, object) | dict.fromkeys(numbers, float)
    try:
        with warnings.catch_warnings(action="error"):
            frame: Any = pd.read_csv(
                io.BytesIO(data),
                sep=form.delimiter,
                names=range(form.width + 1),
                index_col=False,
                dtype=kinds,
                na_values=dict.fromkeys(numbers, form.missing),
                keep_default_na=False,
                decimal=form.decimal,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
    except (ValueError, Warning):
        return None
    return None if frame[form.width].notna().any() else frame


def _stripped(text: pd.Series) -> pd.Categorical:
    """Text as a Categorical in order of appearance, with no blanks around cells."""
    if isinstance(array := text.array, pd.Categorical):
        codes, cells = array.codes, array.categories
    else:
        codes, cells = text.factorize()
    merged, cells = cells.astype(str).str.strip(BLANKS).factorize()
    return pd.Categorical.from_codes(recoded(codes, merged), cells, validate=False)
