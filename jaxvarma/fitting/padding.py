"""Rows of padding: after a short series, and before its regressors begin."""

from collections.abc import Sequence

import numpy as np

from .._core.checks import is_traced
from .._core.types import AnyArray, Ragged, namespace


def stack_padded(arrays: Sequence[AnyArray], fill: float = np.nan) -> AnyArray:
    """Arrays of unequal lengths as one, with `fill` after the end of each."""
    xp, rows = namespace(*arrays), max(map(len, arrays))

    def pad(x: AnyArray) -> AnyArray:
        widths = [(0, rows - len(x))] + [(0, 0)] * (x.ndim - 1)
        return xp.pad(x, widths, constant_values=fill)

    return xp.stack(list(map(pad, arrays)))


def blank_leading(y: Ragged, exog: Ragged) -> Ragged:
    """y with NaN before its first value that has all its regressors, as in R.

    Those rows are then padding. A later row without its regressors is still an error,
    and so is a series with no such value at all, which is returned as it is.

    Args:
        y: Shape (*batch, n, *row), or a list of series.
        exog: Shape (*batch, n, m), or a list beside that of y.
    """
    if isinstance(y, list):
        return [_blanked(*pair) for pair in zip(y, exog, strict=True)]
    return _blanked(y, namespace(*exog).stack(exog) if isinstance(exog, list) else exog)


def _blanked(y: AnyArray, exog: AnyArray) -> AnyArray:
    if not exog.size or not (is_traced(exog) or np.isnan(np.asarray(exog)).any()):
        return y
    xp = namespace(y, exog)
    seen = ~xp.isnan(y).reshape(*exog.shape[:-1], -1).all(-1)
    usable = seen & ~xp.isnan(exog).any(-1)
    leading = (xp.cumsum(usable, -1) == 0) & usable.any(-1, keepdims=True)
    leading = leading.reshape(leading.shape + (1,) * (y.ndim - leading.ndim))
    return xp.where(leading, xp.nan, y)
