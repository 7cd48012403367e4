"""The Box-Cox transformation z = (y^λ - 1) / λ, which is log y at λ = 0.

A model is fitted to z. The density of y is that of z times the Jacobian Π y^(λ - 1),
over the values that the likelihood counts. Everything here takes NumPy or JAX arrays:
data of shape (*batch, n, *row), and powers of shape (*batch, *row).
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._core.checks import is_traced
from .._core.precision import as_array
from .._core.status import Status
from .._core.types import AnyArray, Power, Ragged, namespace
from .solution import Solution

AnyFit = TypeVar("AnyFit", bound=Solution)

# The range of "auto", which is that of R's forecast package. At -1 and below, the
# inverse has too heavy a tail to forecast with.
_LOWEST, _HIGHEST = -0.9, 2.0
# Each round of the search for a power narrows it 4 times, and these leave 1e-5.
_ROUNDS, _GRID = 9, 9
# Gauss-Hermite nodes for moments. They hold 8 digits for logs with a deviation of 2.
_NODES = 24


class Transformed(NamedTuple):
    """Data with the power chosen for each series.

    Attributes:
        data: As given: an array, or for a batch perhaps a list of unequal lengths.
        power: One for each series and variable.
        axes: The number of batch axes.
    """

    data: Ragged
    power: AnyArray
    axes: int

    @classmethod
    def of(cls, data: Ragged, boxcox: Power, period: int, axes: int) -> "Transformed":
        """Read the argument `boxcox`: a power, one for each variable, or "auto"."""
        if isinstance(data, list):
            powers = [cls.of(y, boxcox, period, 0).power for y in data]
            return cls(data, namespace(*powers).stack(powers), axes)
        data = as_array(data)
        if isinstance(boxcox, str) and boxcox == "auto":
            return cls(data, guerrero(data, period, axes), axes)
        row, xp = data.shape[axes + 1 :], namespace(data, boxcox)
        numeric = not isinstance(boxcox, str | bool)
        power = as_array(boxcox, "boxcox") if numeric else np.array(np.nan)
        if power.shape not in ((), row) or not (
            is_traced(power) or np.isfinite(power).all()
        ):
            raise ValueError(
                "boxcox must be a power, such as 0 for logs, one power for each "
                f"variable, or 'auto'; got {boxcox!r}."
            )
        power = xp.asarray(power, data.dtype if isinstance(data, jax.Array) else None)
        return cls(data, xp.broadcast_to(power, data.shape[:axes] + row), axes)

    @property
    def values(self) -> Ragged:
        """z, infinite where y is not positive. A lone series raises ValueError then."""
        if isinstance(self.data, list):
            return [
                _transform(*pair, 0) for pair in zip(self.data, self.power, strict=True)
            ]
        return transform(self.data, self.power, self.axes)

    def each(self) -> list["Transformed"]:
        """The series of a batch."""
        return [Transformed(*x, 0) for x in zip(self.data, self.power, strict=True)]

    def attach(self, fit: AnyFit, before: AnyArray | int = 0) -> AnyFit:
        """A fit to `values`, with the Jacobian that makes it a fit to the data.

        The first `before` values in its `nobs` came from earlier data, and have theirs.
        """
        xp, counted = namespace(fit.loglik, self.power), fit.nobs - before
        if isinstance(self.data, list):
            parts = [x._jacobian(counted[i]) for i, x in enumerate(self.each())]
            jacobian, outside = (xp.stack(x) for x in zip(*parts, strict=True))
        else:
            jacobian, outside = self._jacobian(counted)
        return dataclasses.replace(
            fit,
            loglik=fit.loglik + xp.asarray(jacobian, fit.loglik.dtype),
            status=xp.where(outside, np.int32(Status.NOT_POSITIVE), fit.status)[()],
            boxcox=xp.asarray(self.power, fit.loglik.dtype)[()],
        )

    def _jacobian(self, counted: AnyArray | np.integer) -> tuple[AnyArray, AnyArray]:
        """The log-Jacobian of the last `counted` values, and whether any value is ≤ 0.

        The values before those were used up by differencing or a diffuse start.
        """
        xp, batch = namespace(self.data, self.power, counted), np.shape(counted)
        y = xp.asarray(self.data)
        y = y.reshape(
            *batch, y.shape[self.axes], np.prod(y.shape[self.axes + 1 :], dtype=int)
        )
        seen, k = y > 0, y.shape[-1]
        used_up = (seen.sum((-2, -1), dtype=np.int32) - counted) // k
        counts = seen & (xp.cumsum(seen, -2, dtype=np.int32) > used_up[..., None, None])
        logs = xp.log(xp.where(counts & xp.isfinite(y), y, 1)).sum(-2)
        return ((self.power.reshape(*batch, k) - 1) * logs).sum(-1), (y <= 0).any(
            (-2, -1)
        )


def transform(y: AnyArray, power: AnyArray, axes: int) -> AnyArray:
    """z, after a check that a lone, concrete series is positive."""
    if not (axes or is_traced(y)) and np.any(y <= 0):
        row = np.argwhere(np.asarray(y) <= 0)[0]
        raise ValueError(
            f"boxcox needs positive values, and row {row[0]} (counted from 0) "
            f"holds {y[*row]:g}. Add a constant, or mark it NaN."
        )
    return _transform(y, power, axes)


def _transform(y: AnyArray, power: AnyArray, axes: int) -> AnyArray:
    """z. NaN stays, and a value that is not positive becomes infinite."""
    xp = namespace(y, power)
    valid, power = (y > 0) & xp.isfinite(y), xp.expand_dims(power, axes)
    logs = xp.log(xp.where(valid, y, 1))
    with np.errstate(over="ignore"):
        z = xp.expm1(power * logs) / xp.where(power == 0, 1, power)
    # The second term is zero, and gives the logarithm its derivative in the power.
    z = xp.where(power == 0, logs + power * logs**2 / 2, z)
    return xp.where(valid, z, xp.where(xp.isnan(y), y, xp.inf))


def invert(z: AnyArray, power: AnyArray, axes: int) -> AnyArray:
    """y, for z with any number of axes in place of time.

    Beyond the range of the transformation it is 0, or infinite for a negative power.
    """
    xp = namespace(z, power)
    power = xp.expand_dims(power, tuple(range(axes, axes + z.ndim - power.ndim)))
    with np.errstate(over="ignore", invalid="ignore"):
        beyond = power * z <= -1
        logs = xp.log1p(xp.where(beyond, 0, power * z)) / xp.where(power == 0, 1, power)
        y = xp.exp(xp.where(power == 0, z, logs))
    return xp.where(beyond, xp.where(power > 0, xp.zeros_like(y), xp.inf), y)


def moments(
    mean: AnyArray, stderr: AnyArray, power: AnyArray, axes: int
) -> tuple[AnyArray, AnyArray]:
    """The mean and standard deviation of y, for a normal z.

    Under a negative power they do not exist, and are taken from a Taylor expansion.
    """
    xp = namespace(mean, power)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    median, positive = invert(mean, power, axes), xp.maximum(power, 0)
    power = xp.expand_dims(power, axes)
    centre, spread = xp.where(power < 0, 0, mean), xp.where(power < 0, 0, stderr)
    first = second = 0
    with np.errstate(all="ignore"):
        for node, weight in zip(
            nodes.tolist(), (weights / weights.sum()).tolist(), strict=True
        ):
            change = invert(centre + node * spread, positive, axes) - median
            first, second = first + weight * change, second + weight * change**2
        relative = stderr / median**power
        shift = xp.where(power < 0, median * relative**2 * (1 - power) / 2, first)
        spread = xp.sqrt(xp.maximum(second - first**2, 0))
        spread = xp.where(power < 0, median * relative, spread)
    return median + shift, xp.where(xp.isinf(stderr), stderr, spread)


def guerrero(y: AnyArray, period: int, axes: int) -> AnyArray:
    """The power that makes the deviation within a season most nearly constant.

    It minimises the coefficient of variation of deviation / mean^(1 - λ) over the
    seasons that end with the data, each of at least two rows (Guerrero, "Time-series
    analysis supported by power transformations"). It is 1 if they are too few.
    """
    xp, period = namespace(y), max(period, 2)
    y = xp.moveaxis(jax.lax.stop_gradient(y) if is_traced(y) else y, axes, -1)
    n = y.shape[-1] // period * period
    if not n:
        return xp.ones(y.shape[:-1], y.dtype)
    seen = (y > 0) & xp.isfinite(y)
    # Counted back from the last value, so that padding changes nothing.
    back = np.arange(n, dtype=np.int32).reshape((1,) * (y.ndim - 1) + (n,))
    rows = (
        y.shape[-1]
        - 1
        - seen[..., ::-1].argmax(-1, keepdims=True).astype(np.int32)
        - back
    )
    whole = (rows >= seen.argmax(-1, keepdims=True).astype(np.int32)).reshape(
        *y.shape[:-1], -1, period
    )
    seen = xp.take_along_axis(seen, xp.maximum(rows, 0), -1).reshape(whole.shape)
    y = xp.take_along_axis(y, xp.maximum(rows, 0), -1).reshape(whole.shape)
    level, deviation = _mean_and_deviation(y, seen)
    usable = whole.all(-1) & (seen.sum(-1) > 1)
    logs = xp.log(xp.where(usable, level, 1))
    logs = logs - _mean_and_deviation(logs, usable)[0][..., None]

    def variation(power: AnyArray) -> AnyArray:
        mean, spread = _mean_and_deviation(
            deviation * xp.exp((power[..., None] - 1) * logs), usable
        )
        return spread / xp.where(mean > 0, mean, 1)

    best = xp.full(y.shape[:-2], (_LOWEST + _HIGHEST) / 2, y.dtype)
    half = (_HIGHEST - _LOWEST) / 2
    offsets = np.linspace(-1, 1, _GRID, dtype=y.dtype).reshape(-1, *[1] * best.ndim)
    logs, deviation, usable = logs[None], deviation[None], usable[None]
    for _ in range(_ROUNDS):
        grid = xp.clip(best[None] + half * offsets, _LOWEST, _HIGHEST)
        best = xp.take_along_axis(grid, variation(grid).argmin(0)[None], 0)[0]
        half *= 2 / (_GRID - 1)
    informative = (usable & (deviation > 0) & (logs != 0)).sum(-1)[0] > 1
    return xp.where(informative, best, 1)


def _mean_and_deviation(x: AnyArray, among: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = namespace(x)
    count = among.sum(-1).astype(x.dtype)
    mean = xp.where(among, x, 0).sum(-1) / xp.maximum(count, 1)
    squares = (xp.where(among, x - mean[..., None], 0) ** 2).sum(-1)
    return mean, xp.sqrt(squares / xp.maximum(count - 1, 1))
