"""How a text table is laid out: its encoding, delimiter, title and header."""

import codecs
import contextlib
import csv
import io
import re
from collections import Counter
from typing import Any, NamedTuple

from ..dates import is_date
from ..errors import TableError
from ..layout import names_time
from ..numerals import is_missing, is_number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The rows, and the columns of each, that are enough to judge a table by.
_ROWS, _COLUMNS = 200, 200
BLANKS = " \t\n\xa0\u202f\u200b\ufeff\x1a"


class Dialect(NamedTuple):
    """The layout of a text table.

    Attributes:
        delimiter: One character, or " " for any run of blanks.
        names: The name of each column, or None for one that is to be empty.
        start: How many rows precede the data.
        title: The text of the rows above the data that are not the header.
    """

    delimiter: str
    names: list[str | None]
    start: int
    title: list[str]


def detect_encoding(head: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes reveal, if any."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in (head[1::2], "utf-16-le"), (head[::2], "utf-16-be"):
        if zeros.count(0) > len(head) / 4:
            return encoding
    return None


def split_rows(text: str, delimiter: str, first: int = 0) -> list[list[str]]:
    """The stripped cells of each row. Given the number of the `first`, check quotes."""
    text = text.replace("\t", " ") if delimiter == " " else text
    text = re.sub(r"(?m) +$", "", text) if " \n" in text else text
    # An open quotation would swallow the blank line that is added here.
    lines, rows = [*io.StringIO(text), "\n"], []
    with contextlib.suppress(csv.Error):
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            rows.append([cell.strip(BLANKS) for cell in row])
        if not rows[-1] or not first:
            return rows if rows[-1] else rows[:-1]
        rows.pop()
    raise TableError(f"Row {first + len(rows)} opens a quotation that is never closed.")


def detect_dialect(
    head: str, delimiter: str | None, header: bool | None, skip: int, decimal: Any
) -> Dialect:
    """Find the table in the first lines of a file; arguments not None are obeyed."""
    lines = head.split("\n")[skip:]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else ""):
        delimiter, skip, lines = delimiter or declared[1], skip + 1, lines[1:]
    lines = [line for line in lines if line.strip() and line[0] != "#"][:_ROWS]
    delimiter = delimiter or _delimiter(lines, decimal)
    every = split_rows(head, delimiter, 1)
    rows = {i: row for i, row in enumerate(every) if i >= skip and any(row)}
    if not rows:
        raise TableError("The file holds no data.")
    top, start = _header(dict(list(rows.items())[:_ROWS]), header)
    body = [row for i, row in rows.items() if i >= start]
    if not body:
        raise TableError("The file has a header but no data.")
    names = _names([] if top is None else rows[top], body)
    above = [row for i, row in rows.items() if i < start and i != top]
    return Dialect(delimiter, names, start, [" ".join(row).strip() for row in above])


