"""Checks on what callers pass to a fit, with errors that name the fix."""

import numpy as np

from .._core.checks import is_traced
from .._core.precision import as_array
from .._core.types import AnyArray, namespace
from ..inference.stderr import KINDS


def regressors_for(
    exog: object, n: int, batch: tuple[int, ...] = (), columns: int | None = None
) -> AnyArray:
    """Regressors of shape (*batch, n, m); shared ones are broadcast, not copied.

    One regressor may come as a vector, and none as None.
    """
    if exog is None:
        if columns:
            raise ValueError(
                f"The model has {columns} regressors, so exog is needed, with shape "
                f"{(n, columns)}; got None."
            )
        return np.zeros((*batch, n, 0))
    exog = as_array(exog, "exog")
    given = exog.shape
    exog = exog[:, None] if exog.ndim == 1 else exog
    m = exog.shape[-1] if columns is None and exog.ndim else columns
    if exog.shape not in ((n, m), (*batch, n, m)):
        if columns == 0:
            raise ValueError("The model has no regressors, so exog must be None.")
        each = f", or {(*batch, n, m)} for each series its own" if batch else ""
        raise ValueError(f"exog must have shape {(n, m)}{each}; got {given}.")
    return namespace(exog).broadcast_to(exog, (*batch, n, m))


def check_regressors(exog: AnyArray, y: AnyArray | None = None) -> None:
    """Raise ValueError if a concrete regressor is not finite in a row that counts."""
    if is_traced(exog, y):
        return
    bad = ~np.isfinite(np.asarray(exog))
    if y is not None and bad.any():
        bad &= ~np.isnan(np.asarray(y)).reshape(len(y), -1).all(1, keepdims=True)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"exog is not finite in row {row}, column {column} (counted from 0). "
            "Regressors are never filled in."
        )


def one_series(y: object, instead: str) -> AnyArray:
    """One series as an array; `instead` names the function that takes several."""
    y = as_array(y)
    if y.ndim not in (1, 2):
        raise ValueError(
            f"y must have shape (n,) or (n, k); got {y.shape}. Use {instead} for "
            "several series."
        )
    return y


def check_stderr(stderr: str | None) -> str | None:
    """A kind of standard error, or None."""
    if stderr is not None and stderr not in KINDS:
        raise ValueError(f"stderr must be None or one of {KINDS}; got {stderr!r}.")
    return stderr
