"""The search over orders for one series, as one compiled program.

Every candidate is the largest model with some coefficients masked, so the
likelihood and the optimiser are traced once. The walk follows Hyndman and
Khandakar, "Automatic time series forecasting: the forecast package for R": fit a
few small models, then the neighbours of the best, until it has no untried one.

Steps of one lag are not enough. An MA(2) can imitate an AR(2) better than anything
between them does, so short pure AR and MA models are always within reach.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.status import Status, first_status
from ..likelihood.registry import Method
from ..models.arma.layout import ArmaLayout
from ..models.arma.problem import ArmaProblem
from ..optimize import bfgs
from ..optimize.search import search
from ..process.stationary import is_stationary
from .orders import PARTS, Orders, nested_orders

CRITERIA = "aic", "aicc", "bic"
# An inverse root of a factor that is larger than this is near the unit circle.
NEAR_CIRCLE = 0.99
_UNTRIED = -1
_OPENING = Orders(), Orders(1, 0, 1, 0), Orders(0, 1, 0, 1), Orders(2, 2, 1, 1)
# The highest order of a pure AR or MA factor that the walk can jump to.
_SHORT = 3


@dataclasses.dataclass(frozen=True)
class Space:
    """Everything about a search that is static, and so keys its compilation."""

    layout: ArmaLayout  # the largest candidate
    method: Method
    starts: int


class Rules(NamedTuple):
    """Everything about a search, other than the data, that may vary."""

    limits: Int[Array, " 5"]  # the largest orders for this series
    nobs: Int[Array, ""]
    criterion: Int[Array, ""]  # a position in CRITERIA
    stepwise: Int[Array, ""]  # 0 to try every candidate
    max_steps: Int[Array, ""]


class Trial(NamedTuple):
    """A candidate's fit; with a leading axis, that of each row of `nested_orders`."""

    u: Float[Array, "*g h"]
    coef: Float[Array, "*g h"]
    loglik: Float[Array, "*g"]  # -inf if there is none
    criteria: Float[Array, "*g 3"]
    score: Float[Array, "*g"]  # the lowest wins; infinite if it may not
    near_circle: Bool[Array, "*g"]
    status: Int[Array, "*g"]  # negative if untried
    steps: Int[Array, "*g"]


def active_coefficients(layout: ArmaLayout, orders: Array) -> Bool[Array, " h"]:
    """Which of the layout's coefficients a candidate has."""
    masks = []
    for name, names in layout.blocks.items():
        if name not in PARTS:
            masks.append(jnp.ones(len(names), bool))
            continue
        each = layout.k if name == "mean" else layout.k**2
        position = np.arange(len(names), dtype=np.int32) // each
        masks.append(position < orders[PARTS.index(name)])
    return jnp.concatenate(masks)


