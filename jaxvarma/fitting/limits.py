"""The rows and memory that a fit needs, from its orders and before anything is built.

The figures count the largest arrays and no more, so that what is refused could not
have run.
"""

import functools

import numpy as np

from .._core.limits import PLAINLY_LONG
from .._core.memory import Need, require_memory, require_needs, total_bytes
from ..inference.stderr import DIRECTIONS
from ..likelihood.memory import likelihood_needs
from ..likelihood.registry import Method
from ..models.base import Model
from ..models.layout import Size


def check_length(model: Model, rows: int) -> None:
    """Raise ValueError if a large model reaches back beyond the whole of the data."""
    if model.longest_lag >= max(rows, PLAINLY_LONG + 1):
        raise ValueError(
            f"The data are too short for {model}: it reaches back "
            f"{model.longest_lag:,} rows, and there are {rows:,}."
        )


def check_model(
    size: Size, n: int, method: Method, stderr: str | None, dtype: np.dtype
) -> None:
    """Raise ValueError if not even a series without gaps could be fitted."""
    check_fit(size, n, method.narrowed(0), stderr, dtype)


@functools.lru_cache(maxsize=1024)
def check_fit(
    size: Size, n: int, method: Method, stderr: str | None, dtype: np.dtype
) -> None:
    """Raise ValueError if the fit of n rows cannot be held in memory."""
    require_needs(_needs(size, n, method, None), dtype, "The fit")
    require_needs(_needs(size, n, method, stderr), dtype, "The fit")


@functools.lru_cache(maxsize=1024)
def fit_bytes(
    size: Size, n: int, method: Method, stderr: str | None, dtype: np.dtype
) -> int:
    """The memory that the fit of n rows needs."""
    return total_bytes(_needs(size, n, method, stderr), dtype)


def queued_bytes(size: Size, n: int, dtype: np.dtype) -> int:
    """The memory of a series that waits for its turn, or has had it.

    That is its data, as given and standardised with each variable's regressors and a
    mean, a few matrices that guide its search, and its result.
    """
    data = n * (size.k + 1) * (size.regressors + 3)
    return dtype.itemsize * (data + 4 * _result_entries(size, True))


def check_results(size: Size, count: int, stderr: str | None, dtype: np.dtype) -> None:
    """Raise ValueError if the results of `count` fits cannot be held on the host."""
    h, m = size.coefficients, size.states
    require_memory(
        count * _result_entries(size, stderr is not None) * dtype.itemsize,
        f"The result of {count:,} fits, each with {h:,} coefficients and a state of "
        f"size {m:,},",
        "fit the series in parts, and keep what you need of each",
        host=True,
    )


def _result_entries(size: Size, errors: bool) -> int:
    h, m = size.coefficients, size.states
    return size.entries + h + h * h * errors + m + 2 * m * m + 3


def _needs(size: Size, n: int, method: Method, stderr: str | None) -> list[Need]:
    h, k, m = size.coefficients, size.k, size.states
    sweep = likelihood_needs(size.structure, n, method, score=True)
    needs = [
        *sweep,
        Need(
            4 * h * h,
            f"the curvature in {h:,} coefficients (k = {k:,})",
            "lower the orders or the number of variables",
        ),
        Need(
            4 * m * m,
            f"the covariance of a state of size {m:,}",
            "lower the orders or the period, or model the season by regressors",
        ),
        Need(
            2 * n * k * (size.lags + size.regressors + 2),
            f"a regression of {n:,} rows on lags and regressors",
            "fit a shorter stretch, or lower the orders",
        ),
    ]
    if stderr is None:
        return needs
    if stderr in ("observed", "sandwich", "johansen"):
        direction = sum(need.entries for need in sweep)
    else:
        direction = 2 * m * m + n
    reason = f"the standard errors of {h:,} coefficients"
    at_once = h if h <= DIRECTIONS else 1
    return [*needs, Need(4 * h * h + at_once * direction, reason, "pass stderr=None")]
