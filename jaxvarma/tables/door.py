"""The one way in for data. An array passes without pandas being imported."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar, cast

from .._core.checks import is_table
from .._core.labels import Labels
from .._core.precision import as_array
from .._core.types import AnyArray

Function = TypeVar("Function", bound=Callable[..., object])


def read_array(
    y: object, name: str = "y", batch: bool = False
) -> tuple[AnyArray, Labels | None]:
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


def takes_tables(function: Function, module: str) -> Function:
    """A function of the engine whose argument `y` may also be a table.

    Args:
        function: It takes y as an array.
        module: Where the result is kept under the function's name, for `pickle`.
    """
    position = list(inspect.signature(function).parameters).index("y")

    @functools.wraps(function)
    def public(*args: object, **kwargs: object) -> object:
        if len(args) > position and is_table(y := args[position]):
            args = (*args[:position], read_array(y)[0], *args[position + 1 :])
        elif is_table(kwargs.get("y")):
            kwargs["y"] = read_array(kwargs["y"])[0]
        return function(*args, **kwargs)

    public.__module__ = module
    return cast(Function, public)
