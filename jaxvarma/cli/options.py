"""Options that subcommands share. Nothing heavy is imported."""

import argparse
import codecs
import contextlib
import csv
import math
import re
import zoneinfo
from collections.abc import Callable

from .._core.limits import LIMITS, Kind, refusal
from ..likelihood.registry import method_names


def add_table_options(parser: argparse.ArgumentParser, optional: str = "") -> None:
    """FILE, or an `optional` one of that name, and the options that `reading` reads."""
    parser.add_argument(
        "file",
        metavar=optional or "FILE",
        nargs="?" if optional else None,
        help="CSV or other text, .tsf, a workbook or Parquet; - is standard input",
    )
    group = parser.add_argument_group
    _column_options(group("columns (by name or by position from 1)").add_argument)
    _file_options(group("to settle an ambiguous file").add_argument)


def table_conflicts(a: argparse.Namespace) -> dict[str, object]:
    """Each message about the table's options, and whether it applies."""
    return {
        "give --time or --no-time, not both": a.time and a.no_time,
        "--delimiter takes one character": a.delimiter and len(a.delimiter) > 1,
    }


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """The options that `estimation.model_of` and `keywords` read, and --point."""
    add = parser.add_argument_group("model").add_argument
    add(
        "--order",
        type=integers("p,d,q", 3),
        metavar="p,d,q",
        help="AR order, differences and MA order",
    )
    add(
        "--seasonal",
        type=integers("P,D,Q,s", 3, 4),
        metavar="P,D,Q,s",
        help="the same for the season, and its length (default: from the dates)",
    )
    add(
        "--auto",
        action="store_true",
        help="choose the orders for each series (the default without --order)",
    )
    add(
        "--period",
        type=count(1, "period"),
        metavar="s",
        help="the season's length for --auto (default: from the dates; 1 for none)",
    )
    add(
        "--criterion",
        choices=["aicc", "aic", "bic"],
        help="what --auto minimises (default: aicc)",
    )
    add(
        "--average",
        action="store_true",
        help="with --auto, forecast with an average of the best models",
    )
    add(
        "--vector",
        action="store_true",
        help="one VARMA over the columns, instead of an ARIMA for each",
    )
    add(
        "--mean",
        "--drift",
        action="store_const",
        const=True,
        help="fit a mean, or after one difference a drift",
    )
    add(
        "--no-mean",
        dest="mean",
        action="store_const",
        const=False,
        help="fit neither (default: a mean unless differenced; --auto chooses)",
    )
    add(
        "--method",
        choices=method_names(),
        default="auto",
        metavar="NAME",
        help=f"exact: {', '.join(method_names(lambda row: row.exact))}; approximate: "
        f"{', '.join(method_names(lambda row: not row.exact))} (default: auto)",
    )
    add(
        "--starts",
        type=count(1, "starts"),
        metavar="N",
        help=f"starting points for each fit, at most {LIMITS['starts']:,}",
    )
    add(
        "--prior",
        choices=["weak", "minnesota"],
        help="weak keeps roots off the unit circle; minnesota shrinks a large VAR",
    )
    add(
        "--boxcox",
        type=_power,
        metavar="POWER",
        help="transform positive data: a power, log, or auto for each series' own",
    )
    add(
        "--outliers",
        action="store_true",
        help="treat isolated wild values as gaps",
    )
    add_point_option(add)


def add_level_option(add: Callable[..., object]) -> None:
    """The coverage of forecast intervals."""
    add(
        "--level",
        type=level,
        default=0.95,
        metavar="P",
        help="the intervals' coverage (default: 0.95)",
    )


def add_point_option(add: Callable[..., object]) -> None:
    """--point."""
    add(
        "--point",
        choices=["median", "mean"],
        default="median",
        help="the forecast to give under --boxcox (default: median)",
    )


def model_conflicts(a: argparse.Namespace) -> dict[str, object]:
    """Each message about the model's options, and whether it applies."""
    return {
        "give --order or --auto, not both": a.order and a.auto,
        "--seasonal needs --order; for --auto give --period": a.seasonal
        and not a.order,
        "--period is for --auto; with --order give --seasonal": a.period and a.order,
        "--criterion is for --auto": a.criterion and a.order,
        "--average is for --auto": a.average and a.order,
    }


