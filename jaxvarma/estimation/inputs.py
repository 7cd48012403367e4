"""Checks on what callers pass to a fit, with errors that name the fix."""

from typing import Any

import jax
import numpy as np

from ..precision import as_array


def regressors_for(
    exog: Any, n: int, batch: tuple[int, ...] = (), columns: int | None = None
) -> Any:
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
    return exog.__array_namespace__().broadcast_to(exog, (*batch, n, m))


def check_regressors(exog: Any, y: Any = None) -> None:
    """Raise ValueError if a concrete regressor is not finite in a row that counts."""
    if isinstance(exog, jax.core.Tracer) or isinstance(y, jax.core.Tracer):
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


def check_count(value: Any, name: str, least: int) -> int:
    """A whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number ≥ {least}; got {value!r}.")
    return int(value)
