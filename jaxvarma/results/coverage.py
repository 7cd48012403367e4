"""Which rows a fit saw and which it set aside, in sentences for its summary."""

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
    fitted = np.isfinite(np.asarray(fit.loglik))
    if not fitted.any():
        return [f"{sentence}."]
    cells = rows * int(np.prod(fit.layout.row))
    missing = np.maximum(cells - fit.nobs - _absorbed(fit, fitted), 0)[fitted].sum()
    return [f"{sentence}, with {counted(missing, 'gap')}."]


def adjustments(fit: Solution) -> list[str]:
    """The outliers of one series, and any calibration."""
    notes = []
    if not fit._batch and len(fit.outliers):
        rows = np.reshape(fit.outliers, (len(fit.outliers), -1))[:, 0]
        where = f"rows {', '.join(map(str, rows))} (counted from 0)"
        if fit.labels and fit.labels.calendars:
            from ..tables.calendars import show
            from ..tables.frames import past_times

            times = past_times(fit.labels, int(fit.rows))
            where = ", ".join(map(show, [] if times is None else times[rows]))
        notes.append(f"Outliers were taken for gaps at {where}.")
    if fit.calibration is not None:
        least, most = np.min(fit.calibration), np.max(fit.calibration)
        notes.append(f"Forecast intervals are calibrated by {least:.2f} to {most:.2f}.")
    return notes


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
