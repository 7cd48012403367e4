"""The arguments of `jaxvarma fit`; `run.py` does its work."""

import argparse
from collections.abc import Callable

from .._core.limits import LIMITS
from .options import (
    add_level_option,
    add_model_options,
    add_table_options,
    count,
    model_conflicts,
    table_conflicts,
)

HELP = "fit every series in a table, and forecast them"
EXAMPLES = """\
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


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    parser.usage = "jaxvarma fit FILE [--order p,d,q | --auto] [options]"
    parser.epilog = EXAMPLES
    add_model_options(parser)
    _result_options(parser.add_argument_group("results").add_argument)
    add_table_options(parser)


def conflicts(a: argparse.Namespace) -> dict[str, object]:
    """Each message about arguments that do not go together, and whether it applies."""
    own = {
        "--plot needs --forecast H": a.plot and not a.forecast,
        "--output and --estimates need two files": a.output and a.output == a.estimates,
        "--save needs a file of its own": a.save
        and a.save in ("-", a.output, a.estimates),
    }
    return model_conflicts(a) | table_conflicts(a) | own


def run(a: argparse.Namespace) -> int:
    """Do what the arguments ask, and return the exit status."""
    from .run import run

    return run(a)


def _result_options(add: Callable[..., object]) -> None:
    add(
        "--forecast",
        type=count(1, "horizon"),
        metavar="H",
        help=f"forecast H steps, at most {LIMITS['horizon']:,}",
    )
    add_level_option(add)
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
        "--save", metavar="FITS", help="save the fits, for jaxvarma forecast or jv.load"
    )
    add(
        "--plot",
        nargs="?",
        const="forecast.png",
        metavar="FILE",
        help="draw the first series and their forecasts, "
        "as .png, .svg or .pdf (default: forecast.png)",
    )