def explore(space: Space, y: Array, exog: Array, rules: Rules) -> tuple[Trial, Array]:
    """The table of trials, and the winner's row in it.

    A candidate starts from the best model that it contains, and is fitted again if
    such a model later overtakes it. So no likelihood ends below a nested one.
    """
    layout = space.layout
    grid = jnp.asarray(nested_orders(Orders.of(layout)))
    sizes = jax.vmap(lambda x: active_coefficients(layout, x))(grid).sum(1, jnp.int32)
    within = jnp.all(grid <= rules.limits[None], 1)
    white_noise = within & ~grid[:, :4].any(1)
    allowed = white_noise | (within & (sizes + 1 < rules.nobs))
    first = jnp.minimum(np.array(_OPENING, np.int32), rules.limits[None])
    opening = jnp.all(grid[:, None] == first[None], 2).any(1) | _pure(grid, first[0])
    opening = allowed & (opening | white_noise | (rules.stepwise == 0))

    def attempt(table: Trial, row: Array) -> Trial:
        nested = (grid <= grid[row][None]).all(1) & (grid != grid[row][None]).any(1)
        parent = jnp.argmax(jnp.where(nested, table.loglik, -jnp.inf))
        warm = nested[parent] & (table.loglik[parent] > -jnp.inf)
        start = table.u[parent], table.coef[parent], warm
        return _fit(space, y, exog, rules, grid[row], *start)

    def turn(state: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        table, overtaken, due = state
        row = jnp.argmax(jnp.where(overtaken.any(), overtaken, due))
        trial = attempt(table, row)
        trial = trial._replace(steps=trial.steps + table.steps[row])
        table = jax.tree.map(
            lambda all, x: lax.dynamic_update_index_in_dim(
                all, jnp.asarray(x, all.dtype), row, 0
            ),
            table,
            trial,
        )

        # Several times the margin within which a search calls two peaks a tie.
        margin = 400 * bfgs.tolerance(trial.loglik, rules.nobs.astype(y.dtype))
        larger = jnp.all(grid >= grid[row][None], 1) & (table.loglik > -jnp.inf)
        overtaken |= larger & (table.loglik < trial.loglik - margin)
        overtaken &= lax.iota(row.dtype, len(grid)) != row

        untried, best = table.status == _UNTRIED, jnp.argmin(table.score)
        near = allowed & _neighbours(grid, grid[best]) & (table.score[best] < jnp.inf)
        due = untried & jnp.where(jnp.any(untried & opening), opening, near)
        return table, overtaken, due & (table.score[best] > -jnp.inf)

    table = _empty_table(len(grid), len(layout.names), y.dtype)
    state = table, jnp.zeros(len(grid), bool), opening
    table, *_ = lax.while_loop(lambda state: jnp.any(state[1] | state[2]), turn, state)
    # If no candidate may win, the simplest one stands for the series, with its status.
    best = jnp.argmin(table.score)
    return table, jnp.where(table.score[best] < jnp.inf, best, jnp.argmax(white_noise))


def _neighbours(grid: Array, orders: Array) -> Bool[Array, " g"]:
    """The rows that are pure, or move p and q, P and Q, or the mean, by at most one."""
    moved = jnp.abs(grid - orders[None])
    plain, seasonal, mean = moved[:, :2].max(1), moved[:, 2:4].max(1), moved[:, 4]
    return (plain + seasonal + mean == 1) | _pure(grid, orders)


def _pure(grid: Array, orders: Array) -> Bool[Array, " g"]:
    """The rows with a short AR or MA factor alone, and otherwise these orders."""
    short = (grid[:, :2].min(1) == 0) & (grid[:, :2].max(1) <= _SHORT)
    return short & jnp.all(grid[:, 2:] == orders[None, 2:], 1)


def _fit(
    space: Space,
    y: Array,
    exog: Array,
    rules: Rules,
    orders: Array,
    u: Array,
    coef: Array,
    warm: Array,
) -> Trial:
    """Fit a candidate, first from a nested model's u and coef if `warm`."""
    layout, active = space.layout, active_coefficients(space.layout, orders)
    problem = ArmaProblem(layout, y, exog, space.method, active)
    regression, lags = problem.regression, problem.lagged.stop
    # Only the lags' coordinates mean the same in every candidate.
    u = jnp.concatenate([u[:lags], problem.coordinates(coef)[lags:]])
    starts = problem.starts(space.starts)
    starts = jnp.concatenate([jnp.where(warm, u, starts[0])[None], starts])
    exact, collinear = regression.exact.any(), regression.collinear.any()
    max_steps = jnp.where(exact | collinear, 0, rules.max_steps)
    point, steps, status = search(problem, starts, max_steps)

    # An exact fit keeps its regression, with white noise of negligible variance.
    scale = jnp.where(exact, jnp.finfo(y.dtype).eps ** 2, point.scale)
    coef = problem.coefficients(jnp.where(exact, 0, point.u), scale)
    converged = status <= Status.BOUNDARY
    degenerate = problem.is_degenerate(point, converged) & jnp.isfinite(point.value)
    status = first_status(
        (collinear, Status.COLLINEAR),
        (exact | degenerate, Status.DEGENERATE),
        (converged & layout.on_boundary(coef).any(), Status.BOUNDARY),
        otherwise=status,
    )

    # Put back the constants, and the units that this candidate's regression removed.
    nobs = rules.nobs.astype(y.dtype)
    counts = jnp.sum(~jnp.isnan(y).reshape(len(y), -1), 0) - sum(layout.differences)
    units = jnp.sum(counts.astype(y.dtype) * jnp.log(regression.scale))
    loglik = -point.value - units - nobs * float(1 + np.log(2 * np.pi)) / 2
    loglik = jnp.where(status < Status.DEGENERATE, loglik, -jnp.inf)
    criteria = _criteria(loglik, active.sum().astype(y.dtype), nobs)

    # A root at the circle lets a model fit whichever of about n frequencies chance
    # has favoured. That is worth about 2 log n, so it must win by more than that.
    inside = [is_stationary(x, NEAR_CIRCLE) for x in layout.polynomials(coef)]
    near_circle = ~jnp.stack(inside).all()
    score = criteria[rules.criterion] + jnp.where(near_circle, 2 * jnp.log(nobs), 0)
    score = jnp.where(status <= Status.BOUNDARY, score, jnp.inf)
    score = jnp.where(exact & ~collinear, -jnp.inf, score)
    return Trial(point.u, coef, loglik, criteria, score, near_circle, status, steps)


def _criteria(loglik: Array, size: Array, nobs: Array) -> Float[Array, " 3"]:
    """AIC, AICc and BIC, as `Fit` defines them."""
    aic, spare = 2 * (size - loglik), nobs - size - 1
    correction = 2 * size * (size + 1) / jnp.maximum(spare, 1)
    aicc = aic + jnp.where(spare > 0, correction, jnp.inf)
    return jnp.stack([aic, aicc, size * jnp.log(nobs) - 2 * loglik])


def _empty_table(rows: int, size: int, dtype: np.dtype) -> Trial:
    worst = jnp.full(rows, jnp.inf, dtype)
    return Trial(
        u=jnp.zeros((rows, size), dtype),
        coef=jnp.ones((rows, size), dtype),
        loglik=-worst,
        criteria=jnp.zeros((rows, len(CRITERIA)), dtype),
        score=worst,
        near_circle=jnp.zeros(rows, bool),
        status=jnp.full(rows, _UNTRIED, jnp.int32),
        steps=jnp.zeros(rows, jnp.int32),
    )
