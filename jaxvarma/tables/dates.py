"""Times as people write them: 1959Q1, 2020-01, Jan 2020, 31.12.2020, a bare year."""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .calendars import Freq, is_regular
from .errors import TableError

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_EPOCH, _HOUR = pd.Timestamp("1970-01-01"), pd.Timedelta(hours=1)
CLOCK = re.compile(
    r"(?:^|[\sT,]+)(\d\d?):(\d\d)(?::(\d\d)([.,]\d+)?)?\s*([AP]M)?"
    r"\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
# A date's shape has Y for four digits, n for one or two, b for the name of a month,
# and the letters that mark quarters and weeks. Each shape says what its parts are:
# a and b are a day and a month in an order that the whole column settles.
_SHAPES = {
    **{"Yqn": "y-q", "qnY": "-qy", "nqY": "q-y", "qnn": "-qy", "Ywn": "y-w"},
    **{"Ymn": "y-m", "Yn": "ym", "nY": "my", "Yb": "ym", "bY": "my", "bn": "my"},
    **{"Ynn": "ymd", "Ybn": "ymd", "nbY": "dmy", "nbn": "dmy"},
    **{"bnY": "mdy", "bnn": "mdy", "nnY": "aby", "nnn": "aby"},
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d+)?")
_ANNUAL = re.compile(
    r"(?P<before>(?:[^\d.,]{1,20}|\d\d?[-/ ])?)(?P<year>[12]\d{3})"
    r"(?P<after>(?:\D{0,20}\d{0,2}))"
)
# A table has at most so many ways to mark a year, such as its total and its mean.
_ANNUAL_MARKS = 2
# Unix times from 1976 to 2103. Smaller numbers are too often counts.
_UNIX_SECONDS = 2e8, 4.2e9
_FREQUENCIES = {"M": "monthly", "Q": "quarterly", "Y": "annual"}
# Numbers that are nearly all dates, such as 202013 among months, are dates with a slip.
SLIP_SHARE = 0.1
# The years for which 202001 is a date: those that every version of pandas can parse.
PACKED_YEARS = 1700, 2200
# A table may hold plans and projections, but seldom further ahead than this.
YEARS_AHEAD = 10

# Given a position among the distinct cells, where a message should say it is.
Place = Callable[[int], str]


class _Date(NamedTuple):
    parts: dict[str, int]
    clock: str
    zone: str


def is_date(cell: str) -> bool:
    """Whether a stripped cell has the form of a date, and not that of a number."""
    return not _PLAIN_NUMBER.fullmatch(cell) and _split(cell) is not None


def month_number(word: str) -> int | None:
    """The number of the month whose English name starts with `word`."""
    matches = (len(word) > 2 and name.startswith(word.lower()) for name in _MONTHS)
    return next((i for i, match in enumerate(matches, 1) if match), None)


def one_frequency(cells: pd.Index, freq: Freq) -> tuple[pd.Index, str]:
    """The distinct cells of one kind, if they mix years, quarters and months.

    The finest are kept, or those of `freq`. A year may stand alone, or beside something
    that is no month or quarter, such as 13, 00 or "Annual". A kind that comes only once
    may be a mistyped time, and is left to be reported as one unless its year is whole.

    Returns:
        The cells, with years bare and "" for any that is left out; and a sentence on
        the choice, which is empty if there was none.
    """
    periods = []
    for cell in cells:
        period = _period(_ungrouped(str(cell)))
        if period is None or not (periods or period[0]):
            return cells, ""
        periods.append(period)
    kinds, years, marks = np.array(periods, str).reshape(-1, 3).T
    present = [kind for kind in _FREQUENCIES if np.sum(kinds == kind) > 1]
    if present in (["M"], ["Q"]) and "Y" in kinds:
        own = np.sum((years == years[kinds == "Y"][0]) & (kinds == present[0]))
        present += ["Y"] * int(own == (12 if present == ["M"] else 4))
    # Weeks and counters have many marks beyond twelve, and decimal years few within.
    coded = set(marks[kinds == "Y"]) - {""}
    seasons = set(marks[np.isin(kinds, ["M", "Q"])])
    if len(present) < 2 or len(coded) > _ANNUAL_MARKS or (coded and len(seasons) < 3):
        return cells, ""
    wanted = str(freq).replace("A", "Y")
    wanted = wanted if wanted in present else present[0]
    others = [kind for kind in present if kind != wanted]
    options = " or ".join(f"--freq {k} the {_FREQUENCIES[k]} ones" for k in others)
    advice = f"Only {_FREQUENCIES[wanted]} values are read; {options} instead."
    bare = np.where((kinds == "Y") & (wanted == "Y"), years, np.array(cells, str))
    kept = pd.Index(np.where(np.isin(kinds, others), "", bare))
    return kept, advice.replace(" the ", " reads the ", 1)


def _period(cell: str) -> tuple[str, str, str] | None:
    """Its kind, year and season. The kind is "" for no time; None is a finer time."""
    parts = date.parts if (date := _split(cell)) else {}
    if packed := re.fullmatch(r"([12]\d{3})(\d\d)", cell):
        parts = {"y": int(packed[1]), "m": int(packed[2])}
    if not {"y", "m", "q", "-"}.issuperset(parts):
        return None
    for kind, count in ("M", 12), ("Q", 4):
        if 1 <= parts.get(kind.lower(), 0) <= count:
            decimal = re.fullmatch(r"\d{4}[.,]\d", cell) and kind == "M"
            return (
                None if decimal else (kind, str(parts["y"]), str(parts[kind.lower()]))
            )
    annual = _ANNUAL.fullmatch(cell)
    if annual and not (annual["before"] and annual["after"]):
        return "Y", annual["year"], annual["before"] + annual["after"]
    return "", "", ""


def _ungrouped(cell: str) -> str:
    """A packed month as it was before a spreadsheet made it 202,001 or 202001.0."""
    found = re.fullmatch(r"((?:19|20)\d)[,\s]?(\d[01]\d)(?:\.0)?", cell)
    return found[1] + found[2] if found else cell


def unix_unit(numbers: np.ndarray) -> str | None:
    """The unit in which all these numbers are times since 1970, if there is one."""
    for power, unit in enumerate(("s", "ms", "us", "ns")):
        first, last = (x * 1000.0**power for x in _UNIX_SECONDS)
        if len(numbers) and first <= numbers.min() and numbers.max() <= last:
            return unit
    return None


def parse_times(cells: pd.Index, place: Place, day_first: bool | None) -> pd.Index:
    """Distinct cells as an index of numbers, periods, timestamps or durations.

    Args:
        cells: Text, numbers or times, none of them missing.
        place: Locates a cell for an error.
        day_first: How to read 01/02/2020. None takes it from the other cells, or
            else takes the one reading that gives a regular calendar, or else raises.
    """
    if isinstance(cells, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return cells
    if pd.api.types.is_numeric_dtype(cells):
        return _from_numbers(cells.to_numpy(), place)
    texts = [str(cell).strip() for cell in cells]
    if all(map(_ISO.fullmatch, texts)):
        return _timestamps(texts, place)
    if all(len(_ungrouped(text)) == len("202001") for text in texts):
        texts = list(map(_ungrouped, texts))
    numeric = [bool(_PLAIN_NUMBER.fullmatch(text)) for text in texts]
    if all(numeric):
        if all(re.fullmatch(r"[12]\d{3}\.(0[1-9]|1[0-2])", text) for text in texts):
            return pd.PeriodIndex([text.replace(".", "-") for text in texts], freq="M")
        if all(re.fullmatch(r"[12]\d{3}\.[1-4]", text) for text in texts):
            return pd.PeriodIndex([text.replace(".", "Q") for text in texts], freq="Q")
        numbers = pd.to_numeric([text.replace(",", ".") for text in texts])
        return _from_numbers(np.asarray(numbers), place)
    if sum(numeric) > len(texts) / 2:
        raise _not_a_date(place(numeric.index(False)))
    if all(map(CLOCK.match, texts)):
        return (
            _timestamps([f"1970-01-01 {_clock(t)[1]}" for t in texts], place) - _EPOCH
        )
    dates = []
    for i, text in enumerate(texts):
        dates.append(None if numeric[i] else _split(text))
        if dates[-1] is None:
            raise _not_a_date(place(i), alone=any(map(is_date, texts)))
    _settle_century(dates)
    if day_first is None:
        day_first = _is_day_first(dates, texts, place)
    return _assemble(dates, place, day_first)


def _from_numbers(numbers: np.ndarray, place: Place) -> pd.Index:
    """Counts and years stay numbers; 202001, 20200131 and Unix times are dates."""
    if not np.isfinite(numbers).all():
        raise _not_a_date(place(int(np.isfinite(numbers).argmin())))
    whole = not (numbers % 1).any()
    numbers = numbers.astype(np.int64 if whole else np.float64)
    for digits in (2, 4, 6, 8, 10) if whole else ():
        years = numbers // 10**digits
        if years.min() >= PACKED_YEARS[0] and years.max() <= PACKED_YEARS[1]:
            form = "%Y%m%d%H%M%S"[: digits + 2]
            times = pd.to_datetime(numbers.astype(str), format=form, errors="coerce")
            if not times.hasnans:
                return times.to_period("M") if digits == 2 else times
            marks = np.unique(numbers[times.isna()] % 100)
            annual = digits == 2 and len(marks) == 1 and not times.isna().all()
            if annual or (digits < 6 and times.isna().mean() < SLIP_SHARE):
                raise _not_a_date(place(int(times.isna().argmax())))
    if unit := unix_unit(numbers):
        return pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit)).round("us")  # pyright: ignore
    return pd.Index(numbers)


