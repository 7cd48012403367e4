"""Where the body of a text table begins and ends.

The body is the run of rows that have a time. Code rows, totals, legends and sources
around it are no part of it. Whatever lies inside it is parsed, and so is an error if it
is not data.
"""

import dataclasses
import re
from collections.abc import Iterable, Iterator

from ...tables.dates import is_date, month_number
from ...tables.numerals import is_missing, is_number
from .dialect import split_rows

Row = list[str]

# A column marks out the body if this share of its cells look like times.
TIMED_SHARE = 0.8
# More rows of numbers than this are not totals, but data that lack their times.
MOST_TOTALS = 20


@dataclasses.dataclass(frozen=True)
class Body:
    """Tells a table's rows from those around it.

    Attributes:
        width: The number of columns.
        values: The positions of those that hold numbers.
        time: The position of the times, if there are any.
        across: Whether each row is a series. The body is then the rows with numbers.
    """

    width: int
    values: list[int]
    time: int | None
    across: bool

    def checked(self, sample: list[Row]) -> "Body":
        """This body, but without its times if the sample shows them to be words."""
        share = sum(_begins_as_time(self._time(row)) for row in sample) / len(sample)
        return self if share > TIMED_SHARE else dataclasses.replace(self, time=None)

    def above(self, rows: list[Row]) -> list[Row]:
        """The first rows, as far as they precede the body."""
        return self._margin(rows) if self.across or self.time is not None else []

    def below(self, rows: list[Row]) -> list[Row]:
        """The last rows, as far as they follow the body."""
        return self._margin(reversed(rows))[::-1]

    def trimmed(self, block: str, delimiter: str) -> tuple[str, list[Row]]:
        """The last block of a file without what follows the body, and those rows."""
        starts = [len(block)]

        def backwards() -> Iterator[Row]:
            while end := starts[-1]:
                starts.append(block.rfind("\n", 0, end - 1) + 1)
                yield split_rows(block[starts[-1] : end], delimiter)[0]

        margin = self._margin(backwards())
        return block[: starts[len(margin)]], margin[::-1]

    def _margin(self, rows: Iterable[Row]) -> list[Row]:
        """The rows that lie outside the body, counting inwards from one end."""
        outside = []
        for row in rows:
            if self._is_data(row):
                break
            outside.append(row)
        # A row that has a time but no numbers belongs to the run that it adjoins.
        for i in reversed(range(len(outside))):
            time = self._time(outside[i])
            if is_date(time) or (time[:1].isdecimal() and is_number(time)):
                del outside[i:]
            elif any(outside[i]):
                break
        return outside if sum(map(self._has_number, outside)) <= MOST_TOTALS else []

    def _is_data(self, row: Row) -> bool:
        if self.across:
            return self._has_number(row)
        if self.time is not None:
            return _begins_as_time(self._time(row)) and self._has_number(row)
        # With no times to go by, only a lone remark can be told from a damaged row.
        first, *others = row or [""]
        alone = self.width > 1 and not any(others)
        remark = alone and not (is_missing(first) or is_number(first) or is_date(first))
        return not (remark or first.startswith("# ")) and (any(row) or len(row) == 1)

    def _time(self, row: Row) -> str:
        return row[self.time] if self.time is not None and self.time < len(row) else ""

    def _has_number(self, row: Row) -> bool:
        return any(is_number(row[j]) for j in self.values if j < len(row))


def _begins_as_time(cell: str) -> bool:
    """Whether a cell is a time, or near enough that it must be a mistyped one."""
    word = re.match(r"[^\W\d]*", cell)
    month = word and month_number(word[0])
    return bool(re.match(r"[-+Qq]?\d", cell) or month or is_date(cell))
