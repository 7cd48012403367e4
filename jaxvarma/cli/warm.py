"""`jaxvarma warm`: compile the programs that small jobs share, and keep them."""

import argparse
import os
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

    from ..models.base import Model

HELP = "compile the programs for ordinary models ahead of their first use"
# Those for which there are shared programs.
_VARIABLES = 1, 2, 3, 4
_ROWS = 120


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    parser.epilog = (
        "They are kept in the user's cache folder, or in the one that JAXVARMA_CACHE\n"
        "names. Run this as the user and on the kind of processor that will use them."
    )
    parser.add_argument(
        "--variables",
        nargs="+",
        type=int,
        choices=_VARIABLES,
        default=_VARIABLES,
        metavar="K",
        help="only for models of this many variables (default: 1 2 3 4)",
    )
    parser.add_argument(
        "--no-gaps", action="store_true", help="only for series with no missing value"
    )


def run(a: argparse.Namespace) -> int:
    """Do an ordinary job of each kind, and return the exit status."""
    from ..runtime import store

    folder = store.open_folder()
    if not os.access(folder, os.W_OK):
        raise OSError(f"The cache {folder} cannot be written; set JAXVARMA_CACHE.")
    for k in sorted(set(a.variables)):
        for kind, model, y in _jobs(k, gaps=not a.no_gaps):
            print(kind, flush=True)
            _analyze(model, y)
    sizes = [status.st_size for status in store.entries(folder).values()]
    if not sizes:
        raise OSError(f"No program could be kept in {folder}. Is the disk full?")
    print(f"{folder} holds {len(sizes)} programs in {sum(sizes) / 1e6:.0f} MB.")
    return 0


def _jobs(k: int, gaps: bool) -> Iterator[tuple[str, "Model", "np.ndarray"]]:
    """A name, a model and data for each shared ARMA program in k variables."""
    import numpy as np

    from ..models.arma.model import ARIMA, VARMA

    y = np.random.default_rng(0).normal(size=(_ROWS, k))
    if k > 1:
        yield f"VAR in {k} variables", VARMA(1), y
        yield f"VARMA(1,1) in {k} variables", VARMA(1, 1), y
        return
    y = y[:, 0]
    yield "ARIMA", ARIMA(1, 0, 1), y
    yield "seasonal ARIMA", ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12)), y
    if gaps:
        y = np.where(np.arange(_ROWS) == _ROWS // 2, np.nan, y)
        for d in 0, 1:
            yield f"ARIMA with gaps and d = {d}", ARIMA(1, d, 1), y


def _analyze(model: "Model", y: "np.ndarray") -> None:
    from .. import diagnostics
    from ..api import fit

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = fit(model, y)
    residuals = result.residuals(y)
    result.smooth(y)
    for test in diagnostics.ljung_box, diagnostics.portmanteau:
        test(residuals, 1)
    diagnostics.jarque_bera(residuals)
    diagnostics.autocorrelation(y, 1)
    diagnostics.partial_autocorrelation(y, 1)
