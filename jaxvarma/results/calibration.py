"""Intervals that are scaled by the errors of a backtest."""

from typing import Protocol

import numpy as np
from jaxtyping import Float

from .._core.status import Status
from .._core.types import AnyArray, namespace
from ..fitting.boxcox import BoxCox, transform
from ..inference.hypotheses import normal_quantile
from .forecast import Forecast

# The errors that each step needs.
_FEWEST = 10


class Windows(Protocol):
    """What calibration reads of a `Backtest`."""

    @property
    def forecast(self) -> Forecast: ...
    @property
    def actual(self) -> np.ndarray: ...
    @property
    def status(self) -> np.ndarray: ...
    @property
    def level(self) -> float: ...


def factors(backtest: Windows) -> Float[np.ndarray, " h"]:
    """For each step, the factor on standard errors that gives the backtest's coverage.

    The errors of all series, windows and variables are pooled, in their own standard
    errors. Of n such sizes, a new one is below the j-th smallest with the probability
    j / (n + 1), as in split conformal prediction.
    """
    if not isinstance(getattr(backtest, "forecast", None), Forecast):
        kind = type(backtest).__name__
        raise ValueError(f"calibrate takes the result of jv.backtest; got {kind}.")
    forecast, actual, axes = backtest.forecast, backtest.actual, backtest.status.ndim
    if (form := BoxCox.of(forecast)) is not None and forecast.transformed is not None:
        forecast, actual = forecast.transformed, transform(actual, form, axes)
    with np.errstate(all="ignore"):
        sizes = np.abs(np.asarray((actual - forecast.mean) / forecast.stderr))
    result = []
    for step, own in enumerate(
        sizes[backtest.status < Status.DEGENERATE].swapaxes(0, 1)
    ):
        own = np.sort(own[np.isfinite(own)])
        if len(own) < _FEWEST:
            raise ValueError(
                f"Calibration needs at least {_FEWEST} errors for each step, and step "
                f"{step + 1} has {len(own)}. Backtest more windows, or more series."
            )
        rank = min(int(np.ceil(backtest.level * (len(own) + 1))), len(own))
        result.append(own[rank - 1] / normal_quantile(rank / (len(own) + 1)))
    return np.array(result)


def for_steps(calibration: AnyArray, h: int) -> AnyArray:
    """The factors of h steps, of which the later ones have the backtest's last."""
    return calibration[..., np.minimum(np.arange(h), calibration.shape[-1] - 1)]


def scaled(cov: AnyArray, calibration: AnyArray | None) -> AnyArray:
    """The covariances of a forecast, with any calibration."""
    if calibration is None:
        return cov
    own = for_steps(calibration, cov.shape[calibration.ndim - 1])
    return cov * own.reshape(own.shape + (1,) * (cov.ndim - own.ndim)) ** 2


def stretched(paths: AnyArray, mean: AnyArray, calibration: AnyArray) -> AnyArray:
    """Simulated paths, with their distance from the forecast calibrated."""
    xp, axes = namespace(paths), calibration.ndim - 1
    own = for_steps(calibration, mean.shape[axes])
    own = own.reshape(own.shape + (1,) * (mean.ndim - own.ndim))
    mean, own = (xp.expand_dims(x, axes) for x in (mean, own))
    return mean + (paths - mean) * own
