"""Read a CSV, TSV or Parquet file, as people save them, into records.

Text is read a block at a time, and a block is kept only as integer codes and
float64, so memory follows the data and not the size of the file.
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

from ..dates import is_date
from ..errors import TableError
from ..layout import Layout, Roles, find_layout, listing
from ..numerals import Numerals, is_missing, is_number
from ..records import Records, from_pandas
from .blocks import Parser, joined, text_frame
from .dialect import Dialect, detect_dialect, detect_encoding, split_rows

# In characters. The head settles the dialect and the role of each column.
HEAD, BLOCK = 2**16, 2**23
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
            while lines and block.count("\n") < lines and (line := text.readline()):
                block += line
            block += text.readline()
            # A quoted cell may hold line breaks, though not many.
            for _ in range(100 * ('"' in block and block.count('"') % 2)):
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
    following = next(blocks, None)
    head = head if following else _without_notes(head, dialect, note)
    rows = split_rows(head, dialect.delimiter)[dialect.start :]
    names = [name for name in dialect.names if name is not None]
    sample, _ = text_frame([row for row in rows if any(row)], 1, dialect, check=False)
    sample = sample.mask(np.isin(sample.to_numpy(), options.missing), "")
    layout = find_layout(sample, _resolve(roles, names), whole=not following)
    if not layout.time and sum(map(_is_time, names[-4:])) == 4:
        raise TableError(
            f"Dates run across the header ({listing(names[-4:])}). Transpose the "
            "table, so that time runs down the rows."
        )
    numerals = Numerals(options.decimal, options.missing, dialect.delimiter != ";")
    parser = Parser(dialect, layout, numerals, options.blank_rows, dialect.start + 1)
    parts = [parser.carefully(rows)]
    while block := following:
        following = next(blocks, None)
        if block := block if following else _without_notes(block, dialect, note):
            parts.append(parser.parse(block))
    return joined(parts, layout, options.day_first, options.freq), layout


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


def _without_notes(block: str, dialect: Dialect, note: Callable[[str], Any]) -> str:
    """The last block of a file, less blank rows and remarks such as a source."""
    while block:
        start = block.rfind("\n", 0, -1) + 1
        row = split_rows(block[start:], dialect.delimiter)[0]
        first, *others = row or [""]
        alone = len(dialect.names) > 1 and not any(others)
        remark = alone and not (is_missing(first) or is_number(first) or is_date(first))
        if remark or first.startswith("# "):
            note(f"Skipped below the data: {first[:60]!r}.")
        elif any(row) or len(row) == 1:
            break
        block = block[:start]
    return block
