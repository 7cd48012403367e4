"""How candidates are compared: by a criterion, and by the edge of the model."""

import dataclasses
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.types import AnyArray
from ..models.arma.family import ArmaModel, factors_of
from ..models.layout import Layout
from ..process.polynomials import to_partials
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


Table = TypeVar("Table", bound=Ranking)


def with_jacobian(table: Table, jacobian: Float[np.ndarray, " c"]) -> Table:
    """The table for other units of the data, which add this to each likelihood."""
    changes = {x: getattr(table, x) - 2 * jacobian for x in CRITERIA}
    return dataclasses.replace(table, loglik=table.loglik + jacobian, **changes)


def is_near_edge(layout: Layout, coef: Float[np.ndarray, " h"]) -> bool:
    """Whether a factor has a root near the unit circle, or matrices have run away."""
    k, factors = layout.k, [f for f in factors_of(layout) if f.lags]
    if not layout.row:
        return not all(_is_inside(f.sign * coef[layout.parts[f.name]]) for f in factors)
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
        radius = max(radius, spectral_radius(blocks))
        stretch[f.sign] = max(stretch[f.sign], np.linalg.norm(blocks, 2, (1, 2)).max())
    return bool(radius > NEAR_CIRCLE or min(stretch.values()) > RUNAWAY)


def spectral_radius(ar: AnyArray) -> float:
    """The largest inverse root of a polynomial in the AR sign, or 0 if it has none."""
    if not len(ar):
        return 0.0
    companion = np.eye(len(ar) * ar.shape[1], k=-ar.shape[1])
    companion[: ar.shape[1]] = np.hstack(list(ar))
    return float(np.abs(np.linalg.eigvals(companion)).max())


def _is_inside(ar: Float[np.ndarray, " p"]) -> bool:
    """Whether the inverse roots are within `NEAR_CIRCLE`."""
    if np.abs(ar).sum() < NEAR_CIRCLE ** len(ar):
        return True  # Most are, by far.
    scaled = ar / NEAR_CIRCLE ** np.arange(1, len(ar) + 1)
    return bool(np.all(np.abs(to_partials(scaled)) < 1))
