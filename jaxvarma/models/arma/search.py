"""The coordinates and starts of an ARMA search, and when it may stop."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._core.lanes import rarely
from ..._core.linalg import at, pad_to, put
from ..._core.status import Status
from ...filters.series import span
from ...optimize.barriers import is_within
from ...optimize.objective import Coordinates, Run, Starts
from ..sample import Sample
from . import restarts
from .charts import Plain, of_kind
from .coordinates import PolynomialCoordinates
from .factors import Factors
from .hannan_rissanen import is_decisive, is_gaussian_noise
from .realization import Realization
from .starts import has_restarts, start_table

# Beyond this partial autocorrelation, a regression's standard errors say little.
_WELL_INSIDE = 0.9
# An AR root within this many times 1 / n of the circle leaves the mean in doubt, since
# the sample then holds only a few of its swings.
_PERSISTENT = 10
# In fewer rows, chance alone often raises a higher peak on the unit circle.
_AMPLE_ROWS = 150
# An MA root beyond this radius may be such a peak, and earns the first few starts.
_INSIDE, _FEW_STARTS = 0.9, 4
# A run that will win is nearly always ahead within this many steps a coefficient.
_PATIENCE = 7


def search_space(
    sample: Sample, factors: Factors, count: int | None, redundant: bool
) -> tuple[Coordinates, Starts]:
    """`Model.search_space` for an ARMA model with these factors."""
    layout, coordinates = sample.layout, PolynomialCoordinates(sample, factors)
    if sample.restriction is None:
        table = coordinates.place(start_table(layout, factors, count))
    else:
        table = coordinates.place(sample.restriction.starts.table[:count])
    if not has_restarts(layout, factors):
        if of_kind(coordinates.charts, Plain).any():
            return coordinates, Starts(table)
        decisive = is_decisive(coordinates.initial, coordinates.rows)
        is_settled = functools.partial(_is_sole_peak, coordinates, decisive)
        return coordinates, Starts(table, is_settled=is_settled)
    starts = _with_restarts(coordinates, table)
    if redundant and all(f.lags and f.is_whole(layout) for f in factors[:2]):
        realization = Realization(coordinates)
        return realization, realization.starts(starts)
    return coordinates, starts


def _is_sole_peak(
    coordinates: PolynomialCoordinates,
    decisive: Array,
    best: Run,
    tried: Int[Array, ""],
) -> Bool[Array, ""]:
    """Whether the peak that the first start reached makes the others idle."""
    start = coordinates.layout.parts["sar"].start
    seasonal = coordinates.free[start : coordinates.lagged.stop].any()
    inside = jnp.all(jnp.abs(coordinates.lags(best.point.u)) < _WELL_INSIDE)
    inside &= is_within(coordinates.polynomials(best.point.u)[1], _INSIDE)
    first = (tried == 1) & (best.status == Status.CONVERGED) & ~seasonal
    return first & inside & decisive


def _with_restarts(coordinates: PolynomialCoordinates, table: Array) -> Starts:
    """The starts of a vector model. The later ones are NaN until they are made."""
    initial, rows, k = coordinates.initial, coordinates.rows, coordinates.layout.k
    observed, mean = (
        coordinates.regression.sample.observed,
        coordinates.layout.parts["mean"],
    )
    free_ar, free_ma = (
        chart.factor.polynomial(jnp.asarray(chart.free, table.dtype), k) != 0
        for chart in coordinates.charts[:2]
    )
    data = restarts.Ingredients(
        initial.x, span(observed), coordinates.root, (free_ar, free_ma)
    )
    # With more than two lags, some are nearly always spare.
    small = sum(mask.any((1, 2)).sum() for mask in data.free) <= 2
    fits = small & (rows >= _AMPLE_ROWS)
    fits &= bool(len(free_ma)) and is_gaussian_noise(initial, observed)

    def restart(i: Array, starts: Array, best: Array) -> Array:
        given, waiting = at(starts, i), jnp.isnan(starts[:, 0])
        earlier = jnp.sum(waiting & (lax.iota(jnp.int32, len(starts)) < i))
        root, shared, weights = restarts.recipes(bool(len(free_ma)), len(starts))
        recipes = root.astype(best.dtype), shared, weights.astype(best.dtype)
        wanted = at(waiting, i)

        def make() -> Array:
            recipe = restarts.Recipe(*(at(column, earlier) for column in recipes))
            ar, ma, _, _ = coordinates.polynomials(best)
            peak = restarts.Guess(ar, ma, pad_to(best[mean], k))
            start = restarts.make_start(data, recipe, peak)
            pairs = zip(coordinates.factors, start[:2], strict=False)
            parts = [factor.entries(polynomial) for factor, polynomial in pairs]
            changed = jnp.concatenate([*parts, start.mean[: mean.stop - mean.start]])
            u = put(jnp.where(recipe.weights.any(), best, starts[0]), changed, 0)
            return jnp.where(coordinates.moving, u, 0)

        return rarely(wanted, make, given) if len(starts) > 1 else given

    def is_settled(best: Run, tried: Array) -> Array:
        ar, ma, _, _ = coordinates.polynomials(best.point.u)
        settled = best.status == Status.CONVERGED
        if coordinates.method.algorithm.exact:
            settled &= is_within(ar, 1 - _PERSISTENT / (rows + _PERSISTENT))
        if not len(ma):
            return settled
        return settled & fits & (is_within(ma, _INSIDE) | (tried >= _FEW_STARTS))

    table = jnp.concatenate([table[:1], jnp.full_like(table[1:], jnp.nan)])
    patience = _PATIENCE * jnp.sum(coordinates.free, dtype=jnp.int32)
    return Starts(table, restart, is_settled, patience)
