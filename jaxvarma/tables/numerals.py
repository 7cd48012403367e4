"""Numbers as people write them: 1,234.5 and 1.234,5, −3, (3), 5%, 7 p and #N/A."""

import dataclasses
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from .errors import TableError

MISSING = (
    *("", ".", "..", "NA", "N/A", "#N/A", "#NA", "<NA>", "NaN", "NULL", "None"),
    *("na", "n/a", "n.a.", "nan", "null", "\\N", "#NV"),
    *(":", "...", "***", "****"),
)

# Groups are of three digits (or of two, in India), so "1,23" has only one reading.
_GRAMMAR = r"""[+-]?(?:
    (?:(?:\d+|[1-9]\d{0,2}(?:(?:GROUP\d\d)*GROUP\d{3}|(?:GROUP\d{3})+))(?:POINT\d*)?
    |POINT\d+)(?:e[+-]?\d+)?
    |inf|infinity)"""
_NUMBER = {
    point: re.compile(
        _GRAMMAR.replace("GROUP", f"[{group} ']").replace("POINT", f"[{point}]"),
        re.VERBOSE | re.IGNORECASE | re.ASCII,
    )
    for point, group in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}
_TYPOGRAPHY = str.maketrans(
    "−–－\xa0\u202f\u2009’．０１２３４５６７８９", "---   '.0123456789"
)
_UNIT = re.compile(r" *([%$€£¥₹]) *")
# Statistical offices flag values as provisional, estimated, after a break and so on.
# Letters that usually are multiples, such as k and m, are not among these.
_FLAGS = re.compile(r"(?<=\d)(?: +[bcdefinprsuz]{1,3}| *[(\[][bcefpruBCEFPRU][)\]])$")
_FLAGGED_GAP = re.compile(r": *@?[a-zA-Z]{1,3}")
_MISSING = frozenset(word.lower() for word in MISSING)


def is_missing(cell: str) -> bool:
    """Whether a stripped cell is one of the usual spellings of a missing value."""
    return cell.lower() in _MISSING or bool(_FLAGGED_GAP.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether a stripped cell is a number under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _marks(_split(cell)[0]))


@dataclasses.dataclass
class Numerals:
    """How one table writes numbers, learnt from the first cells that tell.

    Attributes:
        decimal: "." or ",", or None while no cell has settled it.
        missing: Further spellings of a missing value.
        trust_point: Whether 1.234 has a decimal point if nothing else tells.
        flagged: A cell that had a flag after its number, if any had.
    """

    decimal: str | None = None
    missing: Sequence[str] = ()
    trust_point: bool = True
    flagged: str | None = None

    def parse(
        self,
        cells: np.ndarray,
        rows: Sequence[int] | pd.Index,
        columns: Sequence[Hashable] | pd.Index,
    ) -> np.ndarray:
        """A 2-D array of stripped text as float64, with NaN for missing values.

        A unit such as % or $ is dropped, provided that a whole column has it.
        `rows` and `columns` label the first bad or ambiguous cell in a TableError.
        """

        def place(bad: Iterable[str]) -> str:
            bad = set(bad)
            i, j = next(at for at, cell in np.ndenumerate(cells) if cell in bad)
            return f"Row {rows[i]}, column {columns[j]!r}: {cells[i, j]!r}"

        texts, units = {}, {}
        for cell in set(cells.flat).difference(self.missing):
            if not is_missing(cell):
                texts[cell], units[cell] = _split(cell)
        self.flagged = self.flagged or min(filter(_FLAGS.search, texts), default=None)
        marks = {cell: _marks(text) for cell, text in texts.items()}
        if bad := [cell for cell in texts if not marks[cell]]:
            if names := set(bad).intersection(columns):
                raise TableError(
                    f"{place(names)} repeats the header, as a second table would. "
                    "Keep one table, under one header."
                )
            raise TableError(
                f"{place(bad)} is not a number.",
                "Correct it, or make it NaN.",
                "Correct it, or give it to --missing if it means a missing value.",
            )
        votes = Counter(marks.get(cell) for cell in cells.flat)
        if self.decimal is None and (votes["."] or votes[","]):
            self.decimal = max(".,", key=votes.__getitem__)
        if self.decimal is None:
            commas = [cell for cell, text in texts.items() if "," in text]
            points = [cell for cell, text in texts.items() if "." in text]
            # Beside 987, 1.020 is as likely to be a thousand and twenty.
            dotted = cells[:, _holding(cells, points)].flat
            hundreds = any(re.fullmatch(r"[1-9]\d\d", cell) for cell in dotted)
            if commas or hundreds or (points and not self.trust_point):
                raise TableError(
                    f"{place(commas + points)} is ambiguous: its mark may be a "
                    "decimal mark or a thousands separator.",
                    "Convert the column to numbers first.",
                    "Say which with --decimal point or --decimal comma.",
                )
            self.decimal = "." if points else None
        point = self.decimal or "."
        if bad := [cell for cell in texts if point not in marks[cell]]:
            raise TableError(
                f"{place(bad)} is not a number in a table whose decimal mark is "
                f"{point!r}.",
                "Correct it.",
                "Correct it, or set --decimal.",
            )
        for j in range(len(columns)) if any(units.values()) else ():
            used = [units[cell] for cell in cells[:, j] if cell in units]
            if len(set(used)) > 1:
                usual = Counter(used).most_common(1)[0][0]
                i = [units.get(cell, usual) == usual for cell in cells[:, j]].index(0)
                raise TableError(
                    f"Row {rows[i]}, column {columns[j]!r}: {cells[i, j]!r} is not "
                    "in the same unit as the rest of its column."
                )
        values = {c: float(text.translate(_PLAIN[point])) for c, text in texts.items()}
        flat = [values.get(cell, np.nan) for cell in cells.flat]
        return np.array(flat, np.float64).reshape(cells.shape)


def _holding(cells: np.ndarray, wanted: Iterable[str]) -> list[bool]:
    """Which columns hold any of the wanted cells."""
    wanted = set(wanted)
    return [not wanted.isdisjoint(column) for column in cells.T]


def _split(cell: str) -> tuple[str, str]:
    """The number in a cell, with a plain sign, and its unit."""
    text = _FLAGS.sub("", cell.translate(_TYPOGRAPHY))
    unit = _UNIT.search(text)
    if unit and not (
        text[: unit.start()].strip("+-(") and text[unit.end() :].strip(")")
    ):
        text = text[: unit.start()] + text[unit.end() :]
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text, unit[1] if unit else ""


def _marks(text: str) -> str:
    """The decimal marks under which `text` is a number."""
    return "".join(point for point in ".," if _NUMBER[point].fullmatch(text))