def integers(form: str, *lengths: int) -> Callable[[str], tuple[int, ...]]:
    """A reader of whole numbers between commas, such as `form`."""

    def convert(text: str) -> tuple[int, ...]:
        parts = re.split(r"\s*,\s*|\s+", text.strip("()[] "))
        if len(parts) not in lengths or not all(part.isdecimal() for part in parts):
            raise argparse.ArgumentTypeError(
                f"expected whole numbers {form}, not {text!r}"
            )
        return tuple(map(int, parts))

    return convert


def count(least: int, kind: Kind) -> Callable[[str], int]:
    """A reader of one whole number within limits."""

    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {least}, not {text!r}"
            )
        if reason := refusal(int(text), kind):
            raise argparse.ArgumentTypeError(reason)
        return int(text)

    return convert


def level(text: str) -> float:
    """A coverage, written as 0.9, 90 or 90%."""
    number = re.fullmatch(r"(\d+\.?\d*|\.\d+)%?", text)
    value = float(number[1]) if number else 0
    value = value / 100 if value > 1 else value
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(
            f"expected a level such as 0.9 or 90, not {text!r}"
        )
    return value


def _column_options(add: Callable[..., object]) -> None:
    names = {"type": _names, "action": "extend", "metavar": "A,B"}
    add(
        "--columns",
        "--value",
        **names,
        help="those to fit (default: all that hold numbers, other than times and ids)",
    )
    add(
        "--exog",
        "--regressors",
        **names,
        help="regressors; to forecast, end the table with H rows that hold only these",
    )
    add("--id", **names, help="those that name the series of a long table")
    add("--time", **names, help="the date, or its parts such as year,month")
    add(
        "--series-in",
        choices=["columns", "rows"],
        help="where each series is (default: in columns, unless time runs across)",
    )
    add(
        "--no-time",
        action="store_true",
        help="take the rows in order, as evenly spaced",
    )
    add(
        "--freq",
        help="the calendar, such as D, B, h, W-MON or M (default: from the dates)",
    )


def _file_options(add: Callable[..., object]) -> None:
    marks = {"point": ".", "dot": ".", "comma": ","}
    delimiters = {
        "comma": ",",
        "semicolon": ";",
        "tab": "\t",
        "\\t": "\t",
        "space": " ",
    }
    add(
        "--day-first",
        "--dayfirst",
        action="store_const",
        const=True,
        help="01/02/2020 is in February",
    )
    add(
        "--month-first",
        dest="day_first",
        action="store_const",
        const=False,
        help="01/02/2020 is in January",
    )
    add(
        "--decimal",
        type=lambda word: marks.get(word, word),
        choices=[".", ","],
        metavar="MARK",
        help="point or comma; the other one separates thousands",
    )
    add(
        "--delimiter",
        "--sep",
        type=lambda word: delimiters.get(word, word),
        metavar="CHAR",
        help="a character, or comma, semicolon, tab or space",
    )
    add(
        "--encoding",
        type=_encoding,
        metavar="NAME",
        help="such as cp1251 (default: Unicode, else Windows-1252)",
    )
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a row names the columns",
    )
    add(
        "--skip",
        type=count(0, "rows"),
        default=0,
        metavar="N",
        help="skip the first N rows",
    )
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="a further spelling of a missing value; may be repeated",
    )
    add(
        "--blank-rows",
        choices=["skip", "gap"],
        help="what they mean in a table with no dates",
    )
    add("--sheet", metavar="NAME", help="of a workbook (default: the first with data)")
    add(
        "--zone",
        type=_zone,
        metavar="NAME",
        help="the time zone of local times, such as Europe/Paris",
    )
    add(
        "--drop-strays",
        action="store_true",
        help="skip the few rows that are off the calendar, or all that are off --freq",
    )
    add(
        "--merge-ids",
        action="store_true",
        help="ids that differ only in case or spacing are one series",
    )


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]


def _zone(name: str) -> str:
    try:
        return zoneinfo.ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise argparse.ArgumentTypeError(f"unknown time zone {name!r}") from None


def _power(text: str) -> float | str:
    if text in ("auto", "log"):
        return 0.0 if text == "log" else text
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number, log or auto, not {text!r}")


def _encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"unknown encoding {name!r}") from None
