"""Averaged selections on M3 beside statsforecast's exponential smoothing.

The peers are AutoETS, and the median of that, AutoTheta and AutoCES. Our intervals are
also calibrated, by one backtest window of all the series. Then one wild value goes into
each series, at a random row that is the last in one of five, and is a zero or three
times the true one.
"""

import argparse

import numpy as np

from . import machine
from .select import load

COUNTS = {"M3-yearly": 645, "M3-quarterly": 756, "M3-monthly": 200}
LEVEL = 0.95


def smoothers(ys, period, h):
    """AutoETS's forecasts and interval, and the median of the three."""
    from statsforecast.models import AutoCES, AutoETS, AutoTheta

    rows = []
    for y in ys:
        ets = AutoETS(period).forecast(y, h, level=[95])
        others = []
        for model in AutoTheta(period), AutoCES(period):
            try:
                others.append(model.forecast(y, h)["mean"])
            except Exception:  # AutoCES raises this if it can fit no model.
                continue
        median = np.median([ets["mean"], *others], axis=0)
        rows.append([ets["mean"], ets["lo-95"], ets["hi-95"], median])
    return np.swapaxes(rows, 0, 1)


def spoiled(ys, rng):
    """Copies with one wild value each."""
    copies = [y.copy() for y in ys]
    for y in copies:
        y[-1 if rng.random() < 0.2 else rng.integers(len(y))] *= rng.choice([0, 3])
    return copies


def report(name, options):
    import jaxvarma as jv

    series = load(name, options.count or COUNTS.get(name, 200), options.seed)
    ys, period, h = (
        [np.asarray(s.x, float) for s in series],
        series[0].period,
        series[0].h,
    )
    actual = np.array([s.xx for s in series], float)
    scale = np.array([np.abs(y[period:] - y[:-period]).mean() for y in ys])[:, None]

    def line(tool, mean, *interval):
        text = f"  {tool:28}{np.mean(np.abs(actual - mean) / scale):7.3f}"
        if interval:
            lower, upper = interval
            missed = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
            msis = np.mean((upper - lower + 2 / (1 - LEVEL) * missed) / scale)
            text += f"{np.mean(missed == 0):10.1%}{msis:7.2f}"
        print(text, flush=True)

    def ours(tool, fits):
        forecast = fits.forecast(h)
        line(tool, forecast.mean, *forecast.interval(LEVEL))

    print(f"\n{name}, {len(ys)} series".ljust(31), "  MASE  coverage   MSIS")
    same = {"period": period, "average": True, "progress": False}
    ours("average=True", fits := jv.select_batch(ys, **same))
    ours("  calibrated", fits.calibrate(jv.backtest("auto", ys, h, 1, **same)))
    ours("  outliers=True", jv.select_batch(ys, outliers=True, **same))
    wild = spoiled(ys, np.random.default_rng(options.seed))
    ours("with a wild value", jv.select_batch(wild, **same))
    ours("  outliers=True", jv.select_batch(wild, outliers=True, **same))
    if python := options.statsforecast:
        *ets, median = machine.fresh(smoothers, ys, period, h, python=python)
        line("AutoETS", *ets)
        line("median of ETS, Theta, CES", median)


def main():
    parser = argparse.ArgumentParser("python -m bench.accuracy", description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help="as in bench.select")
    parser.add_argument("--count", type=int, help="series from each set (a sample)")
    parser.add_argument("--statsforecast", metavar="PYTHON", help="one that has it")
    parser.add_argument("--seed", type=int, default=0, help="of the samples (0)")
    options = parser.parse_args()
    for name in options.sets or COUNTS:
        report(name, options)


if __name__ == "__main__":
    main()