def _delimiter(lines: list[str], decimal: Any) -> str:
    late = lines[len(lines) // 2 :]

    def splits(delimiter: str) -> bool:
        rows = [split_rows(line[:5000], delimiter)[0] for line in late]
        return 2 * sum(len(row) > 1 for row in rows) > len(rows)

    # Commas come after the others, since they occur in numbers.
    if found := next(filter(splits, "\t;|"), None):
        return found
    cells = [line.strip() for line in late]
    if not all(_kind(cell) != "text" for cell in cells):
        spaced = [_kind(cell) for line in late for cell in line.split()[1:_COLUMNS]]
        by_blanks = 2 * spaced.count("number") > max(len(spaced), len(late))
        return " " if by_blanks and (decimal == "," or not splits(",")) else ","
    if not any("," in cell for cell in cells) or not all(map(_is_value, cells)):
        return ","
    # Every line is one number with a comma in it, or two numbers.
    titles = [line for line in lines if _kind(line.strip()) == "text"]
    if decimal == "," or (titles and "," not in titles[-1]):
        return "\t"
    firsts = [cell.partition(",")[0] for cell in cells]
    start = int(firsts[0]) if firsts[0].isdecimal() else 0
    if titles or firsts == [str(start + i) for i in range(len(firsts))]:
        return ","
    raise TableError(
        f"A line such as {cells[0]!r} is ambiguous: it may be one number or two.",
        command="Say which with --decimal comma or --delimiter comma.",
    )


def _is_value(cell: str) -> bool:
    return is_missing(cell) or is_number(cell)


def _kind(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def _header(rows: dict[int, list[str]], header: bool | None) -> tuple[int | None, int]:
    """The number of the header row, if there is one, and of the first row of data."""
    first = next(iter(rows))
    kinds = {i: list(map(_kind, row[:_COLUMNS])) for i, row in rows.items()}
    late = list(kinds.values())[len(kinds) // 2 :]
    width = _commonest(map(len, late))
    usual = [
        _commonest(row[j] for row in late if row[j : j + 1] not in ([], ["missing"]))
        for j in range(width)
    ]
    typed = [j for j in range(width) if usual[j] in ("number", "date")]
    dated = [j for j in typed if usual[j] == "date"]

    def is_data(row: list[str]) -> bool:
        row = row + ["missing"] * width
        if dated:
            return row[dated[0]] == "date"
        return not any(row[j] == "text" for j in typed) and (
            "number" in row or set(row) == {"missing"}
        )

    def is_full(i: int) -> bool:
        named = [j for j, cell in enumerate(rows[i][:_COLUMNS]) if cell]
        filled = sum(kind is not None for kind in usual)
        return len(named) >= filled - 1 and (filled < 2 or named != [0] or one_short(i))

    def one_short(i: int) -> bool:
        # R leaves out the name of its row names, and such a header has no padding.
        alone = len(rows[i]) == 1 and above == [i] and i + 1 in rows
        return alone and not dated and "." not in rows[i + 1][0]

    start = next((i for i in kinds if is_data(kinds[i])), None)
    if start is None:
        return (None, first) if header is False else (first, first + 1)
    above = [i for i in kinds if i < start]
    full = [i for i in above if is_full(i) and not rows[i][0].startswith("#")]
    full = full or [i for i in above[-1:] if is_full(i)]
    if header is False:
        return None, full[0] if full else start
    if not full:
        counted = width > 1 and rows[start] in _numberings(len(rows[start]))
        return (start, start + 1) if header or counted else (None, start)
    plain = [i for i in above if {"number", "date"}.isdisjoint(kinds[i])]
    words = [i for i in full if i in plain]
    timed = [i for i in words if any(map(names_time, rows[i][:_COLUMNS]))]
    block = [i for i in words if set(range(i, words[-1])) <= set(words)]
    if width == 1 and block[1:]:
        # A title and a header, or a header and a bad cell, which must not be lost.
        title, name = rows[block[-2]][0], rows[block[-1]][0]
        if " " not in title or re.search(r"\b\d|^\d|#|^\W+$", name):
            raise TableError(
                f"Row {block[-1] + 1}: {name!r} is not a number.",
                command=f"Correct it, or if it is the header pass --skip {block[-1]}.",
            )
        block = block[-1:]
    top = (timed or block or full)[0]
    # Rows of units may follow the header. One with a number is data, if damaged.
    return top, next(i for i in kinds if i > top and i not in plain)


def _numberings(width: int) -> list[list[str]]:
    """The headers that pandas writes for columns with no names."""
    counts = list(map(str, range(width)))
    return [counts, ["", *counts[:-1]]]


def _names(header: list[str], body: list[list[str]]) -> list[str | None]:
    """The name of each column; one that holds data and has none gets a number."""
    # R writes row names in a first column that the header leaves out.
    short = header and all(len(row) == len(header) + 1 and row[-1] for row in body)
    if short and len({row[0] for row in body}) == len(body):
        header = ["", *header]
    width = max(len(header), *map(len, body))
    header = header + [""] * (width - len(header))
    names = []
    for j, name in enumerate(header):
        # A stray cell beyond the table does not make a column.
        if name or 2 * sum(j < len(row) and bool(row[j]) for row in body) > len(body):
            names.append(
                " ".join(name.lstrip("# ").split()) or name or f"column{j + 1}"
            )
        else:
            names.append(None)
    return names


def _commonest(values: Any) -> Any:
    return next(iter(Counter(values).most_common(1)), (None,))[0]
