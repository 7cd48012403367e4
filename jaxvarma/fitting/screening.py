"""Series that cannot be fitted, and those whose likelihood has no maximum."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.linalg import cholesky, diagonal, matmul, outer, sandwich
from .._core.status import Status, first_status
from .._core.types import AnyArray, namespace
from ..filters.series import count_gaps
from ..models.layout import Layout
from ..models.sample import Sample
from ..process.params import Params, to_arma
from ..process.system import to_system

# A shock's variance, as a share of its variable's, is rounding below this many eps. If
# the search has not converged, it is still on its way there below eps to this power.
_ROUNDINGS, _FALLING = 16, 1 / 2
# A variable is redundant if the others leave it eps to this power of its variance,
# which is about what sums of products can resolve.
_REDUNDANT = 0.8
# In fewer rows than this beyond their number, variables can be related by accident.
_SPARE_ROWS = 4


def data_status(
    layout: Layout, y: AnyArray, exog: AnyArray, free: AnyArray, gap_limit: int | None
) -> AnyArray:
    """Why a series cannot be fitted, or CONVERGED; in NumPy for its arrays."""
    xp = namespace(y, exog)
    seen = ~xp.isnan(y).reshape(len(y), layout.k)
    cases = (
        (~seen.any(), Status.EMPTY),
        (~xp.isfinite(xp.nansum(y**2)), Status.NON_FINITE),
        (usable_values(layout, y) < xp.maximum(free.sum(), 1), Status.TOO_SHORT),
        (gap_limit is not None and count_gaps(seen) > gap_limit, Status.GAPS),
        (xp.any(seen.any(1) & ~xp.isfinite(exog).all(1)), Status.BAD_REGRESSOR),
        (~seen.any(0).all(), Status.EMPTY),
    )
    if xp is np:
        return np.array(next((code for met, code in cases if met), 0), np.int32)
    return first_status(*cases, otherwise=Status.CONVERGED)


def usable_values(layout: Layout, y: AnyArray) -> Array | np.integer:
    """The observed cells, less those that differencing or a presample uses up."""
    return (y == y).sum() - (sum(layout.unit_roots) + layout.model.presample) * layout.k


def is_exact(sample: Sample) -> Bool[Array, ""]:
    """Whether the regression alone fits a variable, whose variance is free."""
    return sample.regression.exact.any() & _has_free_noise(sample.layout)


def is_redundant(sample: Sample) -> Bool[Array, ""]:
    """Whether some variables have an exact linear relation that the model can fit.

    Where that may not involve all of them, pairs are tested.
    """
    layout, prior = sample.layout, sample.layout.prior
    most = layout.model.redundancy(layout.row)
    if min(most, layout.k) < 2 or (prior is not None and not prior.scale_free):
        return jnp.array(False)
    x, seen = sample.regression.sample.x, sample.regression.sample.observed
    if most >= layout.k:
        seen = jnp.broadcast_to(seen.all(1, keepdims=True), seen.shape)
    x, weights = jnp.where(seen, x, 0), seen.astype(x.dtype)
    count, sums = matmul(weights.T, weights), matmul(x.T, weights)
    # A constant in the relation is fitted by a mean, or else by a unit root.
    structure = layout.size.structure
    centred = bool(layout.blocks.get("mean") or structure.p or structure.system)
    means = int(centred) * sums / jnp.maximum(count, 1)
    products = matmul(x.T, x) - means * sums.T
    squares = matmul(x.T**2, weights) - means * sums
    least = float(jnp.finfo(x.dtype).eps) ** _REDUNDANT
    if most >= layout.k:
        pivots = diagonal(cholesky(products)) ** 2
        related = ~jnp.all(pivots > least * diagonal(products))
        return related & (count[0, 0] >= layout.k + _SPARE_ROWS)
    related = products**2 > (1 - least) * squares * squares.T
    others = ~np.eye(layout.k, dtype=bool)
    return jnp.any(related & others & (count >= 2 + _SPARE_ROWS) & (squares > 0))


def has_collapsed(sample: Sample, coef: Array, converged: Array) -> Bool[Array, ""]:
    """Whether a search has run a shock's variance, given the others, down to zero."""
    layout, system = sample.layout, sample.layout.size.structure.system
    whole = "cov" in layout.parts and layout.model.redundancy(layout.row) == layout.k
    if layout.k == 1 and (system or not whole):
        return jnp.array(False)
    process = layout.process(coef)
    if isinstance(process, Params):
        cov = to_arma(process).cov
    else:
        _, Z, S, _, T, W = to_system(process)
        Z, S, T, W = (x.reshape(-1, *x.shape[-2:])[0] for x in (Z, S, T, W))
        # In general a shock may take a row to reach y, as a slope's does.
        cov = sandwich(Z, W if whole else W + sandwich(T, W)) + S
    if whole:
        cov = cov / sample.regression.scale[:, None] / sample.regression.scale[None]
    else:
        # Only correlations count, since a variance of zero may be an ordinary peak.
        sizes = jnp.sqrt(jnp.where(diagonal(cov) > 0, diagonal(cov), 1))
        cov = jnp.where(np.eye(layout.k, dtype=bool), 1, cov / outer(sizes, sizes))
    eps, least = float(jnp.finfo(cov.dtype).eps), jnp.min(diagonal(cholesky(cov))) ** 2
    collapsed = ~(least > jnp.where(converged, _ROUNDINGS * eps, eps**_FALLING))
    return collapsed & ("cov" not in layout.parts or layout.is_free("cov"))


def _has_free_noise(layout: Layout) -> bool:
    """Whether the family can be trusted to let its noise shrink to nothing."""
    return layout.is_free("cov") if "cov" in layout.parts else layout.rescales
