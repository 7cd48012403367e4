"""The Box-Cox transformation z = (y^λ - 1) / λ, which is log y at λ = 0.

A model is fitted to z. The density of y is that of z times the Jacobian Π y^(λ - 1),
over the values that the likelihood counts. Everything here takes NumPy or JAX arrays:
data of shape (*batch, n, *row), and powers of shape (*batch, *row).

Where y^λ is tiny, subtracting 1 rounds the series away, and its square can leave the
range of the dtype. Such a series gets z = ((y / scale)^λ - offset) / λ with an offset
of 0, and perhaps a scale. That z is an affine function of the usual one, so a model
with a free level and free units says the same about y.
"""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._core.checks import is_traced
from .._core.precision import as_array
from .._core.status import Status
from .._core.types import AnyArray, Power, Ragged, namespace
from ..models.base import Model, layout_of
from ..models.priors import Prior
from .guerrero import guerrero, mean_and_deviation
from .solution import Solution

AnyFit = TypeVar("AnyFit", bound=Solution)

# Gauss-Hermite nodes for moments. They hold 8 digits for logs with a deviation of 2.
_NODES = 24
# The offset is dropped if the series moves from row to row by less than eps to this
# power beside it, and if y^λ is so small that dropping it gains four bits.
_ROUNDED, _SMALL = 0.6, 1 / 16
# A scale is used if the fourth power of those moves underflows or that of y^λ
# overflows, which leaves a variance no standard error. Ordinary data do the latter in
# float32, so there it waits for this y^λ, where sums of squares are about to overflow.
_LARGE = 3e16
# The names of a transformation's arrays in a fit or a forecast.
FIELDS = "boxcox", "boxcox_offset", "boxcox_scale"


class HasBoxCox(Protocol):
    """A fit or a forecast."""

    @property
    def boxcox(self) -> AnyArray | None: ...
    @property
    def boxcox_offset(self) -> AnyArray | None: ...
    @property
    def boxcox_scale(self) -> AnyArray | None: ...


class BoxCox(NamedTuple):
    """z = ((y / scale)^power - offset) / power, for each series and variable.

    Attributes:
        power: λ.
        offset: 1, or 0 where that would round the series away; never at λ = 0.
        scale: 1, or a power of ten near the data where z would leave the dtype's range.
    """

    power: AnyArray
    offset: AnyArray
    scale: AnyArray

    @classmethod
    def usual(cls, power: AnyArray) -> "BoxCox":
        """(y^λ - 1) / λ."""
        ones = namespace(power).ones_like(power)[()]
        return cls(power, ones, ones)

    @classmethod
    def of(cls, result: HasBoxCox) -> "BoxCox | None":
        """The transformation of a fit or a forecast, if it has one."""
        if result.boxcox is None:
            return None
        if result.boxcox_offset is None or result.boxcox_scale is None:
            return cls.usual(result.boxcox)
        return cls(result.boxcox, result.boxcox_offset, result.boxcox_scale)

    @property
    def is_usual(self) -> bool:
        """Whether every offset and scale, which must be concrete, is 1."""
        return bool((np.asarray([self.offset, self.scale]) == 1).all())

    @property
    def fields(self) -> dict[str, AnyArray]:
        """The arrays, by their names in a fit or a forecast."""
        return dict(zip(FIELDS, self, strict=True))

    def beside(self, x: AnyArray, axes: int) -> "BoxCox":
        """With axes of length 1 after the batch's, to broadcast against x."""
        new = tuple(range(axes, axes + x.ndim - self.power.ndim))
        return BoxCox(*(namespace(x, part).expand_dims(part, new) for part in self))


