"""How candidates are compared: by a criterion, and by the edge of the model."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float, Int

from ..models.arma.layout import ArmaLayout
from ..models.arma.model import ArmaModel
from .orders import Family, Orders

CRITERIA = "aic", "aicc", "bic"
# An inverse root of a factor that is larger than this is near the unit circle.
NEAR_CIRCLE = 0.99
# AR and MA matrices have run away together if both stretch some shock by this factor,
# measured in shocks. It is twice what an invertible MA(2) in one variable can reach.
RUNAWAY = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """The models that were fitted to one series, in their ranking, the winner first.

    Attributes:
        family: The winner's differences, and the period.
        orders: For each, p, q, P, Q, and 1 if it has a mean or drift.
        d: Its plain differences, which only an average varies. Likelihoods and
            criteria under different d are of different values, and do not compare.
        loglik: Its exact log-likelihood; NaN, like the criteria, if it has none.
        status: How its fit ended. One that did not converge ranks last.
        near_circle: Whether it has a root near the unit circle, or matrices that have
            run away, and so is ranked as if its criterion were higher by 2 log nobs.
        weight: Its share in the forecasts. Without averaging, the winner has it all.
    """

    family: Family
    orders: Int[np.ndarray, "c 5"]
    d: Int[np.ndarray, " c"]
    loglik: Float[np.ndarray, " c"]
    aic: Float[np.ndarray, " c"]
    aicc: Float[np.ndarray, " c"]
    bic: Float[np.ndarray, " c"]
    status: Int[np.ndarray, " c"]
    near_circle: Bool[np.ndarray, " c"]
    weight: Float[np.ndarray, " c"]

    @property
    def models(self) -> tuple[ArmaModel, ...]:
        """Each candidate as a model that `fit` takes."""
        pairs = zip(self.d.tolist(), self.orders.tolist(), strict=True)
        return tuple(self.family._replace(d=d).model(Orders(*x)) for d, x in pairs)


def criteria(loglik: float, size: int, nobs: int) -> dict[str, float]:
    """AIC, AICc and BIC, as `Fit` defines them."""
    aic, spare = 2 * (size - loglik), nobs - size - 1
    aicc = aic + (2 * size * (size + 1) / spare if spare > 0 else math.inf)
    return {"aic": aic, "aicc": aicc, "bic": size * math.log(max(nobs, 1)) - 2 * loglik}


def is_near_edge(layout: ArmaLayout, coef: Float[np.ndarray, " h"]) -> bool:
    """Whether a factor has a root near the unit circle, or matrices have run away."""
    if not layout.row:
        values = coef.tolist()
        return not all(
            _is_inside([f.sign * x for x in values[layout.parts[f.name]]])
            for f in layout.factors
        )
    k, factors = layout.k, [f for f in layout.factors if f.lags]
    if not factors or not np.isfinite(coef).all():
        return False
    lower = np.zeros((k, k))
    lower[np.tril_indices(k)] = coef[layout.parts["cov"]]
    try:
        root = np.linalg.cholesky(lower + np.tril(lower, -1).T)
    except np.linalg.LinAlgError:
        return True
    radius, stretch = 0.0, {1: 0.0, -1: 0.0}
    for f in factors:
        blocks = f.sign * coef[layout.parts[f.name]].reshape(-1, k, k)
        blocks = np.linalg.solve(root, blocks @ root)
        companion = np.eye(k * len(blocks), k=-k)
        companion[:k] = np.hstack(list(blocks))
        radius = max(radius, np.abs(np.linalg.eigvals(companion)).max())
        stretch[f.sign] = max(stretch[f.sign], np.linalg.norm(blocks, 2, (1, 2)).max())
    return bool(radius > NEAR_CIRCLE or min(stretch.values()) > RUNAWAY)


def _is_inside(ar: list[float]) -> bool:
    """The test of Schur and Cohn for inverse roots within `NEAR_CIRCLE`."""
    ar = [x / NEAR_CIRCLE**lag for lag, x in enumerate(ar, 1)]
    while ar:
        partial = ar.pop()
        if not abs(partial) < 1:
            return False
        pairs = zip(ar, reversed(ar), strict=True)
        ar = [(x + partial * mirrored) / (1 - partial**2) for x, mirrored in pairs]
    return True
