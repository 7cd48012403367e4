"""How a text table is written: its delimiter, its quotes and its comments."""

import contextlib
import csv
import io
import re
from typing import NamedTuple

from ...tables.dates import is_date
from ...tables.errors import TableError
from ...tables.numerals import is_missing, is_number

# The rows, the columns of each, and its characters that are enough to judge a table by.
ROWS, COLUMNS, CHARACTERS = 200, 200, 5000
BLANKS = " \t\n\xa0\u202f\u200b\ufeff\x1a"
# A mark at the start of a line, unless it begins a name such as #12 or an error value.
_COMMENT = re.compile(r"\s*(?:#(?!\d|N/?A|NV|[A-Z/0]+[!?])|%(?: |$))")


class Head(NamedTuple):
    """The first block of a text table.

    Attributes:
        delimiter: One character, or " " for any run of blanks.
        rows: The cells of every row. Comments and skipped rows have none.
        comments: The lines of comment at the top of the file.
    """

    delimiter: str
    rows: list[list[str]]
    comments: list[str]


def split_head(
    text: str, delimiter: str | None, skip: int, decimal: str | None
) -> Head:
    """Split the first lines of a file; arguments that are not None are obeyed."""
    lines, comments = text.split("\n"), []
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', "".join(lines[skip : skip + 1])):
        delimiter, skip = delimiter or declared[1], skip + 1
    while skip < len(lines) and (
        not lines[skip].strip() or _COMMENT.match(lines[skip])
    ):
        comments += [lines[skip].strip()] * bool(lines[skip].strip())
        skip += 1
    filled = [line for line in lines[skip:] if line.strip() and line[0] != "#"]
    delimiter = delimiter or _delimiter(filled[:ROWS], decimal)
    rows = split_rows("\n".join(lines[skip:]), delimiter, skip + 1)
    return Head(delimiter, [[] for _ in range(skip)] + rows, comments)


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


def cell_kind(cell: str) -> str:
    """Whether a stripped cell is "missing", a "number", a "date" or "text"."""
    if is_missing(cell):
        return "missing"
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """What splits the later lines with digits, which are most likely to be data."""
    late = [line for line in lines if re.search(r"\d", line)] or lines
    late = late[len(late) // 2 :]

    def splits(delimiter: str) -> bool:
        rows = [split_rows(line[:CHARACTERS], delimiter)[0] for line in late]
        return 2 * sum(len(row) > 1 for row in rows) > len(rows)

    # Commas come after the others, since they occur in numbers.
    if found := next(filter(splits, "\t;|"), None):
        return found
    cells = [line.strip() for line in late]
    if not all(cell_kind(cell) != "text" for cell in cells):
        spaced = [cell_kind(cell) for line in late for cell in line.split()[1:COLUMNS]]
        by_blanks = 2 * spaced.count("number") > max(len(spaced), len(late))
        return " " if by_blanks and (decimal == "," or not splits(",")) else ","
    values = all(is_missing(cell) or is_number(cell) for cell in cells)
    if not any("," in cell for cell in cells) or not values:
        return ","
    # Every line is one number with a comma in it, or two numbers.
    titles = [line for line in lines if cell_kind(line.strip()) == "text"]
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
