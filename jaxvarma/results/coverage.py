"""Which rows a fit saw, in a sentence for its summary."""

import numpy as np

from ..fitting.solution import Solution
from ..process.statespace import StateSpace


def coverage(fit: Solution) -> list[str]:
    """The calendar, span and gaps of data that came as a table; nothing for arrays."""
    if fit.labels is None:
        return []
    from ..tables.wording import counted, span

    rows = np.asarray(fit.rows)
    length = counted(rows.max(), "row")
    if rows.min() < rows.max():
        length = f"{rows.min():,} to {length}"
    sentence = f"The data are {length}, {span(fit.labels, rows)}"
    fitted = np.isfinite(fit.loglik)
    if not fitted.any():
        return [f"{sentence}."]
    cells = rows * int(np.prod(fit.layout.row))
    missing = np.maximum(cells - fit.nobs - _absorbed(fit, fitted), 0)[fitted].sum()
    return [f"{sentence}, with {counted(missing, 'gap')}."]


def _absorbed(fit: Solution, fitted: np.ndarray) -> np.ndarray:
    """The observed values that `nobs` leaves out, since they only fix the start."""
    process, diffuse = fit.params, np.asarray(fit.state.diffuse)
    if not isinstance(process, StateSpace):
        unknown = sum(process.differences) * int(np.prod(fit.layout.row))
    elif isinstance(process.diffuse, bool):
        unknown = process.diffuse * diffuse.shape[-1]
    else:
        unknown = len(process.diffuse)
    diffuse = np.where(fitted[..., None, None], np.nan_to_num(diffuse), 0)
    rank = np.linalg.matrix_rank(diffuse) if diffuse.any() else 0
    return np.asarray(unknown - rank)
