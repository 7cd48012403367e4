"""Structural models: a series as the sum of a trend, a season, a cycle and noise."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import check_choice, check_count
from .._core.linalg import matvec
from .._core.types import AnyArray, namespace
from ..process.blocks import block_diagonal, place, take
from ..process.polynomials import multiply
from ..process.statespace import StateSpace
from .base import Model, Names, layout_of
from .layout import Blocks, Layout
from .padding import Padding

# The shocks of each trend, after the irregular.
_TRENDS = {
    "level": ("level",),
    "linear": ("level", "slope"),
    "smooth": ("slope",),
    "damped": ("level", "slope"),
}
# A standardised deviation moves as this times sinh u: in proportion where it is large,
# and smoothly through zero, so that a variance of zero is an ordinary peak.
_LINEAR_BELOW = 0.1
# A cycle or a damped slope stops short of lasting for ever, at an infinite variance.
_MOST_DAMPING = 1 - 1e-6
# The periods, in rows, from which a cycle starts. Each tends to find its own peak.
_CYCLES = 20, 8, 50, 4
# A damped slope's first persistences, and a drifting coefficient's first variance.
_PERSISTENCES, _DRIFT = (0.9, 0.5, 0.98), 0.002
# A variance is zero below this share of them all. A search leaves one that belongs at
# zero far lower. A slope's shocks are summed twice, so smaller ones still count.
_ZERO, _ZERO_SLOPE = 1e-7, 1e-9
# The longest periods, and the regressors, of the models whose programs are shared.
_PERIODS, _REGRESSORS = (12, 24), (4, 16)


@dataclasses.dataclass(frozen=True, repr=False)
class Structural(Model):
    """An unobserved-components model of one variable, with regressors x.

        y[t] = level[t] + seasonal[t] + cycle[t] + x[t] β + irregular[t],
        level[t+1] = level[t] + slope[t] + shock,    slope[t+1] = slope[t] + shock.

    The seasonal effects of one period sum to a shock. The cycle turns by `frequency`
    radians and shrinks by `damping` in each row, and starts from its stationary
    distribution. The trend and the season have an exact diffuse start. The other
    coefficients are the shocks' variances: irregular, level, slope, seasonal and cycle.
    From Harvey, "Forecasting, structural time series models and the Kalman filter".

    Args:
        trend: "level" has no slope, "linear" has shocks to both the level and the
            slope, and "smooth" only to the slope. "damped" is "linear" with a slope
            that shrinks by `persistence` in each row, and so is stationary.
        period: The rows in a season, or None for no seasonal part.
        cycle: Whether to add a damped stochastic cycle.
        varying: Whether each regressor's coefficient is a random walk with a diffuse
            start. Its shocks' variance is named x1.var, and `Fit.components` gives it.
        fixed: Values, by name, of coefficients that are not to be estimated.

    Examples:
        >>> import jaxvarma as jv
        >>> y = jv.datasets.macro()["infl"]
        >>> fit = jv.fit(jv.Structural("level"), y)
        >>> fit.names, list(fit.components(y))
        (('irregular', 'level'), ['level'])
    """

    trend: str = "linear"
    period: int | None = None
    cycle: bool = False
    varying: bool = dataclasses.field(default=False, kw_only=True)

    vector = False
    _later_options = ("varying",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("trend", self.trend, _TRENDS)
        check_choice("cycle", self.cycle, (False, True))
        check_choice("varying", self.varying, (False, True))
        period = (
            1
            if self.period is None
            else check_count(self.period, "period", 1, "period")
        )
        vars(self).update(period=period if period > 1 else None, cycle=bool(self.cycle))
        vars(self)["varying"] = bool(self.varying)

    @property
    def season(self) -> int:
        return self.period or 1

    @property
    def unit_roots(self) -> tuple[int, ...]:
        return (1,) * (self.trend in ("linear", "smooth")) + (self.season,)

    @property
    def varying_inputs(self) -> bool:
        return self.varying

    @property
    def format_version(self) -> int:
        return 3 if self.varying or self.trend == "damped" else 2

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        if row:
            raise ValueError(
                f"Structural takes one variable, of shape (n,); got rows of shape "
                f"{row}. Use fit_batch for several series."
            )
        names = self._variances + ("persistence",) * (self.trend == "damped")
        names += ("frequency", "damping") * self.cycle
        return {name: name for name in names}

    def states(self, row: tuple[int, ...]) -> Mapping[str, int]:
        trend = 1 + (self.trend != "level")
        positions = {
            "level": 0,
            "slope": 1,
            "seasonal": trend,
            "cycle": trend + self.season - 1,
        }
        present = True, trend > 1, self.period, self.cycle
        return {k: v for (k, v), x in zip(positions.items(), present, strict=True) if x}

    def process(self, coef: Blocks) -> StateSpace:
        states, dtype = self.states(()), coef["irregular"].dtype
        xp = namespace(coef["irregular"])
        trend = np.tri(1 + ("slope" in states), dtype=dtype).T
        seasonal = np.eye(self.season - 1, k=-1, dtype=dtype)
        seasonal[:1] = -1
        parts: list[Any] = [trend, seasonal]
        diffuse = list(range(len(trend) + len(seasonal)))
        shocks = [(states[name], coef[name]) for name in self._variances[1:]]
        if self.trend == "damped":
            parts[0] = xp.where(np.diag([False, True]), coef["persistence"], trend)
            diffuse.remove(states["slope"])
        if self.cycle:
            cos, sin = self._rotation(coef)
            parts.append(xp.array([[cos, sin], [-sin, cos]]))
            shocks.append((states["cycle"] + 1, coef["cycle"]))
        for variance in coef.get("exog", ()):
            diffuse.append(sum(map(len, parts)))
            shocks.append((diffuse[-1], variance))
            parts.append(np.ones((1, 1), dtype))
        identity = np.eye(sum(map(len, parts)))
        return StateSpace(
            Z=sum(identity[None, i] for name, i in states.items() if name != "slope"),
            S=coef["irregular"],
            T=block_diagonal(*parts),
            R=identity[:, [i for i, _ in shocks]],
            Q=xp.diag(xp.stack([variance for _, variance in shocks])),
            diffuse=diffuse,
        )

    def autocovariances(self, coef: Blocks) -> tuple[Array, Array] | None:
        """Each part's shocks, times every factor of the ARIMA form but the part's own.

        Args:
            coef: The coefficients.
        """
        if self.varying:
            return None
        one = jnp.ones_like(coef["irregular"])
        # The lag polynomials that make each part white noise, or for a cycle an MA(1).
        factors: dict[str, list] = {"level": [1, -1], "seasonal": self._sum(coef)}
        if self.trend != "level":
            factors["slope"] = [1, -coef.get("persistence", 1)]
        if self.cycle:
            cos, sin = self._rotation(coef)
            factors["cycle"] = [1, -2 * cos, cos**2 + sin**2]
        lags = sum(len(x) - 1 for x in factors.values())

        def of_part(name: str, *taps: list) -> Array:
            own = (name, "level") if name == "slope" else (name,)
            rest = [x for key, x in factors.items() if key not in own]
            return coef[name] * _autocovariances([*taps, *rest], lags, one.dtype)

        total = sum((of_part(x) for x in self._variances if x != "cycle"), 0 * one)
        ar = jnp.zeros(0, one.dtype)
        if self.cycle:
            cos, sin = self._rotation(coef)
            total += of_part("cycle", [1, -cos]) + sin**2 * of_part("cycle")
            ar = -jnp.stack(factors["cycle"][1:])
        if self.trend == "damped":
            slope = self._stationary_slope(coef).reshape(1, 1, 1)
            ar = multiply(ar[:, None, None], slope).ravel()
        return ar, total

    def units(self, scale: Float[Array, " k"]) -> Blocks:
        return dict.fromkeys(self._variances + ("exog",) * self.varying, scale[0] ** 2)

    def starts(self, y: Float[Array, "n k"]) -> list[Mapping[str, ArrayLike]]:
        return [*self._starts]

    @property
    def _starts(self) -> list[dict[str, float]]:
        # The differences have a variance of 1, which each part in turn mostly explains.
        small = dict.fromkeys(self._variances, 0.02)
        small |= {"exog": _DRIFT} if self.varying else {}
        starts = [small | {name: 0.3} for name in ("irregular", *_TRENDS[self.trend])]
        if self.cycle:
            cycle = small | {"cycle": 0.2, "damping": 0.9}
            starts = [cycle | {"frequency": 2 * math.pi / rows} for rows in _CYCLES]
        if self.trend == "damped":
            pairs = zip(starts, itertools.cycle(_PERSISTENCES), strict=False)
            starts = [start | {"persistence": x} for start, x in pairs]
        return starts

    def constrain(self, u: Blocks) -> Blocks:
        variances = self._variances + ("exog",) * self.varying
        coef = {x: (_LINEAR_BELOW * jnp.sinh(u[x])) ** 2 for x in variances}
        coef |= {x: _MOST_DAMPING * jnp.sin(u[x]) ** 2 for x in self._shares}
        if self.cycle:
            coef["frequency"] = math.pi * jnp.sin(u["frequency"] / 2) ** 2
        return coef

    def unconstrain(self, coef: Blocks) -> Blocks:
        variances = self._variances + ("exog",) * self.varying
        u = {x: jnp.arcsinh(coef[x] ** 0.5 / _LINEAR_BELOW) for x in variances}
        for name in self._shares:
            u[name] = jnp.arcsin(jnp.minimum(coef[name] / _MOST_DAMPING, 1) ** 0.5)
        if self.cycle:
            u["frequency"] = 2 * jnp.arcsin((coef["frequency"] / math.pi) ** 0.5)
        return u

    def barrier(self, coef: Blocks, inside: Blocks) -> None:
        return None

    def on_boundary(self, coef: Blocks) -> Blocks:
        total = sum(coef[name] for name in self._variances)
        # Fewer digits locate a zero less closely.
        eps = float(jnp.finfo(coef["irregular"].dtype).eps)
        total *= max(1, 100 * eps / _ZERO)
        edges = {
            name: coef[name] <= total * (_ZERO_SLOPE if name == "slope" else _ZERO)
            for name in self._variances
        }
        if self.cycle:
            # The edge of either range leaves the cycle's other coefficients
            # unidentified.
            margins = jnp.sin(coef["frequency"]), coef["damping"], 1 - coef["damping"]
            edge = edges["cycle"] | (jnp.min(jnp.stack(margins)) < _ZERO**0.5)
            edges |= dict.fromkeys(("cycle", "frequency", "damping"), edge)
        if self.trend == "damped":
            # With no shocks or no persistence, the slope is part of the level.
            margin = jnp.minimum(coef["persistence"], 1 - coef["persistence"])
            edges["persistence"] = edges["slope"] | (margin < _ZERO**0.5)
            edges["slope"] |= coef["persistence"] < _ZERO**0.5
        return edges | {"exog": coef["exog"] == 0} if self.varying else edges

    def padding(
        self, layout: Layout, starts: int | None, complete: bool
    ) -> Padding | None:
        period = next((x for x in _PERIODS if self.season <= x), None)
        room = next((x for x in _REGRESSORS if layout.regressors <= x), None)
        if not (complete and period and room) or starts or self.varying or layout.prior:
            return None
        large = layout_of(_AnyStructural("damped", period, True), (), room)
        own = self._starts
        table = [[start.get(name, 0.0) for name in large.names] for start in own]
        table = np.resize(table, (len(_CYCLES), len(large.names)))
        padding = Padding.of(layout, large, table, len(own), stop_early=False)
        plain = len(self.unit_roots) - 1
        shape = {"period": self.season, "integrated": plain}
        for name, value in (shape | ({"persistence": 1} if plain else {})).items():
            padding.restriction.fixed_values[large.parts[name]] = value
        lags = np.array([plain, self.season], np.int32)
        states = [*range(1 + (self.trend != "level")), *range(2, self.season + 1)]
        states += [period + 1, period + 2] * self.cycle
        restriction = padding.restriction._replace(differences=lags)
        return padding._replace(restriction=restriction, states=tuple(states))

    def __repr__(self) -> str:
        options = {
            "period": self.period,
            "cycle": self.cycle,
            "varying": self.varying,
            "fixed": dict(self.fixed),
        }
        rest = "".join(f", {name}={x}" for name, x in options.items() if x)
        return f"Structural({self.trend!r}{rest})"

    @property
    def _variances(self) -> tuple[str, ...]:
        seasonal = ("seasonal",) * bool(self.period)
        return ("irregular", *_TRENDS[self.trend], *seasonal, *("cycle",) * self.cycle)

    @property
    def _shares(self) -> tuple[str, ...]:
        """The coefficients that lie between 0 and 1."""
        return ("persistence",) * (self.trend == "damped") + ("damping",) * self.cycle

    def _sum(self, coef: Blocks) -> list:
        """The lag polynomial that adds up a season."""
        return [1] * self.season

    def _stationary_slope(self, coef: Blocks) -> Array:
        """The slope's root, if it is part of the AR polynomial."""
        return coef["persistence"]

    def _rotation(self, coef: Blocks) -> tuple[Array, Array]:
        frequency, damping = coef["frequency"], coef["damping"]
        xp = namespace(frequency)
        return damping * xp.cos(frequency), damping * xp.sin(frequency)


