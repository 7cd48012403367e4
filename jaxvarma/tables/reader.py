"""Read a CSV, TSV or Parquet file, as people save them, into records.

Text is read a block at a time, and a block is kept only as integer codes and
float64, so memory follows the data and not the size of the file. pandas parses a
block of plain numbers. One that it refuses is read cell by cell, which understands
more and names what it cannot.
"""

import contextlib
import dataclasses
import gzip
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from .dates import is_date
from .dialect import Dialect, detect_dialect, detect_encoding, split_rows
from .errors import TableError
from .layout import Layout, Roles, find_layout, listing
from .numerals import MISSING, Numerals, is_number
from .records import Records, from_pandas, id_key, time_key

# In characters. The head settles the dialect and the role of each column.
HEAD, BLOCK = 2**17, 2**23
# Decoding leaves a byte that is not UTF-8 as a surrogate; this is its Windows meaning.
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace")
    for byte in range(128, 256)
}


@dataclasses.dataclass(frozen=True)
class Options:
    """What settles an ambiguous file; None leaves it to the file.

    Attributes:
        encoding: A codec's name. Otherwise Unicode is recognised, and the rest is
            taken as Windows-1252.
        delimiter: One character, or " " for any run of blanks.
        decimal: "." or ",".
        header: Whether a row names the columns.
        skip: How many rows to skip first.
        missing: Further spellings of a missing value.
        day_first: Whether 01/02/2020 is in February.
        blank_rows: "skip" or "gap", for a table with no times.
        freq: As in `jaxvarma.fit`.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    missing: tuple[str, ...] = ()
    day_first: bool | None = None
    blank_rows: str | None = None
    freq: str | None = None


def read(
    path: str, roles: Roles, options: Options, note: Callable[[str], Any]
) -> Records:
    """The records of the file at `path`, or of standard input for "-".

    `note` hears of whatever is assumed or left out. Errors count rows from one, as
    a spreadsheet does.
    """
    with contextlib.ExitStack() as stack:
        file: Any = sys.stdin.buffer
        if path != "-":
            file = stack.enter_context(open(path, "rb"))
        head, file = _peek(file)
        if head.startswith(b"\x1f\x8b"):
            head, file = _peek(stack.enter_context(gzip.open(file)))
        if head.startswith(b"PAR1"):
            records, layout = _read_parquet(file, roles, options)
        else:
            blocks = _blocks(head, file, options.encoding, note)
            records, layout = _read_text(blocks, roles, options, note)
    if layout.ignored:
        note(f"Not fitted: {listing(layout.ignored)}. Choose columns with --columns.")
    return records


class _Replay(io.RawIOBase):
    """A stream with its first bytes put back, which a pipe cannot seek to."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self.head, self.rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self.head.readinto(buffer) or self.rest.readinto(buffer)  # pyright: ignore


def _peek(file: Any) -> tuple[bytes, Any]:
    head = file.read(1024)
    return head, io.BufferedReader(_Replay(head, file), 2**20)


def _read_parquet(file: Any, roles: Roles, options: Options) -> tuple[Records, Layout]:
    try:
        frame = pd.read_parquet(io.BytesIO(file.read()))
    except ImportError:
        raise TableError("Parquet needs pyarrow: pip install pyarrow.") from None
    with warnings.catch_warnings(action="ignore"):
        return from_pandas(frame, roles, options.freq, options.day_first)


def _blocks(
    head: bytes, file: Any, encoding: str | None, note: Callable[[str], Any]
) -> Iterator[str]:
    """Decoded text in blocks of whole rows."""
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TableError("This is a workbook or an archive. Save the sheet as CSV.")
    encoding = detect_encoding(head) or encoding
    errors = "strict" if encoding else "surrogateescape"
    text = io.TextIOWrapper(file, encoding or "utf-8", errors)
    size, lines = HEAD, 12
    try:
        while block := text.read(size):
            while block.count("\n") < lines and (line := text.readline()):
                block += line
            block += text.readline()
            # A quoted cell may hold line breaks, though not many.
            for _ in range(100 * (block.count('"') % 2)):
                block += (line := text.readline())
                if line.count('"') % 2:
                    break
            if "\0" in block:
                raise TableError("This is not a text or Parquet file.")
            yield block if block.isascii() else _repaired(block, note)
            size, lines = BLOCK, 0
    except UnicodeError as error:
        raise TableError(
            f"The file is not valid {encoding} ({error}).",
            command="Name its encoding with --encoding.",
        ) from None


