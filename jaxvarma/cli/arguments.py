"""The command's arguments and help, on the standard library alone."""

import argparse
import codecs
import csv
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__

METHODS = "auto", "kalman", "cholesky", "css", "conditional", "profile", "whittle"

_EXAMPLES = """\
examples:
  every column as ARIMA(1,1,1), with four forecasts
    jaxvarma fit data.csv --order 1,1,1 --forecast 4
  the airline model, with forecasts saved and drawn
    jaxvarma fit sales.csv --order 0,1,1 --seasonal 0,1,1,12 --forecast 12 \\
        --output forecasts.csv --plot forecasts.png
  orders chosen for each series of a long table
    jaxvarma fit long.parquet --id store --time week --columns sales --auto
  one VARMA over two columns, from standard input
    cat macro.csv | jaxvarma fit - --columns infl,unemp --vector --order 1,0,1
  a regression with AR(2) errors
    jaxvarma fit macro.csv --columns realcons --exog realdpi --order 2,0,0
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxvarma: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read and check the arguments; exits after help or a one-line error."""
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = _Parser(
        prog="jaxvarma",
        description="Fit ARIMA and VARMA models by exact maximum likelihood.",
        **style,
    )
    parser.add_argument(
        "--version", action="version", version=f"jaxvarma {__version__}"
    )
    fit = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "fit",
        help="fit every series in a table (jaxvarma fit --help lists the options)",
        description="Fit every series in a table, and forecast them.",
        usage="jaxvarma fit FILE [--order p,d,q | --auto] [options]",
        **style,
    )
    fit.add_argument(
        "file", metavar="FILE", help="CSV, TSV or Parquet; - is standard input"
    )
    _model_options(fit.add_argument_group("model").add_argument)
    _column_options(
        fit.add_argument_group("columns (by name or by position from 1)").add_argument
    )
    _result_options(fit.add_argument_group("results").add_argument)
    _file_options(fit.add_argument_group("to settle an ambiguous file").add_argument)
    argv = sys.argv[1:] if argv is None else argv
    arguments = parser.parse_args(argv or ["--help"])
    if problem := _conflict(arguments):
        fit.error(problem)
    return arguments


def _model_options(add: Callable[..., Any]) -> None:
    add(
        "--order",
        type=_integers("p,d,q", 3),
        metavar="p,d,q",
        help="AR order, differences and MA order",
    )
    add(
        "--seasonal",
        type=_integers("P,D,Q,s", 3, 4),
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
        type=_count(1),
        metavar="s",
        help="the season's length for --auto (default: from the dates; 1 for none)",
    )
    add(
        "--criterion",
        choices=["aicc", "aic", "bic"],
        help="what --auto minimises (default: aicc)",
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
        help="fit neither (default: a mean unless differenced)",
    )
    add(
        "--method",
        choices=METHODS,
        default="auto",
        metavar="NAME",
        help="exact: auto (default), kalman, cholesky, css; "
        "approximate: conditional, profile, whittle",
    )
    add("--starts", type=_count(1), metavar="N", help="starting points for each fit")


def _column_options(add: Callable[..., Any]) -> None:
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
        "--no-time",
        action="store_true",
        help="take the rows in order, as evenly spaced",
    )
    add(
        "--freq",
        help="the calendar, such as D, B, h, W-MON or M (default: from the dates)",
    )


def _result_options(add: Callable[..., Any]) -> None:
    add("--forecast", type=_count(1), metavar="H", help="forecast H steps")
    add(
        "--level",
        type=_level,
        default=0.95,
        metavar="P",
        help="the intervals' coverage (default: 0.95)",
    )
    add(
        "--stderr",
        action="store_true",
        help="add the coefficients' standard errors (the default for a single fit)",
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="write the forecasts, or else one row per series, "
        "as .csv, .tsv or .parquet; - is standard output",
    )
    add(
        "--estimates",
        metavar="FILE",
        help="write one row per series, even with --forecast",
    )
    add(
        "--plot",
        nargs="?",
        const="forecast.png",
        metavar="FILE",
        help="draw the first series and their forecasts, "
        "as .png, .svg or .pdf (default: forecast.png)",
    )
    add("--traceback", action="store_true", help="show where an error arose")


def _file_options(add: Callable[..., Any]) -> None:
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
    add("--skip", type=_count(0), default=0, metavar="N", help="skip the first N rows")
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


def _conflict(a: argparse.Namespace) -> str | None:
    conflicts = {
        "give --order or --auto, not both": a.order and a.auto,
        "--seasonal needs --order; for --auto give --period": a.seasonal
        and not a.order,
        "--period is for --auto; with --order give --seasonal": a.period and a.order,
        "--criterion is for --auto": a.criterion and a.order,
        "--mean and --no-mean need --order": a.mean is not None and not a.order,
        "give --time or --no-time, not both": a.time and a.no_time,
        "--plot needs --forecast H": a.plot and not a.forecast,
        "--delimiter takes one character": a.delimiter and len(a.delimiter) > 1,
        "--output and --estimates need two files": a.output and a.output == a.estimates,
    }
    return next((message for message, found in conflicts.items() if found), None)


def _integers(form: str, *lengths: int) -> Callable[[str], tuple[int, ...]]:
    def convert(text: str) -> tuple[int, ...]:
        parts = re.split(r"\s*,\s*|\s+", text.strip("()[] "))
        if len(parts) not in lengths or not all(part.isdecimal() for part in parts):
            raise argparse.ArgumentTypeError(
                f"expected whole numbers {form}, not {text!r}"
            )
        return tuple(map(int, parts))

    return convert


def _count(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {least}, not {text!r}"
            )
        return int(text)

    return convert


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]


def _level(text: str) -> float:
    if not re.fullmatch(r"(\d\d?\.?\d*|\.\d+)%?", text) or float(text.rstrip("%")) in (
        0,
        1,
    ):
        raise argparse.ArgumentTypeError(
            f"expected a level such as 0.9 or 90, not {text!r}"
        )
    level = float(text.rstrip("%"))
    return level if level < 1 else level / 100


def _encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"unknown encoding {name!r}") from None