def _clock(text: str) -> tuple[str, str, str]:
    """What precedes a time of day, that time in ISO form, and its offset from UTC."""
    found = CLOCK.search(text)
    if not found:
        return text, "00:00:00", ""
    hour, minute, second, fraction, half, zone = found.groups("")
    if half:
        hour = int(hour) % 12 + 12 * (half.upper() == "PM")
    clock = f"{int(hour):02}:{minute}:{second or '00'}{fraction.replace(',', '.')}"
    return text[: found.start()], clock, "Z" if zone.isalpha() else zone


def _split(text: str) -> _Date | None:
    text, clock, zone = _clock(text)
    if re.search(r"[^\w\s.,:/'-]", text) or not re.match(r"\w", text):
        return None
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower())
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    shape, values = "", []
    for token in re.findall(r"\d+|[^\W\d]+", text):
        if token.isdecimal():
            shape += {1: "n", 2: "n", 4: "Y"}.get(len(token), "?")
            values.append(int(token))
        elif not (len(token) > 2 and any(day.startswith(token) for day in _WEEKDAYS)):
            values.append(month_number(token))
            shape += "b" if values[-1] else token if token in ("q", "m", "w") else "?"
    if shape not in _SHAPES:
        return None
    return _Date(dict(zip(_SHAPES[shape], values, strict=True)), clock, zone)