def _repaired(block: str, note: Callable[[str], Any]) -> str:
    try:
        block.encode()
    except UnicodeEncodeError:
        note("Not UTF-8: reading as Windows-1252. If names look wrong, set --encoding.")
        return block.translate(_WINDOWS)
    return block


def _read_text(
    blocks: Iterator[str], roles: Roles, options: Options, note: Callable[[str], Any]
) -> tuple[Records, Layout]:
    head = next(blocks, "")
    settings = options.delimiter, options.header, options.skip, options.decimal
    dialect = detect_dialect(head, *settings)
    for line in dialect.title[:3]:
        note(f"Skipped above the data: {line[:60]!r}.")
    rows = split_rows(head, dialect.delimiter)[dialect.start :]
    names = [name for name in dialect.names if name is not None]
    sample, _ = _cells([row for row in rows if any(row)], 1, dialect, check=False)
    sample = sample.mask(sample.isin(options.missing), "")
    following = next(blocks, None)
    layout = find_layout(sample, _resolve(roles, names), whole=not following)
    if not layout.time and sum(map(_is_time, names[-4:])) == 4:
        raise TableError(
            f"Dates run across the header ({listing(names[-4:])}). Transpose the "
            "table, so that time runs down the rows."
        )
    numerals = Numerals(options.decimal, options.missing, dialect.delimiter != ";")
    parser = _Parser(dialect, layout, numerals, options.blank_rows, dialect.start + 1)
    parts = [parser.carefully(rows if following else _without_notes(rows, note))]
    while block := following:
        following = next(blocks, None)
        part = parser.quickly(block)
        if part is None:
            rows = split_rows(block, dialect.delimiter)
            part = parser.carefully(rows if following else _without_notes(rows, note))
        parts.append(part)
    return _joined(parts, layout, options), layout


def _is_time(name: str) -> bool:
    return is_date(name) or (name.isdecimal() and 1800 < int(name) < 2200)


def _resolve(roles: Roles, names: list[str]) -> Roles:
    """Let a column be named by its position from one, or in another case."""
    known = {str(j): name for j, name in enumerate(names, 1)}
    known |= {name.lower(): name for name in names} | {name: name for name in names}
    return Roles(
        *(
            role and [known.get(c, known.get(c.lower(), c)) for c in role]
            for role in roles
        )
    )


def _without_notes(
    rows: list[list[str]], note: Callable[[str], Any]
) -> list[list[str]]:
    """The last rows of a file, less blank ones and remarks such as a source."""
    end = len(rows)
    wide = max(map(len, rows[:100]), default=0) > 1
    while end:
        first, *others = rows[end - 1] or [""]
        remark = wide and not any(others) and not (is_number(first) or is_date(first))
        if first and (remark or first.startswith("# ")):
            note(f"Skipped below the data: {first[:60]!r}.")
        elif first or any(others):
            break
        end -= 1
    return rows[:end]


def _cells(
    rows: list[list[str]], first: int, dialect: Dialect, check: bool = True
) -> tuple[Any, np.ndarray]:
    """The named columns as a frame of text, and which rows are blank."""
    names = dialect.names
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