@dataclasses.dataclass(frozen=True, repr=False)
class _AnyStructural(Structural):
    """A damped model with a cycle, into which others are padded.

    Two more coefficients are fixed: the period, up to this model's, and whether the
    slope is integrated. The states that a smaller model lacks are always zero.
    """

    @property
    def unit_roots(self) -> tuple[int, ...]:
        return (1,)

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        return {**super().blocks(row), "period": "period", "integrated": "integrated"}

    def process(self, coef: Blocks) -> StateSpace:
        model, dtype = super().process(coef), coef["period"].dtype
        integrated, seasons = coef["integrated"] > 0, jnp.stack(self._sum(coef)[1:])
        flat = jnp.hstack([jnp.ones(1, dtype), integrated.astype(dtype), seasons])
        used = jnp.hstack([jnp.ones(2, dtype), seasons, jnp.ones(2, dtype)])
        slope = coef["slope"] / (1 - self._stationary_slope(coef) ** 2)
        cycle = coef["cycle"] / (1 - coef["damping"] ** 2)
        variances = [0 * slope, jnp.where(integrated, 0, slope), 0 * seasons]
        return dataclasses.replace(
            model,
            T=used[:, None] * model.T * used[None],
            a0=0 * used,
            P0=jnp.diag(jnp.hstack([*variances, cycle, cycle])),
            A0=jnp.eye(len(used), len(flat), dtype=dtype) * flat[None],
            diffuse=False,
        )

    def autocovariances(self, coef: Blocks) -> tuple[Array, Array] | None:
        # Claimed again, since overriding `process` would lose it.
        return super().autocovariances(coef)

    def _sum(self, coef: Blocks) -> list:
        period = coef["period"]
        return [(j < period).astype(period.dtype) for j in range(self.season)]

    def _stationary_slope(self, coef: Blocks) -> Array:
        return jnp.where(coef["integrated"] > 0, 0, coef["persistence"])


def _autocovariances(polynomials: list[list], lags: int, dtype: np.dtype) -> AnyArray:
    """Those of unit noise through the polynomials, in NumPy while they are constant."""
    first, *rest = sorted([*polynomials, [1]], key=len, reverse=True)
    product: Any = place(namespace(*first).asarray(first, dtype), lags + 1)
    for taps in rest:
        product = sum(x * place(product, lags + 1, 0, j) for j, x in enumerate(taps))
    if namespace(product) is np:
        return np.correlate(product, product, "full")[lags:]
    steps = np.arange(lags + 1)
    return matvec(take(product, steps[:, None] + steps), product)
