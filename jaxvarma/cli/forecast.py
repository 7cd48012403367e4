"""`jaxvarma forecast`: forecasts from saved fits, after any new rows."""

import argparse
import dataclasses
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .options import (
    add_level_option,
    add_point_option,
    add_table_options,
    count,
    table_conflicts,
)

if TYPE_CHECKING:
    import pandas as pd

    from .._core.labels import Labels

HELP = "forecast from saved fits, after any new rows"
EXAMPLES = """\
examples:
  select once, and keep the fits
    jaxvarma fit history.csv --average --save sales.fits
  each week, take in the new rows and forecast eight weeks
    jaxvarma forecast sales.fits week.csv --horizon 8 --save sales.fits -o ahead.csv
"""
# The keys of the new rows once they are read, which no heading is likely to be.
_ID, _TIME = "series id", "series time"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    parser.usage = "jaxvarma forecast FITS [NEW_ROWS] [--horizon H] [options]"
    parser.epilog = EXAMPLES
    parser.add_argument("fits", metavar="FITS", help="a file from fit --save")
    _result_options(parser.add_argument_group("results").add_argument)
    add_table_options(parser, optional="NEW_ROWS")


def conflicts(a: argparse.Namespace) -> dict[str, object]:
    """Each message about arguments that do not go together, and whether it applies."""
    own = {"--save needs a file of its own": a.save and a.save in ("-", a.output)}
    return table_conflicts(a) | own


def run(a: argparse.Namespace) -> int:
    """Do what the arguments ask. The exit status is 1 if nothing could be forecast."""
    import numpy as np

    from ..results.loading import load
    from ..tables.frames import forecast_frame
    from .output import check_destination, render, say, write_table

    for source in a.fits, a.file or "":
        check_destination(a.output, source)
    check_destination(a.save, a.file or "", table=False)
    fits: Any = load(a.fits)
    future = None
    if a.file:
        fits, future = _updated(a, fits)
    if fits.layout.regressors and future is None:
        raise ValueError(
            f"The fits have regressors. End NEW_ROWS with {a.horizon} rows that hold "
            "those and no values."
        )
    forecast = fits.forecast(a.horizon, future, point=a.point, strict=a.strict)
    frame = forecast_frame(forecast, a.level, status=True)
    if a.output:
        write_table(frame, a.output)
    else:
        print(render(frame))
        sys.stdout.flush()
    if a.save:
        fits.save(a.save)
        say(f"Wrote {a.save}.")
    finite = np.isfinite(forecast.mean).reshape(np.size(fits.status), -1).all(1)
    say(f"{len(finite)} series: {finite.sum()} forecast, {np.sum(~finite)} not.")
    return int(not finite.any())


def _updated(a: argparse.Namespace, fits: Any) -> "tuple[Any, pd.DataFrame | None]":
    """The fits after the rows up to the last value, and the regressors of the rest."""
    from .._core.labels import Labels

    saved = fits.labels or Labels()
    table, labels = _new_rows(a, saved)
    regressors = [*labels.id_columns, *labels.time_columns, *(labels.regressors or ())]
    fits, future = dataclasses.replace(fits, labels=fits.labels and labels), None
    if labels.regressors:
        seen = table.drop(columns=regressors).notna().to_numpy().any(axis=1)
        order = table[labels.time_columns[0]] if labels.time_columns else table.index
        later: Any = order > order[seen].max() if seen.any() else ~seen
        index = [*labels.id_columns, *labels.time_columns]
        future = table.loc[later, regressors] if later.any() else None
        future = future.set_index(index) if future is not None and index else future
        table = table.loc[~later]
    fits = fits.update(table, strict=a.strict) if len(table) else fits
    keys = {
        x: getattr(saved, x) for x in ("id_columns", "time_columns", "value_columns")
    }
    restored = fits.labels and dataclasses.replace(fits.labels, **keys)
    return dataclasses.replace(fits, labels=restored), future


def _new_rows(a: argparse.Namespace, labels: "Labels") -> "tuple[pd.DataFrame, Labels]":
    """The file as a frame, and labels that name its columns."""
    import pandas as pd

    from ..tables.notes import Notes
    from .output import say
    from .reading import contents

    def names(own: tuple | None) -> list[str] | None:
        return [str(x) for x in own or () if not str(x).startswith("index ")] or None

    a.id, a.time = (
        a.id or names(labels.id_columns),
        a.time or names(labels.time_columns),
    )
    a.columns = a.columns or names(labels.value_columns)
    a.exog = a.exog or names(labels.regressors)
    records = contents(a, Notes(say)).records
    table = pd.DataFrame(records.values, columns=pd.Index(map(str, records.variables)))
    table[list(map(str, records.regressors))] = records.exog
    keys = {"id_columns": (), "time_columns": ()}
    if records.id is not None:
        keys |= {
            "id_columns": (_ID,),
            "value_columns": tuple(table)[: len(records.variables)],
        }
        table[_ID] = records.id
    if records.time is not None:
        keys |= {"time_columns": (_TIME,)}
        table[_TIME] = records.time.categories[records.time.codes]
    return table, dataclasses.replace(labels, **keys)


def _result_options(add: Callable[..., object]) -> None:
    add(
        "--horizon",
        "--forecast",
        type=count(1, "horizon"),
        default=1,
        metavar="H",
        help="the steps to forecast (default: 1)",
    )
    add_level_option(add)
    add_point_option(add)
    add(
        "--strict",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="whether an unknown id or a row already seen is an error (default: it is)",
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="write the forecasts as .csv, .tsv or .parquet; - is standard output",
    )
    add("--save", metavar="FITS", help="save the fits after the new rows")