class Transformed(NamedTuple):
    """Data with the transformation chosen for each series.

    Attributes:
        data: As given: an array, or for a batch perhaps a list of unequal lengths.
        form: The transformation.
        axes: The number of batch axes.
    """

    data: Ragged
    form: BoxCox
    axes: int

    @classmethod
    def of(cls, data: Ragged, boxcox: Power, period: int, axes: int) -> "Transformed":
        """Read the argument `boxcox`: a power, one for each variable, or "auto"."""
        if isinstance(data, list):
            forms = [cls.of(y, boxcox, period, 0).form for y in data]
            return cls(data, stack(forms), axes)
        data = as_array(data)
        if isinstance(boxcox, str) and boxcox == "auto":
            return cls(data, _form_for(data, guerrero(data, period, axes), axes), axes)
        row, xp = data.shape[axes + 1 :], namespace(data, boxcox)
        numeric = not isinstance(boxcox, str | bool)
        power = as_array(boxcox, "boxcox") if numeric else np.array(np.nan)
        if power.shape not in ((), row) or not (
            is_traced(power) or np.isfinite(np.asarray(power)).all()
        ):
            raise ValueError(
                "boxcox must be a power, such as 0 for logs, one power for each "
                f"variable, or 'auto'; got {boxcox!r}."
            )
        power = xp.asarray(power, data.dtype if isinstance(data, jax.Array) else None)
        power = xp.broadcast_to(power, data.shape[:axes] + row)
        return cls(data, _form_for(data, power, axes), axes)

    def suited_to(self, model: Model | None, prior: Prior | None) -> "Transformed":
        """With an offset or scale of 1 if another would make it a different model.

        None stands for the candidates of a selection. A concrete call warns if it is
        left with a transformation that loses the data's digits.
        """
        form, concrete = self.form, not is_traced(self.form)
        if concrete and form.is_usual:
            return self
        row, usual = form.power.shape[self.axes :], BoxCox.usual(form.power)
        level, units = (True, True) if model is None else _freedoms(model, row)
        if not level:
            form = usual
        elif not units or (prior is not None and prior.holds_function):
            form = form._replace(scale=usual.scale)
        if concrete and not level:
            warnings.warn(
                f"boxcox loses digits at the scale of these data, and {model} is not "
                "known to fit any level. Divide the data by a typical value.",
                stacklevel=4,
            )
        return self._replace(form=form)

    @property
    def values(self) -> Ragged:
        """z, infinite where y is not positive. A lone series raises ValueError then."""
        if isinstance(self.data, list):
            pairs = zip(self.data, map(BoxCox, *self.form), strict=True)
            return [_transform(*pair, 0) for pair in pairs]
        return transform(self.data, self.form, self.axes)

    def each(self) -> list["Transformed"]:
        """The series of a batch."""
        forms = map(BoxCox, *self.form)
        return [Transformed(*x, 0) for x in zip(self.data, forms, strict=True)]

    def attach(self, fit: AnyFit, before: AnyArray | int = 0) -> AnyFit:
        """A fit to `values`, with the Jacobian that makes it a fit to the data.

        The first `before` values in its `nobs` came from earlier data, and have theirs.
        """
        xp, counted = namespace(fit.loglik, *self.form), fit.nobs - before
        if isinstance(self.data, list):
            parts = [x._jacobian(counted[i]) for i, x in enumerate(self.each())]
            jacobian, outside = (xp.stack(x) for x in zip(*parts, strict=True))
        else:
            jacobian, outside = self._jacobian(counted)
        form = BoxCox(*(xp.asarray(x, fit.loglik.dtype)[()] for x in self.form))
        return dataclasses.replace(
            fit,
            loglik=fit.loglik + xp.asarray(jacobian, fit.loglik.dtype),
            status=xp.where(outside, np.int32(Status.NOT_POSITIVE), fit.status)[()],
            **form.fields,
        )

    def _jacobian(self, counted: AnyArray | np.integer) -> tuple[AnyArray, AnyArray]:
        """The log-Jacobian of the last `counted` values, and whether any value is ≤ 0.

        The values before those were used up by differencing or a diffuse start.
        """
        xp, batch = namespace(self.data, *self.form, counted), np.shape(counted)
        y = xp.asarray(self.data)
        y = y.reshape(
            *batch, y.shape[self.axes], np.prod(y.shape[self.axes + 1 :], dtype=int)
        )
        power, _, scale = (x.reshape(*batch, y.shape[-1]) for x in self.form)
        allowed = (y > 0) | (power[..., None, :] == 1)
        seen, k = allowed & ~xp.isnan(y), y.shape[-1]
        used_up = (seen.sum((-2, -1), dtype=np.int32) - counted) // k
        counts = seen & (xp.cumsum(seen, -2, dtype=np.int32) > used_up[..., None, None])
        counts &= xp.isfinite(y)
        logs = xp.log(xp.where(counts & (y > 0), y / scale[..., None, :], 1)).sum(-2)
        units = counts.sum(-2).astype(logs.dtype) * xp.log(scale)
        return ((power - 1) * logs - units).sum(-1), ((y <= 0) & ~allowed).any((-2, -1))


def stack(forms: Sequence[BoxCox]) -> BoxCox:
    """The transformations of several series, as that of a batch."""
    return BoxCox(*(namespace(*x).stack(x) for x in zip(*forms, strict=True)))


def _form_for(y: AnyArray, power: AnyArray, axes: int) -> BoxCox:
    """The usual transformation, or where that loses the series' digits another."""
    like, traced = namespace(power), is_traced(y, power)
    xp = cast(ModuleType, jnp if traced else np)
    info = np.finfo(power.dtype)
    y, exponent = (xp.asarray(x, power.dtype) for x in (y, power))
    y, exponent = jax.lax.stop_gradient((y, exponent)) if traced else (y, exponent)
    y = xp.moveaxis(y, axes, -1)
    seen = (y > 0) & xp.isfinite(y)
    logs = xp.log(xp.where(seen, y, 1))
    centre, deviation = mean_and_deviation(logs, seen)
    pairs = seen[..., 1:] & seen[..., :-1]
    step = mean_and_deviation(abs(logs[..., 1:] - logs[..., :-1]), pairs)[0]
    step = abs(exponent) * xp.where(step > 0, step, deviation)
    # The logarithms of a typical y^λ, and of its change from one row to the next.
    size = exponent * centre
    move = size + xp.log(xp.where(step > 0, step, 1))
    small = size < math.log(_SMALL)
    limit = max(math.log(info.max) / 4, math.log(_LARGE))
    large = (exponent[..., None] * logs > limit).any(-1)
    scaled = large | (small & (4 * move < math.log(info.tiny)))
    dropped = scaled | (small & (move < _ROUNDED * math.log(info.eps)))
    decade = xp.where(scaled, xp.trunc(centre / math.log(10)), 0)
    parts = ~dropped, 10**decade
    return BoxCox(power, *(like.asarray(x, power.dtype) for x in parts))


