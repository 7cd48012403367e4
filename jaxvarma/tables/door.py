"""The one way in for data. An array passes without pandas being imported."""

from typing import Any

from .._core.checks import is_table
from .._core.labels import Labels
from .._core.precision import as_array


def read_array(
    y: Any, name: str = "y", batch: bool = False
) -> tuple[Any, Labels | None]:
    """Data as a floating array, and their labels if they came as a table.

    This is for the functions that take no `id`, `time` or `value`. A table is read as
    `fit` reads it: sorted by time, with a gap for each absent time.

    Args:
        y: An array, or a table of pandas, Polars, Arrow or xarray.
        name: What a message calls the argument.
        batch: Whether the result has a leading axis of series.
    """
    if not is_table(y):
        return as_array(y, name), None
    from .inputs import rectangular

    y, labels = rectangular(y, batch)
    return as_array(y, name), labels
