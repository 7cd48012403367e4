"""Which rows at the top of a text table name its columns."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ...tables.calendars import YEARS
from ...tables.errors import TableError
from ...tables.layout import names_time
from ...tables.rows import FEWEST_DATES, FEWEST_NUMBERS
from .dialect import COLUMNS, ROWS, Head, cell_kind, split_rows

Rows = dict[int, list[str]]


class Header(NamedTuple):
    """The top of a text table.

    Attributes:
        names: The name of each column, or None for one that is to be empty.
        start: How many rows precede the first that may be data.
        sample: Rows that surely are data.
        above: The text of comments and earlier rows that gave no names.
    """

    names: list[str | None]
    start: int
    sample: list[list[str]]
    above: list[str]


def find_header(head: Head, header: bool | None) -> Header:
    """Find the names and the data. `header` says if there are names, unless None."""
    rows = {i: row for i, row in enumerate(head.rows) if any(row)}
    if not rows:
        raise TableError("The file holds no data.")
    shape = _Shape(dict(itertools.islice(rows.items(), ROWS)))
    top, start = _locate(shape, header)
    sample = [row for i, row in rows.items() if i >= start]
    if not sample:
        raise TableError("The file has a header but no data.")
    first, last = (
        next((i for i, row in enumerate(side) if shape.is_data(_kinds(row))), 0)
        for side in (sample, sample[::-1])
    )
    sample = sample[first : len(sample) - last]
    above, comments = {i: row for i, row in rows.items() if i < start}, head.comments
    names, used = ([], []) if top is None else _combined(above, top)
    if top is None and header is not False and comments:
        names = _commented(comments[-1], head.delimiter, len(sample[0]))
        comments = comments[:-1] if names else comments
    unused = [" ".join(filter(None, row)) for i, row in above.items() if i not in used]
    return Header(_names(names, sample), start, sample, comments + unused)


class _Shape:
    """The kinds of cell that a table's columns hold, judged by its later rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.kinds = {i: _kinds(row) for i, row in rows.items()}
        late = [row for row in self.kinds.values() if "number" in row]
        late = late or list(self.kinds.values())
        late = late[len(late) // 2 :]
        self.width = _commonest(map(len, late))
        usual = [
            _commonest(r[j] for r in late if r[j : j + 1] not in ([], ["missing"]))
            for j in range(self.width)
        ]
        self.filled = sum(kind is not None for kind in usual)
        self.numeric = [j for j, kind in enumerate(usual) if kind == "number"]
        self.dated = next((j for j, kind in enumerate(usual) if kind == "date"), None)

    def is_data(self, kinds: list[str]) -> bool:
        """Whether a row has its date or, in a table with none, its numbers."""
        kinds = kinds + ["missing"] * self.width
        if self.dated is not None:
            return kinds[self.dated] == "date"
        if any(kinds[j] in ("text", "date") for j in self.numeric):
            return False
        return "number" in kinds or set(kinds) == {"missing"}

    def named(self, i: int) -> list[int]:
        """The columns in which a row has anything."""
        return [j for j, cell in enumerate(self.rows[i][:COLUMNS]) if cell]

    def is_full(self, i: int) -> bool:
        """Whether a row has a name for every column, or for all but one."""
        named = self.named(i)
        if len(named) < self.filled - 1:
            return False
        # R leaves out the name of its row names, and such a header has no padding.
        below = self.rows.get(i + 1, ["."])
        one_short = len(self.rows[i]) == 1 and i == next(iter(self.rows))
        one_short &= self.dated is None and "." not in below[0]
        one_short &= self.is_data(_kinds(below))
        return self.filled < 2 or named != [0] or one_short


def _locate(shape: _Shape, header: bool | None) -> tuple[int | None, int]:
    """The number of the header row, if there is one, and of the first row of data."""
    rows, kinds = shape.rows, shape.kinds
    order = list(rows)
    data = [i for i in order if shape.is_data(kinds[i])]
    if not data:
        return (None, order[0]) if header is False else (order[0], order[0] + 1)
    # A line of metadata may pass for a sparse row, but not for one that is half full.
    solid = [i for i in data if 2 * len(shape.named(i)) > shape.filled]
    start = anchor = next((i for i in solid if "number" in kinds[i]), data[0])
    for i in reversed(order[: order.index(anchor)]):
        if i not in data:
            break
        start = i
    above = [i for i in order if i < start]
    full = [i for i in above if shape.is_full(i) and not rows[i][0].startswith("#")]
    full = full or [i for i in above[-1:] if shape.is_full(i)]
    if header is False:
        return None, full[0] if full else start
    if not full and shape.dated is None and _counts(rows[anchor]):
        return anchor, anchor + 1
    if not full:
        return (start, start + 1) if header else (None, start)
    plain = [i for i in above if {"number", "date"}.isdisjoint(kinds[i])]
    top = _best(shape, full, [i for i in full if i in plain])
    # Rows of units may follow the header. One with a number may be data, if damaged.
    return top, next(i for i in order if i > top and i not in plain)


def _best(shape: _Shape, full: list[int], words: list[int]) -> int:
    """The header among the `full` rows above the data, some of which are `words`."""
    rows = shape.rows
    # A row of metadata may hold a number or a date beside its key.
    keyed = {i for i in full if shape.kinds[i][0] == "text" and shape.dated == 0}
    block = [i for i in words if set(range(i, words[-1])) <= {*words, *keyed}]
    if shape.width == 1 and block[1:]:
        # A title and a header, or a header and a bad cell, which must not be lost.
        title, name = rows[block[-2]][0], rows[block[-1]][0]
        if " " not in title or re.search(r"\b\d|^\d|#|^\W+$", name):
            raise TableError(
                f"Row {block[-1] + 1}: {name!r} is not a number.",
                command=f"Correct it, or if it is the header pass --skip {block[-1]}.",
            )
        block = block[-1:]

    def distinct(i: int) -> int:
        return len({rows[i][j] for j in set(shape.named(i)) & set(shape.numeric)})

    # A row of groups or of units has fewer names than the header.
    block.sort(key=distinct, reverse=True)
    across = [i for i in full if shape.kinds[i].count("date") >= FEWEST_DATES]
    across = across if shape.dated is None else []
    timed = [i for i in words if any(map(names_time, rows[i][:COLUMNS]))]
    # Statistical offices describe a series in a block of rows, one of them its title.
    titled = [i for i in words if rows[i][0].lower() == "title" and all(rows[i])]
    return (timed or across or titled or block or full)[0]


def _counts(row: list[str]) -> bool:
    """Whether a row of numbers is a header: of years, say, or of pandas' 0, 1, 2."""
    default = list(map(str, range(len(row))))
    if len(row) > 1 and row in (default, ["", *default[:-1]]):
        return True
    cells = [cell for cell in row[:COLUMNS] if cell_kind(cell) == "number"]
    fewest = FEWEST_DATES if cell_kind(row[0]) != "number" else FEWEST_NUMBERS
    if len(cells) < fewest or not all(map(str.isdecimal, cells)):
        return False
    numbers = np.array(cells, np.float64)
    steps = np.diff(numbers) * np.sign(numbers[-1] - numbers[0])
    if numbers.min() < YEARS[0]:
        return bool(numbers[0] <= 1 and (steps == 1).all())
    step = _commonest(steps)
    even = step == 1 or numbers.max() <= YEARS[1]
    return bool(even and (steps > 0).all() and (steps == step).mean() > 1 / 2)


def _combined(above: Rows, top: int) -> tuple[list[str], list[int]]:
    """The names, and their rows: the header and as many neighbours as tell them apart.

    A cell that is merged over several columns is saved in the first of them.
    """
    width = max(map(len, above.values()))
    padded = {i: row + [""] * (width - len(row)) for i, row in above.items()}
    lower, upper = (
        list(itertools.takewhile(above.__contains__, itertools.count(top + way, way)))
        for way in (1, -1)
    )
    for i in upper:
        padded[i] = list(itertools.accumulate(padded[i], lambda left, c: c or left))

    def joined(used: list[int]) -> list[str]:
        columns = zip(*(padded[i] for i in sorted(used)), strict=True)
        return ["/".join(filter(None, cells)) for cells in columns]

    def repeats(used: list[int]) -> int:
        names = list(itertools.compress(joined(used), padded[top]))
        return len(names) - len(set(names))

    used = [top]
    for i in lower + upper:
        if repeats([*used, i]) < repeats(used):
            used.append(i)
    names = joined(used)[: max(len(above[i]) for i in used)]
    # The name of the times may have a row to itself, as pandas writes it.
    for i in lower:
        if names_time(above[i][0]) and not any(above[i][1:]):
            names[0], used = above[i][0], [*used, i]
    return names, used


def _commented(comment: str, delimiter: str, width: int) -> list[str]:
    """The names in a table's last line of comment, if that is not prose."""
    line = comment.lstrip("#% ")
    cells = (split_rows(line, delimiter) or [[]])[0]
    if len(cells) != width:
        return []
    if delimiter != " ":
        worded = any(" " in cell for cell in cells) or ", " in line
        return cells if not worded or any(map(names_time, cells)) else []
    # Narrow gaps among wide ones join the words of one name, which cannot be counted.
    gaps = {len(gap) > 1 for gap in re.findall(r"\s+", line)}
    return cells if len(gaps) == 1 and names_time(cells[0]) else []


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


def _kinds(row: list[str]) -> list[str]:
    return list(map(cell_kind, row[:COLUMNS]))


def _commonest(values: Iterable[Hashable]) -> Any:
    return next(iter(Counter(values).most_common(1)), (None,))[0]
