"""What is taken out of a text table before it is read: shared units, later tables."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from ...tables.dates import is_date
from ...tables.notes import Notes
from ...tables.numerals import is_missing, is_number
from .dialect import COLUMNS, ROWS, cell_kind, split_rows

# A number and its unit, which is after it or, if the number has a fraction, before it.
_MEASURE = re.compile(r"[-+−]?[\d.,' ]*\d(?P<unit> ?[^\d\s.,':/()+-][^\s,;]{0,11})")
_AMOUNT = re.compile(r"(?P<unit>[A-Z]{3} ?)[-+−]?[\d.,]*\d[.,]\d+")
# A unit is a column's if this share of its cells have it, and at least so many.
_SHARE, _FEWEST = 0.8, 3
# A table that another follows has at least so many rows, and so many lines between.
_BODY, _BETWEEN = 6, 12
# The characters of a block that are enough to hold those rows.
_CONTEXT = 1 << 14


def without_units(
    rows: list[list[str]], delimiter: str, notes: Notes
) -> Callable | None:
    """A function that drops from text the units which whole columns of the rows share.

    A cell in another unit is then no number, and so is reported.
    """
    filled = [row[:COLUMNS] for row in rows if any(row)][:ROWS]
    patterns = []
    for cells in itertools.zip_longest(*filled[len(filled) // 2 :], fillvalue=""):
        cells = [cell for cell in cells if not is_missing(cell)]
        for form, pattern in (
            (_MEASURE, r"(?<=\d){}(?= *(?:{}|\"|$))"),
            (_AMOUNT, r"{}(?=[-+−]?\d)"),
        ):
            found = (x for cell in cells if (x := form.fullmatch(cell)))
            units = Counter(x["unit"] for x in found if cell_kind(x.string) == "text")
            for unit, count in units.most_common(1):
                if count >= max(_SHARE * len(cells), _FEWEST):
                    patterns.append(
                        pattern.format(re.escape(unit), re.escape(delimiter))
                    )
                    notes.add(f"The unit {unit.strip()!r} is dropped.")
    if not patterns:
        return None
    whole = re.compile("|".join(patterns), re.MULTILINE)
    return lambda text: whole.sub("", text)


def first_table(blocks: Iterable[str], delimiter: str, notes: Notes) -> Iterator[str]:
    """The blocks, up to a blank line that has data before it and a new header after."""
    blank = re.compile(rf"\n[ \t\"{re.escape(delimiter)}]*(?=\n)")
    blocks, before = iter(blocks), ""
    block = next(blocks, None)
    while block is not None:
        following = next(blocks, None)
        text = before + block
        for found in blank.finditer(text, max(len(before) - 1, 0)):
            above = text[: found.start()].rsplit("\n", _BODY)[-_BODY:]
            rest = text[found.end() :] + (following or "")
            if _ends_table(above, rest.split("\n", _BETWEEN)[:_BETWEEN], delimiter):
                lines = (x for part in (rest, *blocks) for x in part.split("\n"))
                notes.skip([x.strip() for x in lines if x.strip()], "of another table")
                yield block[: found.start() + 1 - len(before)]
                return
        yield block
        before, block = block[-_CONTEXT:], following


def _ends_table(above: list[str], below: list[str], delimiter: str) -> bool:
    last, later = (split_rows("\n".join(x), delimiter) for x in (above, below))
    timed = (row and (is_number(row[0]) or any(map(is_date, row[:4]))) for row in last)
    if len(last) < _BODY or not all(timed):
        return False
    words = list(
        itertools.takewhile(lambda row: not any(map(is_number, row[1:])), later)
    )
    named = any(cell_kind(x) == "text" for row in words for x in row[1:])
    dated = any(is_date(row[0]) or is_number(row[0]) for row in words if row)
    return named and not dated and len(words) < len(later)
