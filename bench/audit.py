"""What each call on a batch would do on an H100, for two numbers of series.

Launches must not grow with the series of a block, no loop of a fixed length may wait
for the device, and bytes must be linear in the data. `bench/hlo.py` says what to
install.
"""

import os

if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"  # The plugin then looks for no driver.

import argparse
from typing import NamedTuple

import jax
import numpy as np

import jaxvarma as jv
from jaxvarma.results.bootstrap import resample
from jaxvarma.results.mapping import map_fit

from . import hlo

MODELS = {
    "arima": (jv.ARIMA(1, 1, 1), ()),
    "varma": (jv.VARMA(1, 1), (2,)),
    "structural": (jv.Structural("linear"), ()),
}
ROWS, COUNTS = 40, (64, 256)
KEY = np.zeros(2, np.uint32)


def key():
    return jax.random.wrap_key_data(KEY)


def errors(fits, ys):
    """A whole fit, which is also what `bootstrap` and a backtest run."""
    return jv.fit_batch(fits.model, ys, stderr="observed", max_gaps=0, vectorize=True)


def named(fits):
    return bool(fits.model.states(fits.layout.row))


# Each takes fits and their series. One that a family lacks returns None.
CALLS = {
    "fit_batch": errors,
    "forecast": lambda fits, ys: fits.forecast(4),
    "forecast given": lambda fits, ys: fits.forecast(4, given=ys[:, :4]),
    "update": lambda fits, ys: fits.update(ys[:, :4]),
    "apply": lambda fits, ys: fits.apply(ys),
    "residuals": lambda fits, ys: fits.residuals(ys),
    "fitted": lambda fits, ys: fits.fitted(ys),
    "smooth": lambda fits, ys: fits.smooth(ys),
    "components": lambda fits, ys: fits.components(ys).mean if named(fits) else None,
    "simulate": lambda fits, ys: fits.simulate(key(), 4, 3),
    "bootstrap": lambda fits, ys: map_fit(resample, fits, ys, no_exog(ys), keys(fits)),
    "confint": lambda fits, ys: fits.confint(),
    "wald_test": lambda fits, ys: fits.wald_test(fits.names[:1]),
    "granger_test": lambda fits, ys: fits.granger_test(0) if fits.layout.row else None,
    "matrices": lambda fits, ys: fits.matrices(),
    "impulse_response": lambda fits, ys: fits.impulse_response(4),
    "variance_decomposition": lambda fits, ys: fits.variance_decomposition(4),
    "historical_decomposition": lambda fits, ys: fits.historical_decomposition(ys),
}
# These compare, format or store figures, take one fit, or are steered by the host.
ON_THE_HOST = {
    "calibrate",
    "refit",
    "lr_test",
    "news",
    "profile_confint",
    "save",
    "summary",
    "to_frame",
}


def no_exog(ys):
    return np.zeros((*ys.shape[:2], 0))


def keys(fits):
    return jax.random.split(key(), (len(fits), 2))


class Audit(NamedTuple):
    few: hlo.Cost
    many: hlo.Cost
    waits_in_loops: int


def audit(name, calls):
    """The cost of these calls together, on each of COUNTS series."""
    model, row = MODELS[name]

    def run(fits, ys):
        return [CALLS[call](fits, ys) for call in calls]

    programs = []
    with jax.enable_x64(True):
        one = jax.eval_shape(lambda y: jv.fit(model, y), np.zeros((ROWS, *row)))
        for count in COUNTS:
            fits = jax.tree.map(
                lambda x, count=count: jax.ShapeDtypeStruct((count, *x.shape), x.dtype),
                one,
            )
            ys = jax.ShapeDtypeStruct((count, ROWS, *row), np.float64)
            programs.append(hlo.read(hlo.compile_for_gpu(run, fits, ys)))
    over_time = [x for x in programs[-1].blocks() if (x.trips or 0) >= ROWS // 8]
    waits = sum(block.cost().waits for block in over_time)
    return Audit(*(program.cost() for program in programs), waits)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.audit", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    options = parser.parse_args()
    if hlo.plugin() is None:
        raise SystemExit(hlo.__doc__)
    print(f"{hlo.DEVICE}, {ROWS} rows, {COUNTS} series, JAX {jax.__version__}")
    line = "{:12}{:26}{:>9}{:>9}{:>12}{:>16}".format
    print(line("model", "call", "launches", "", "bytes grow", "waits in loops"))
    for name in options.models:
        for call in options.calls:
            few, many, waits = audit(name, [call])
            growth = f"{many.bytes / max(few.bytes, 1):.2f}"
            figures = few.launches, many.launches, growth, waits
            print(line(name, call, *figures), flush=True)


if __name__ == "__main__":
    main()
