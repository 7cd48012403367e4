"""From the options of `options.add_model_options` to models and fits."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from .._core.labels import Labels
from ..tables.arrays import Arrays
from ..tables.cycles import season

if TYPE_CHECKING:
    from ..models.arma.model import ARIMA, VARMA
    from ..results.fit import Fit
    from ..results.selection import Selections

# A log gets a progress bar only if the work is likely to take a while.
LONG_RUN = 5000


def model_of(a: Namespace, labels: Labels) -> "ARIMA | VARMA | None":
    """The model that the options describe, or None if its orders are to be chosen."""
    from ..models.arma.model import ARIMA, VARMA

    if not a.order:
        return None
    seasonal = a.seasonal
    if seasonal and len(seasonal) == 3:
        seasonal += (season(labels),)
        if seasonal[3] == 1:
            raise ValueError("The dates imply no season; give --seasonal P,D,Q,s.")
    kind = VARMA if a.vector else ARIMA
    p, d, q = a.order
    return kind(p=p, d=d, q=q, seasonal=seasonal, mean=a.mean)


def keywords(a: Namespace, data: Arrays) -> dict[str, Any]:
    """The keywords of `fit_batch`, or without --order those of `select_batch`."""
    options = {key: getattr(a, key) for key in ("method", "starts", "prior", "boxcox")}
    options = {key: value for key, value in options.items() if value is not None}
    options["outliers"] = a.outliers
    options["progress"] = True if len(data.y) >= LONG_RUN else None
    if not a.order:
        options |= {"average": a.average, "mean": a.mean}
        options["period"] = a.period or season(data.labels)
        options["criterion"] = a.criterion or "aicc"
    return options


def estimate(a: Namespace, data: Arrays) -> "Fit | Selections":
    """The fits, with their labels."""
    from ..api import Labelled, fit_batch, select_batch

    model, options = model_of(a, data.labels), keywords(a, data)
    options["stderr"] = "observed" if a.stderr or len(data.y) == 1 else None
    ys = Labelled(*data)  # pyright: ignore[reportArgumentType]
    if model is None:
        return select_batch(ys, **options)
    return fit_batch(model, ys, **options)