def _is_day_first(dates: list[_Date], texts: list[str], place: Place) -> bool:
    """Decide for the whole column whether the day or the month comes first."""
    pairs = {i: date.parts for i, date in enumerate(dates) if "a" in date.parts}
    differing = [i for i, parts in pairs.items() if parts["a"] != parts["b"]]
    first, second = (sum(parts[key] > 12 for parts in pairs.values()) for key in "ab")
    # No country writes the month first with dots.
    if first or second or not differing or re.match(r"\d+\.", texts[differing[0]]):
        return first >= second
    by_day, by_month = (is_regular(_assemble(dates, place, x)) for x in (True, False))
    if by_day == by_month:
        raise TableError(
            f"{place(differing[0])} is ambiguous: the day or the month may come first.",
            "Convert the column with pandas.to_datetime.",
            "Say which with --day-first or --month-first.",
        )
    return by_day


def _settle_century(dates: list[_Date]) -> None:
    """Give two-digit years the shortest span that ends by `YEARS_AHEAD` from now."""
    years = np.unique([date.parts["y"] for date in dates if date.parts["y"] < 100])
    if not years.size:
        return
    final = int(years[np.diff(years, append=years[0] + 100).argmax()])
    limit = datetime.date.today().year + YEARS_AHEAD
    end = limit - (limit - final) % 100
    for date in dates:
        if date.parts["y"] < 100:
            date.parts["y"] = end - (final - date.parts["y"]) % 100


def _assemble(dates: list[_Date], place: Place, day_first: bool) -> pd.Index:
    names = {"a": "d", "b": "m"} if day_first else {"a": "m", "b": "d"}
    dates = [
        date._replace(parts={names.get(k, k): v for k, v in date.parts.items()})
        for date in dates
    ]
    kinds = [next(key for key in "dwqm" if key in date.parts) for date in dates]
    kind = max("dwqm", key=kinds.count)
    texts = []
    for i, (parts, clock, _) in enumerate(dates):
        if kinds[i] != kind:
            raise TableError(f"{place(i)} is not the same kind of date as the others.")
        try:
            if kind == "w":
                day = datetime.date.fromisocalendar(parts["y"], parts["w"], 1)
            else:
                month = 3 * parts["q"] if kind == "q" else parts["m"]
                day = datetime.date(parts["y"], month, parts.get("d", 1))
        except ValueError:
            raise _not_a_date(place(i)) from None
        texts.append(f"{day} {clock}")
    local = _timestamps(texts, place)
    if kind in "qm":
        return local.to_period(kind.upper())
    zones = [date.zone for date in dates]
    if any(zones) and not all(zones):
        raise TableError(f"{place(zones.index(''))} lacks the others' UTC offset.")
    # Offsets that change do not name a zone. Times at one hour of the day are then
    # regular on the local clock, and any others in UTC.
    mixed = len(set(zones)) > 1
    if not zones[0]:
        return local
    if mixed and (daily := at_one_hour(local)) is not None:
        return daily
    texts = [text + zone for text, zone in zip(texts, zones, strict=True)]
    return _timestamps(texts, place, utc=mixed)


def at_one_hour(local: Any) -> pd.DatetimeIndex | None:
    """Local times at their usual hour, if at most one a year is an hour later."""
    clocks = local - local.normalize()
    late = clocks - clocks.min()
    years = local.year[late > pd.Timedelta(0)]
    skipped = years.is_unique and local.normalize().is_unique and late.max() <= _HOUR
    return local - late if skipped or years.empty else None


def _timestamps(texts: list[str], place: Place, utc: bool = False) -> pd.DatetimeIndex:
    times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=utc)
    if times.hasnans:
        raise _not_a_date(place(int(times.isna().argmax())))
    return times


def _not_a_date(where: str, alone: bool = True) -> TableError:
    """A cell that is `alone` among dates needs mending, whatever the options."""
    if alone:
        return TableError(f"{where} is not a date. Correct it, or remove its row.")
    return TableError(
        f"{where} is not a date.",
        "Correct it, or pass time=False to take the rows in order.",
        "Correct it, or choose another column with --time, or none with --no-time.",
    )
