"""Leading rows that lack their regressors, as lagging one leaves them."""

from typing import Any

import numpy as np

from .._core.checks import is_traced
from .._core.types import namespace


def blank_leading(y: Any, exog: Any) -> Any:
    """y with NaN before its first value that has all its regressors, as in R.

    Those rows are then padding. A later row without its regressors is still an error,
    and so is a series with no such value at all, which is returned as it is.

    Args:
        y: Shape (*batch, n, *row), or a list of series.
        exog: Shape (*batch, n, m), or a list beside that of y.
    """
    if isinstance(y, list):
        return [blank_leading(*pair) for pair in zip(y, exog, strict=True)]
    if isinstance(exog, list):
        exog = namespace(*exog).stack(exog)
    if not exog.size or not (is_traced(exog) or np.isnan(exog).any()):
        return y
    xp = namespace(y, exog)
    seen = ~xp.isnan(y).reshape(*exog.shape[:-1], -1).all(-1)
    usable = seen & ~xp.isnan(exog).any(-1)
    leading = (xp.cumsum(usable, -1) == 0) & usable.any(-1, keepdims=True)
    leading = leading.reshape(leading.shape + (1,) * (y.ndim - leading.ndim))
    return xp.where(leading, xp.nan, y)
