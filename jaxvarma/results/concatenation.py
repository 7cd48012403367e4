"""`concat`: batches that were fitted apart, as one."""

from collections.abc import Iterable
from typing import Any, TypeVar

from .fit import Fit
from .selection import Selections

Batch = TypeVar("Batch", Fit, Selections)


def concat(batches: Iterable[Batch]) -> Batch:
    """Join results of `fit_batch` with one model, or results of `select_batch`.

    A later series takes the place of an earlier one with the same id. Series without
    ids simply follow one another. Each keeps its own calendar, transformation,
    calibration and outliers. `refit` selects for a new id by the options of the first.

    Args:
        batches: The results, in order.

    Raises:
        ValueError: If they differ in their kind, model, period or regressors.

    Examples:
        >>> import jaxvarma as jv
        >>> macro, model = jv.datasets.macro(), jv.ARIMA(1, 0, 0)
        >>> parts = [jv.fit_batch(model, macro[[x]]) for x in ("infl", "unemp")]
        >>> jv.concat(parts).labels.series
        ('infl', 'unemp')
    """
    parts: list[Any] = [] if isinstance(batches, Fit | Selections) else list(batches)
    selected = all(isinstance(x, Selections) for x in parts)
    fitted = all(isinstance(x, Fit) and len(x._batch) == 1 for x in parts)
    if not (parts and (selected or fitted)):
        raise ValueError(
            "concat takes a list of results of fit_batch, or one of results of "
            f"select_batch; got {batches!r}."
        )
    parts = [x for x in parts if len(x)] or parts[:1]
    return parts[0] if len(parts) == 1 else parts[0]._joined(parts)