def _freedoms(model: Model, row: tuple[int, ...]) -> tuple[bool, bool]:
    """Whether a model's estimates follow a shift of the data, and a change of units."""
    layout = layout_of(model, row, 0)
    mean = layout.blocks.get("mean") and layout.is_free("mean")
    level = layout.recentres if model.defines("shifted") else mean
    level = bool(level or layout.unit_roots)
    fixed = {name for name, value in layout.fixed.items() if value}
    if not (layout.rescales and fixed):
        return level, layout.rescales
    with jax.core.eval_context():
        units = np.asarray(layout.units(jnp.arange(2.0, layout.k + 2)))
    return level, fixed <= set(np.array(layout.names)[np.isclose(units, 1)])


def transform(y: AnyArray, form: BoxCox, axes: int, check: bool = True) -> AnyArray:
    """z, after a check that a lone, concrete series is positive unless λ = 1."""
    lone = check and not (axes or is_traced(y, form))
    if lone and np.any(outside := (np.asarray(y) <= 0) & (np.asarray(form.power) != 1)):
        row = np.argwhere(outside)[0]
        raise ValueError(
            f"boxcox needs positive values, and row {row[0]} (counted from 0) "
            f"holds {y[*row]:g}. Add a constant, or mark it NaN."
        )
    return _transform(y, form, axes)


def _transform(y: AnyArray, form: BoxCox, axes: int) -> AnyArray:
    """z. NaN stays, and a value that is not positive is infinite unless λ = 1."""
    xp, (power, offset, scale) = namespace(y, *form), form.beside(y, axes)
    valid = (y > 0) & xp.isfinite(y)
    x = xp.where(valid, y, scale) / scale
    logs = xp.log(x)
    with np.errstate(over="ignore"):
        z = xp.where(offset == 0, x**power, xp.expm1(power * logs))
        z = z / xp.where(power == 0, 1, power)
    # The second term is zero, and gives the logarithm its derivative in the power.
    z = xp.where(power == 0, logs + power * logs**2 / 2, z)
    rest = xp.where((power == 1) | xp.isnan(y), y / scale - offset, xp.inf)
    return xp.where(valid, z, rest)


def invert(z: AnyArray, form: BoxCox, axes: int) -> AnyArray:
    """y, for z with any number of axes in place of time.

    Beyond the range of the transformation it is 0, or infinite for a negative power. A
    power of 1 has no such limit.
    """
    xp, (power, offset, scale) = namespace(z, *form), form.beside(z, axes)
    with np.errstate(over="ignore", invalid="ignore"):
        x = power * z
        beyond, bare = x <= -offset, offset == 0
        # Each of the two terms is zero where the other applies.
        logs = xp.log1p(xp.where(beyond | bare, 0, x))
        logs = logs + xp.log(xp.where(bare & ~beyond, x, 1))
        logs = xp.where(power == 0, z, logs / xp.where(power == 0, 1, power))
        y = scale * xp.exp(logs)
    edge = xp.where(power > 0, xp.zeros_like(y), xp.inf)
    return xp.where(beyond, xp.where(power == 1, scale * (z + offset), edge), y)


def moments(
    mean: AnyArray, stderr: AnyArray, form: BoxCox, axes: int
) -> tuple[AnyArray, AnyArray]:
    """The mean and standard deviation of y, for a normal z.

    Under a negative power they do not exist, and are taken from a Taylor expansion.
    """
    xp, (power, _, scale) = namespace(mean, *form), form.beside(mean, axes)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    median = invert(mean, form, axes)
    positive = form._replace(power=xp.maximum(form.power, 0))
    centre, spread = xp.where(power < 0, 0, mean), xp.where(power < 0, 0, stderr)
    first = second = 0
    with np.errstate(all="ignore"):
        for node, weight in zip(
            nodes.tolist(), (weights / weights.sum()).tolist(), strict=True
        ):
            change = invert(centre + node * spread, positive, axes) - median
            first, second = first + weight * change, second + weight * change**2
        relative = stderr / (median / scale) ** power
        shift = xp.where(power < 0, median * relative**2 * (1 - power) / 2, first)
        spread = xp.sqrt(xp.maximum(second - first**2, 0))
        spread = xp.where(power < 0, median * relative, spread)
    return median + shift, xp.where(xp.isinf(stderr), stderr, spread)
