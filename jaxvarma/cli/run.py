"""`jaxvarma fit`: read, fit, forecast and report.

The file is read before JAX is imported, so that a fault in it is reported at once.
"""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..tables.arrays import Arrays
from ..tables.calendars import show, within
from . import plot
from .estimation import estimate
from .output import check_destination, render, say, write_table
from .reading import load

if TYPE_CHECKING:
    from ..results.fit import Fit
    from ..results.selection import Selections

# A terminal gets this many series, and every one if they go nowhere else.
SHOWN = 20


def run(a: Namespace) -> int:
    """Do what the arguments ask, and return the exit status."""
    for path in a.output, a.estimates, a.plot:
        check_destination(path, a.file)
    check_destination(a.save, a.file, table=False)
    if a.plot:
        plot.check(a.plot)
    data, future = load(a), None
    if a.forecast and a.exog:
        data, future = _hold_out(data, a.forecast)
    fits = estimate(a, data)
    if a.save:
        fits.save(a.save)
        say(f"Wrote {a.save}.")
    estimates, forecast, forecasts = fits.to_frame().reset_index(), None, None
    tables = {a.estimates: estimates, a.output: estimates}
    if a.forecast:
        forecast = fits.forecast(a.forecast, future, point=a.point)
        tables[a.output] = forecasts = forecast.to_frame(a.level)
        rows = len(forecasts) // len(fits)
        forecasts["status"] = estimates["status"].to_numpy().repeat(rows)
    for path in filter(None, tables):
        write_table(tables[path], path)
    if a.plot and forecast is not None:
        plot.draw_forecast(forecast, data, a.level, a.plot)
    if "-" not in tables:
        _show(a, fits, estimates, forecasts)
    return conclude(fits, data.labels.series or ())


def _hold_out(data: Arrays, h: int) -> tuple[Arrays, np.ndarray]:
    """Split off the rows after the last value, whose regressors drive the forecast."""
    shared = isinstance(data.exog, np.ndarray) and data.exog.ndim == 2
    exog: Any = [data.exog] * len(data.y) if shared else data.exog
    lengths = np.array([len(y) for y in data.y])
    seen = [~np.isnan(y).reshape(len(y), -1).all(1) for y in data.y]
    spare = np.array([s[::-1].argmax() if s.any() else min(h, len(s)) for s in seen])
    spare = np.full_like(spare, spare.min()) if shared else spare
    labels, ends = data.labels.extended(-spare), lengths - spare
    future = np.full((len(ends), h, exog[0].shape[1]), np.nan)
    for rows, x, end in zip(future, exog, ends, strict=True):
        rows[: len(x) - end] = x[end : end + h]
    for i, step, j in np.argwhere(np.isnan(future))[:1]:
        from ..tables.frames import future_times

        times = future_times(labels[i], h)
        at = f"step {step + 1}" if times is None else show(times[step])
        raise ValueError(
            f"Regressor {(labels.regressors or ())[j]!r} has no value for {at}"
            f"{within(None if shared else labels.series, i)}. To forecast {h} steps, "
            f"follow the data with {h} rows that hold the regressors and no values."
        )
    y, exog = ([x[:n] for x, n in zip(xs, ends, strict=True)] for xs in (data.y, exog))
    return Arrays(y, exog, labels), future


def _show(
    a: Namespace,
    fits: "Fit | Selections",
    estimates: pd.DataFrame,
    forecasts: pd.DataFrame | None,
) -> None:
    count = len(fits)
    shown = min(count, SHOWN) if a.output or sys.stdout.isatty() else count
    if count == 1:
        print(fits[0].summary())
    else:
        criterion = "aic" if a.order else a.criterion or "aicc"
        title = fits[0].model if a.order else f"Orders chosen by {criterion}"
        others = {"aic", "aicc", "bic"} - {criterion}
        print(f"{title}, {count} series\n")
        print(render(estimates.head(shown).drop(columns=list(others))))
    if forecasts is not None:
        rows = forecasts.head(len(forecasts) // count * shown)
        dull = ["status", *["step"] * ("time" in rows), *["series"] * (count == 1)]
        print(f"\nForecasts with {100 * a.level:g}% intervals\n")
        print(render(rows.drop(columns=dull)))
    if shown < count:
        print(f"\n... and {count - shown} more series; --output FILE holds them all.")
    sys.stdout.flush()


def conclude(fits: "Fit | Selections", names: Sequence[Hashable]) -> int:
    """Count the failures, and say what each kind means."""
    from .._core.status import Status

    status = np.asarray(fits.status)
    reasons = Counter(status[~fits.converged].tolist())
    failed = reasons.total()
    say(f"{len(status)} series: {len(status) - failed} converged, {failed} failed.")
    for code, count in reasons.most_common():
        first = names[(status == code).argmax()]
        others = f" and {count - 1} more" if count > 1 else ""
        say(f"  {str(first)!r}{others}: {Status(code).message}.")
    return int(failed == len(status))
