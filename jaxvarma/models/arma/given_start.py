"""A caller's start in the coordinates of `ArmaProblem`, found in NumPy.

In a program this conversion would be a tenth of what a first fit waits to compile. It
is for one complete, undifferenced variable, with no prior and no fixed lag.
"""

import numpy as np
from jaxtyping import Bool, Float

from .coordinates import Angles, Folded
from .layout import ArmaLayout

# Roots start this power of epsilon inside the circle, where partials are still unique.
_MARGIN = 0.6


def coordinates(
    layout: ArmaLayout,
    free: Bool[np.ndarray, " h"],
    coef: Float[np.ndarray, " h"],
    y: Float[np.ndarray, " n"],
    exog: Float[np.ndarray, "n m"],
) -> Float[np.ndarray, " h"]:
    """The coordinates of these coefficients, or infinities if they have none."""
    seen, u = ~np.isnan(y), np.zeros_like(coef)
    X = np.column_stack([np.ones_like(y), exog])[seen]
    residuals, moving = y[seen] - X @ coef[layout.linear], free[layout.linear]
    finite = np.isfinite(coef).all() and np.isfinite(residuals).all()
    if not (finite and len(X) >= moving.sum()):
        return u + np.inf
    for factor in layout.factors:
        part, chart = layout.parts[factor.name], Angles if factor.sign > 0 else Folded
        u[part] = chart.from_partials(factor, 1, _partials(factor.sign * coef[part]))
    # The regression moves from its least-squares estimate along orthonormal columns.
    Q, R = np.linalg.qr(X[:, moving])
    offsets = Q.T @ residuals
    length = np.linalg.norm(residuals - Q @ offsets) or 1
    u[layout.linear][moving] = -np.sign(R.diagonal()) * offsets / length
    return u


def _partials(ar: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    """Those of the polynomial, shrunk as by `starts.pull_inside` if it is outside."""
    margin, lags = np.finfo(ar.dtype).eps ** _MARGIN, np.arange(1, len(ar) + 1)
    by = 0.0
    while not np.all(
        np.abs(_step_down(ar * (max(1 - by, 0) / (1 - margin)) ** lags)) < 1
    ):
        by = 1.5 * by + margin
    return _step_down(ar * max(1 - by, 0) ** lags)


def _step_down(ar: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    """Undo the Durbin-Levinson recursion, leaving each partial in its lag's place."""
    for j in range(len(ar) - 1, 0, -1):
        ar[:j] = (ar[:j] + ar[j] * ar[:j][::-1]) / (1 - ar[j] ** 2)
    return ar
