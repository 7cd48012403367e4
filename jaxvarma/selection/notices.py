"""Warnings of what a selection left out: a hidden season, or cointegration."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core.status import Status
from ..inference.cointegration import johansen
from ..models.arma.family import ArmaModel
from .averaging import Choice
from .differencing import residuals

# A batch is judged by this many series, and warns if more than this share gives cause.
_SAMPLE, _SHARE = 100, 0.1
# The size of Johansen's test, which is small because nobody asked for it.
_SIZE = 0.01
# A harmonic of a cycle is compared with this many of the nearest other frequencies.
_NEIGHBOURS = 8
# The first harmonic, or the mean of so many, must be this many times as strong as
# those. By chance either happens to about one series in a thousand.
_FIRST, _HARMONICS, _MEAN = 12, 12, 3.5


def give(
    ys: Any,
    exog: Any,
    choices: Sequence[Choice],
    cycle: float | None,
    search: Mapping[str, Any],
) -> None:
    """Warn the caller of `select` or `select_batch`.

    Args:
        ys: The series.
        exog: The regressors of each, which may have spare rows.
        choices: What was selected for them.
        cycle: The rows in a cycle of the dates that the search did not know of.
        search: Its options.
    """
    seasonal, related = [], []
    for y, x, choice in itertools.islice(zip(ys, exog, choices, strict=True), _SAMPLE):
        fit = choice.members[0]
        if fit.status >= Status.DEGENERATE or not (cycle or fit.layout.k > 1):
            continue
        y = np.asarray(y, np.float64).reshape(len(y), -1)
        x = np.asarray(x[: len(y)], np.float64)
        if cycle:
            seasonal.append(any(has_cycle(residuals(one, x), cycle) for one in y.T))
        if y.shape[1] > 1 and search.get("d") is None:
            assert isinstance(fit.model, ArmaModel)
            differenced = fit.model.differences == (1,)
            related.append(differenced and _rank(y, x, fit.model) > 0)
    if cycle and sum(seasonal) > _SHARE * len(seasonal):
        _warn(
            f"{_subject(seasonal)} a pattern that repeats every {cycle:g} rows, which "
            f"no candidate models. Pass period={round(cycle)}, or the regressors "
            f"jv.fourier(index, {cycle:g}, terms); period=1 leaves it out in silence."
        )
    if sum(related) > _SHARE * len(related):
        _warn(
            f"{_subject(related)} variables that are cointegrated, by Johansen's test, "
            "and differencing each one loses their long-run relation. See "
            "jv.diagnostics.johansen and jv.VECM, or pass d=0 to select in levels; d=1 "
            "differences in silence."
        )


def has_cycle(x: Float[np.ndarray, " n"], cycle: float) -> bool:
    """Whether the periodogram of the changes has peaks at the cycle's harmonics."""
    (rows,) = np.nonzero(~np.isnan(x))
    changes = np.diff(np.interp(np.arange(rows[0], rows[-1] + 1), rows, x[rows]))
    # Two years of weeks have 103 changes, which is near enough.
    cycles = int((len(changes) + 2) / cycle)
    if cycles < 2:
        return False
    n = round(cycles * cycle)
    power = np.abs(np.fft.rfft(changes[-n:] - changes[-n:].mean(), n)) ** 2
    (others,) = np.nonzero(np.arange(len(power)) % cycles)
    harmonics = np.arange(cycles, len(power), cycles)[:_HARMONICS]
    if len(others) < _NEIGHBOURS or not power.any():
        return False
    nearest = np.abs(others - harmonics[:, None]).argsort(1)[:, :_NEIGHBOURS]
    peaks, background = power[harmonics], power[others[nearest]].mean(1)
    ratios = peaks / np.maximum(background, np.finfo(float).eps * power.max())
    return bool(
        ratios[0] > _FIRST or (len(ratios) == _HARMONICS and ratios.mean() > _MEAN)
    )


def _rank(y: np.ndarray, exog: np.ndarray, model: Any) -> int:
    case = "constant" if model.mean else "restricted constant"
    lags = max(model.p + model.q, 1)
    return int(
        johansen(y, lags, case, np.diff(exog, axis=0, prepend=np.nan), _SIZE).rank
    )


def _subject(found: list[bool]) -> str:
    if len(found) == 1:
        return "The series has"
    return f"Of {len(found)} series that were checked, {sum(found)} have"


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=4)
