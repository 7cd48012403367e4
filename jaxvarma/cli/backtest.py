"""`jaxvarma backtest`: forecast the end of every series from earlier origins."""

import argparse
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from .options import (
    add_model_options,
    add_table_options,
    count,
    level,
    model_conflicts,
    table_conflicts,
)

if TYPE_CHECKING:
    from ..results.backtest import Backtest
    from ..tables.arrays import Arrays

HELP = "forecast the end of every series from earlier origins, and score the errors"
EXAMPLES = """\
examples:
  how chosen models would have forecast a year ahead, in each of the last five years
    jaxvarma backtest sales.csv --horizon 12
  the airline model, fitted once and then updated month by month
    jaxvarma backtest sales.csv --order 0,1,1 --seasonal 0,1,1,12 --horizon 12 \\
        --windows 24 --step 1 --no-refit --output forecasts.csv --plot backtest.png
"""
# A terminal gets the scores of this many series.
SHOWN = 20


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    parser.usage = "jaxvarma backtest FILE --horizon H [--order p,d,q] [options]"
    parser.epilog = EXAMPLES
    _window_options(parser.add_argument_group("windows").add_argument)
    add_model_options(parser)
    _result_options(parser.add_argument_group("results").add_argument)
    add_table_options(parser)


def conflicts(a: argparse.Namespace) -> dict[str, object]:
    """Each message about arguments that do not go together, and whether it applies."""
    own = {"--output and --scores need two files": a.output and a.output == a.scores}
    return model_conflicts(a) | table_conflicts(a) | own


def run(a: argparse.Namespace) -> int:
    """Do what the arguments ask. The exit status is 1 if no window was forecast."""
    from . import plot
    from .output import check_destination, render, write_table
    from .reading import load

    for path in a.output, a.scores, a.plot:
        check_destination(path, a.file)
    if a.plot:
        plot.check(a.plot)
    data = load(a)
    result = _backtest(a, data)
    for path, table in (a.output, result.to_frame), (a.scores, result.scores):
        if path:
            write_table(table(), path)
    if a.plot:
        plot.draw_backtest(result, data.y, a.plot)
    if "-" not in (a.output, a.scores):
        print((result if len(result) > 1 else result[0]).summary())
        if len(result) > 1:
            print("", render(result[:SHOWN].scores("series")), sep="\n")
        if len(result) > SHOWN:
            more = len(result) - SHOWN
            print(f"\n... and {more} more series; --scores FILE holds them all.")
        sys.stdout.flush()
    return int((result.mean != result.mean).all())


def _backtest(a: argparse.Namespace, data: "Arrays") -> "Backtest":
    from ..api import Labelled
    from ..backtesting import backtest
    from .estimation import keywords, model_of

    model = model_of(a, data.labels) or "auto"
    options = {key: getattr(a, key) for key in ("refit", "history", "level", "point")}
    options |= keywords(a, data)
    ys = Labelled(*data)  # pyright: ignore[reportArgumentType]
    return backtest(model, ys, a.horizon, a.windows, a.step, **options)


def _window_options(add: Callable[..., object]) -> None:
    add(
        "--horizon",
        "--forecast",
        type=count(1, "horizon"),
        required=True,
        metavar="H",
        help="the steps to forecast from each origin",
    )
    add(
        "--windows",
        type=count(1, "windows"),
        default=5,
        metavar="N",
        help="the number of origins (default: 5)",
    )
    add(
        "--step",
        type=count(1, "rows"),
        metavar="N",
        help="rows between them (default: H)",
    )
    add(
        "--history",
        type=count(1, "rows"),
        metavar="N",
        help="the most rows that a window holds (default: all before its cutoff)",
    )
    add(
        "--no-refit",
        dest="refit",
        action="store_false",
        help="keep the first window's model and coefficients",
    )


def _result_options(add: Callable[..., object]) -> None:
    add(
        "--level",
        type=level,
        default=0.95,
        metavar="P",
        help="the coverage that the intervals claim (default: 0.95)",
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="write every forecast beside its actual value, "
        "as .csv, .tsv or .parquet; - is standard output",
    )
    add("--scores", metavar="FILE", help="write the scores for each series and step")
    add(
        "--plot",
        nargs="?",
        const="backtest.png",
        metavar="FILE",
        help="draw the first series and their forecasts, "
        "as .png, .svg or .pdf (default: backtest.png)",
    )
