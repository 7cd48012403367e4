"""The names of coefficients that come in matrices."""

from collections.abc import Sequence

import numpy as np


def count_variables(family: object, row: tuple[int, ...]) -> int:
    """The number of variables in a row; ValueError for a scalar."""
    if len(row) != 1 or not row[0]:
        raise ValueError(
            f"{type(family).__name__} takes a series of shape (n, k); got rows of "
            f"shape {row}. Use fit_batch for several series."
        )
    return row[0]


def cell_names(stem: str, rows: Sequence[int], columns: range) -> np.ndarray:
    """stem[i,j] for a block of a matrix."""
    names = [f"{stem}[{i},{j}]" for i in rows for j in columns]
    return np.array(names, str).reshape(len(rows), len(columns))


def lag_names(stem: str, lags: int, k: int) -> np.ndarray:
    """stem1[i,j] and so on, of shape (lags, k, k)."""
    names = [cell_names(f"{stem}{j + 1}", range(k), range(k)) for j in range(lags)]
    return np.array(names, str).reshape(lags, k, k)


def cov_names(k: int) -> np.ndarray:
    """cov[i,j] for j ≤ i, by rows."""
    return cell_names("cov", range(k), range(k))[np.tril_indices(k)]
