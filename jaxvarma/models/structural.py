"""Structural models: a series as the sum of a trend, a season, a cycle and noise."""

import dataclasses
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import check_choice, check_count
from .._core.types import AnyArray
from ..process.statespace import StateSpace
from .base import Model, Names
from .layout import Blocks

# The shocks of each trend, after the irregular.
_TRENDS = {"level": ("level",), "linear": ("level", "slope"), "smooth": ("slope",)}
# A standardised deviation moves as this times sinh u: in proportion where it is large,
# and smoothly through zero, so that a variance of zero is an ordinary peak.
_LINEAR_BELOW = 0.1
# A cycle stops just short of lasting for ever, where its variance is infinite.
_MOST_DAMPING = 1 - 1e-6
# The periods, in rows, from which a cycle starts. Each tends to find its own peak.
_CYCLES = 20, 8, 50, 4
# A variance is zero below this share of them all. A search leaves one that belongs at
# zero far lower. A slope's shocks are summed twice, so smaller ones still count.
_ZERO, _ZERO_SLOPE = 1e-7, 1e-9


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
            slope, and "smooth" only to the slope.
        period: The rows in a season, or None for no seasonal part.
        cycle: Whether to add a damped stochastic cycle.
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

    vector = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("trend", self.trend, _TRENDS)
        check_choice("cycle", self.cycle, (False, True))
        period = 1 if self.period is None else check_count(self.period, "period", 1)
        vars(self).update(period=period if period > 1 else None, cycle=bool(self.cycle))

    @property
    def season(self) -> int:
        return self.period or 1

    @property
    def unit_roots(self) -> tuple[int, ...]:
        return (1,) * (self.trend != "level") + (self.season,)

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        if row:
            raise ValueError(
                f"Structural takes one variable, of shape (n,); got rows of shape "
                f"{row}. Use fit_batch for several series."
            )
        names = self._variances + ("frequency", "damping") * self.cycle
        return {name: name for name in names}

    def states(self, row: tuple[int, ...]) -> Mapping[str, int]:
        trend = len(self.unit_roots)
        positions = {
            "level": 0,
            "slope": 1,
            "seasonal": trend,
            "cycle": sum(self.unit_roots),
        }
        present = True, trend > 1, self.period, self.cycle
        return {k: v for (k, v), x in zip(positions.items(), present, strict=True) if x}

    def process(self, coef: Blocks) -> StateSpace:
        states, dtype = self.states(()), coef["irregular"].dtype
        trend, diffuse = len(self.unit_roots), sum(self.unit_roots)
        seasonal = np.eye(self.season - 1, k=-1)
        seasonal[:1] = -1
        parts: list[AnyArray] = [np.tri(trend, dtype=dtype).T, seasonal.astype(dtype)]
        shocks = [(states[name], coef[name]) for name in self._variances[1:]]
        if self.cycle:
            cos, sin = (
                coef["damping"] * f(coef["frequency"]) for f in (jnp.cos, jnp.sin)
            )
            parts.append(jnp.array([[cos, sin], [-sin, cos]]))
            shocks.append((diffuse + 1, coef["cycle"]))
        identity = np.eye(diffuse + 2 * self.cycle)
        return StateSpace(
            Z=sum(identity[None, i] for name, i in states.items() if name != "slope"),
            S=coef["irregular"],
            T=block_diag(*(part for part in parts if len(part))),
            R=identity[:, [i for i, _ in shocks]],
            Q=jnp.diag(jnp.stack([variance for _, variance in shocks])),
            diffuse=range(diffuse),
        )

    def units(self, scale: Float[Array, " k"]) -> Blocks:
        return dict.fromkeys(self._variances, scale[0] ** 2)

    def starts(self, y: Float[Array, "n k"]) -> list[Mapping[str, ArrayLike]]:
        # The differences have a variance of 1, which each part in turn mostly explains.
        small = dict.fromkeys(self._variances, 0.02)
        starts = [small | {name: 0.3} for name in ("irregular", *_TRENDS[self.trend])]
        if not self.cycle:
            return [*starts]
        cycle = small | {"cycle": 0.2, "damping": 0.9}
        return [cycle | {"frequency": 2 * math.pi / rows} for rows in _CYCLES]

    def constrain(self, u: Blocks) -> Blocks:
        coef = {x: (_LINEAR_BELOW * jnp.sinh(u[x])) ** 2 for x in self._variances}
        if self.cycle:
            coef["frequency"] = math.pi * jnp.sin(u["frequency"] / 2) ** 2
            coef["damping"] = _MOST_DAMPING * jnp.sin(u["damping"]) ** 2
        return coef

    def unconstrain(self, coef: Blocks) -> Blocks:
        u = {x: jnp.arcsinh(coef[x] ** 0.5 / _LINEAR_BELOW) for x in self._variances}
        if self.cycle:
            u["frequency"] = 2 * jnp.arcsin((coef["frequency"] / math.pi) ** 0.5)
            u["damping"] = jnp.arcsin(
                jnp.minimum(coef["damping"] / _MOST_DAMPING, 1) ** 0.5
            )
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
        return edges

    def __repr__(self) -> str:
        options = {
            "period": self.period,
            "cycle": self.cycle,
            "fixed": dict(self.fixed),
        }
        rest = "".join(f", {name}={x}" for name, x in options.items() if x)
        return f"Structural({self.trend!r}{rest})"

    @property
    def _variances(self) -> tuple[str, ...]:
        seasonal = ("seasonal",) * bool(self.period)
        return ("irregular", *_TRENDS[self.trend], *seasonal, *("cycle",) * self.cycle)