@dataclasses.dataclass
class _Parser:
    """Turns successive blocks into (categorical keys, numbers) indexed by row."""

    dialect: Dialect
    layout: Layout
    numerals: Numerals
    blank_rows: str | None
    row: int

    def carefully(self, rows: list[list[str]]) -> tuple[Any, np.ndarray]:
        """Parse cell by cell."""
        frame, blank = _cells(rows, self.row, self.dialect)
        self.row += len(rows)
        if not (self.layout.id or self.layout.time):
            blank = self._skipped(frame, rows, blank)
        frame = frame[~blank]
        columns = self.layout.value + self.layout.exog
        values = self.numerals.parse(frame[columns].to_numpy(), frame.index, columns)
        return frame[self.layout.id + self.layout.time].astype("category"), values

    def quickly(self, block: str) -> tuple[Any, np.ndarray] | None:
        """Parse with pandas, or give None if anything in the block is unusual."""
        names, layout, decimal = self.dialect.names, self.layout, self.numerals.decimal
        position = {name: j for j, name in enumerate(names)}
        keys = [position[name] for name in layout.id + layout.time]
        numbers = [position[name] for name in layout.value + layout.exog]
        outside = [j for j, name in enumerate([*names, None]) if name is None]
        if self.dialect.delimiter == " ":
            return None
        missing = [*MISSING, *self.numerals.missing]
        try:
            with warnings.catch_warnings(action="error"):
                frame = pd.read_csv(
                    io.BytesIO(block.encode()),
                    sep=self.dialect.delimiter,
                    names=range(len(names) + 1),
                    index_col=False,
                    dtype=dict.fromkeys(keys + outside, "category")
                    | dict.fromkeys(numbers, np.float64),
                    na_values=dict.fromkeys(numbers, missing),
                    keep_default_na=False,
                    # Until a cell settles the mark, accept only whole numbers.
                    decimal=decimal or "\x01",
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    low_memory=False,
                )
        except (ValueError, Warning):
            return None
        frame.index = pd.RangeIndex(self.row, self.row + len(frame))
        values = frame[numbers].to_numpy()
        blank = np.isnan(values).all(1)
        for j in keys:
            cells = frame[j].cat.categories
            if (cells != cells.str.strip()).any():
                frame[j] = frame[j].str.strip().astype("category")
        empty = (frame[keys + outside] == "").to_numpy()
        blank &= empty.all(1)
        if not (
            empty[:, len(keys) :].all() and (blank == empty[:, : len(keys)].T).all()
        ):
            return None
        if not keys and blank.any():
            return None
        self.row += len(frame)
        frame = frame[keys].set_axis(layout.id + layout.time, axis=1)
        return (frame[~blank], values[~blank]) if blank.any() else (frame, values)

    def _skipped(self, frame: Any, rows: list[list[str]], blank: np.ndarray) -> Any:
        """With no times to go by, a row of empty cells may be a missing observation."""
        if self.blank_rows:
            return blank & (self.blank_rows == "skip")
        if frame.shape[1] == 1:
            # Writers quote a lone empty cell so that it is not a blank line.
            blank = unsure = blank & np.array([not row for row in rows], bool)
        else:
            unsure = blank & np.array([len(row) > 1 for row in rows], bool)
        unsure &= np.maximum.accumulate(~blank) | (
            frame.index[0] > self.dialect.start + 1
        )
        if unsure.any():
            raise TableError(
                f"Row {frame.index[unsure.argmax()]} is blank, which is ambiguous in "
                "a table with no dates: it may be a missing observation.",
                command="Say which with --blank-rows gap or --blank-rows skip.",
            )
        return blank


def _joined(parts: list[Any], layout: Layout, options: Options) -> Records:
    """The records of all blocks. Empties `parts`, to free memory as it goes."""
    keys, values = [part[0] for part in parts], [part[1] for part in parts]
    parts.clear()
    values = np.concatenate(values)
    if not len(values):
        raise TableError("The file has a header but no data.")
    frame = pd.DataFrame(index=keys[0].index.append([k.index for k in keys[1:]]))
    for name in layout.id + layout.time:
        columns = [key.pop(name).cat for key in keys]
        columns = [c.rename_categories(c.categories.astype(str)) for c in columns]
        frame[name] = pd.api.types.union_categoricals(columns)
    ids = id_key(frame, layout.id)
    time = time_key(frame, layout.time, options.day_first, options.freq)
    k = len(layout.value)
    return Records(ids, time, values[:, :k], layout.value, values[:, k:], layout.exog)
