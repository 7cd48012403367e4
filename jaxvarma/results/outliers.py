"""Isolated wild values, which are treated as gaps.

A value is compared with its mean given all the others, by the smoother. It distorts the
fit that it is compared by, so the most suspect value of a series is set aside, the
model is fitted again, and only then is it judged. A step in the level makes a value
suspect too, but leaves its neighbour so when that value is gone.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.status import Status
from ..filters.series import span
from ..fitting.padding import stack_padded
from ..fitting.solution import NO_CELL, UNSCREENED, Solution
from . import postestimation
from .mapping import map_fit

Series = list[np.ndarray]

# A value is suspect, and then wild, at so many standard deviations of the others.
_SUSPECT, _WILD = 3.5, 5.0
# The last row may be a real turn, which it is costly to ignore, so it must be further.
_WILD_LAST = 8.0
# A neighbour may stay this far out, or by this share of the wild value's distance.
_USUAL, _SHARE = 3.0, 0.4
# One value in this many is left out of that deviation, and at most one in so many is
# wild. A shorter series has none.
_TRIMMED, _RARE = 50, 10
# The most rounds, and the multiple to which a list of cells is padded.
_ROUNDS, _PADDING = 32, 8


def find(
    fit: Callable[[Series, Series], Solution], ys: Sequence, exog: Sequence
) -> list[Int[np.ndarray, " cells"]]:
    """The wild cells of each series, counted along its rows.

    Args:
        fit: Fits a batch, given lists of series and of their regressors.
        ys, exog: The data.
    """
    y, X = np.array(stack_padded(ys), float), np.asarray(stack_padded(exog, 0))
    cells, given = y.reshape(len(y), -1), np.isfinite(y.reshape(len(y), -1))
    passed, k = np.zeros_like(given), int(np.prod(y.shape[2:]))
    last = span(given.reshape(len(y), -1, k)) - 1

    def refit(some: np.ndarray, y: np.ndarray) -> Solution:
        ends = [len(ys[i]) for i in some]
        data = ([x[:n] for x, n in zip(z, ends, strict=True)] for z in (y, X[some]))
        return jax.device_get(fit(*data))

    def residuals(fits: Solution, some: np.ndarray, y: np.ndarray) -> np.ndarray:
        z = map_fit(postestimation.deletions, fits, y, X[some], care="never")
        return np.abs(np.nan_to_num(np.asarray(z))).reshape(len(some), -1)

    (some,) = np.nonzero(given.sum(1) >= _RARE)
    z = residuals(refit(some, y[some]), some, y[some]) if len(some) else cells[:0]
    for _ in range(_ROUNDS):
        worst = np.where(passed[some], 0, z).argmax(1)
        rows = np.arange(len(some))
        taken = np.sum(given[some] & (np.isnan(cells[some]) | passed[some]), 1)
        going = z[rows, worst] > _SUSPECT * _deviation(z, spare=1)
        going &= ~passed[some, worst] & (_RARE * (taken + 1) <= given[some].sum(1))
        some, z, worst, rows = some[going], z[going], worst[going], rows[: going.sum()]
        if not len(some):
            break
        trial = y[some]
        trial.reshape(len(some), -1)[rows, worst] = np.nan
        fits = refit(some, trial)
        without = residuals(fits, some, trial)
        own = residuals(fits, some, y[some])[rows, worst]
        beside = np.pad(without, ((0, 0), (k, k)))
        beside = np.maximum(beside[rows, worst], beside[rows, worst + 2 * k])
        # What is left of an exact fit is only rounding, against the model's variance.
        exact = fits.status == Status.DEGENERATE
        deviation = np.where(exact, 1, _deviation(without, spare=0))
        limit = np.where(worst // k == last[some], _WILD_LAST, _WILD)
        wild = own > deviation * limit * (1 + _WILD**2 / (4 * given[some].sum(1)))
        wild &= beside < np.maximum(_USUAL * deviation, _SHARE * own)
        cells[some[wild], worst[wild]], passed[some, worst] = np.nan, True
        # Unless it was wild, the search goes on only past a step.
        going = ~exact & (own > deviation * _WILD)
        some, z = some[going], np.where(wild[:, None], without, z)[going]
    return [np.flatnonzero(x) for x in given & np.isnan(cells)]


def blanked(y: np.ndarray, cells: Int[np.ndarray, " cells"]) -> np.ndarray:
    """A copy of the series with gaps in those cells."""
    y = np.array(y, np.result_type(y.dtype, np.float32))
    y.reshape(-1)[cells] = np.nan
    return y


def as_leaf(cells: Sequence[np.ndarray]) -> Int[np.ndarray, "B room"]:
    """The lists of a batch as `Solution.outlier_cells`."""
    room = (max(map(len, cells)) // _PADDING + 1) * _PADDING
    leaf = np.full((len(cells), room), NO_CELL, np.int32)
    for row, own in zip(leaf, cells, strict=True):
        row[: len(own)] = own
    return leaf


@dataclasses.dataclass(frozen=True)
class Screen:
    """The test of new rows, for series that were fitted with `outliers=True`.

    Attributes:
        cells: `Solution.outlier_cells`.
        rows: The rows that each series has had.
    """

    cells: Int[np.ndarray, "*batch room"]
    rows: Int[np.ndarray, "*batch"]

    def wild(self, z: Float[np.ndarray, "*batch k"]) -> Bool[np.ndarray, "*batch k"]:
        """Which of the next row's standardised errors are. No two in turn can be."""
        k = z.shape[-1]
        before = (self.rows[..., None] - 1) * k + np.arange(k)
        repeated = (self.cells[..., None] == before[..., None, :]).any(-2)
        screened = self.cells[..., :1] != UNSCREENED
        return (np.abs(z) > _WILD_LAST) & screened & ~repeated

    def after(self, wild: Bool[np.ndarray, "*batch k"], moved: np.ndarray) -> "Screen":
        """With those cells listed, and one more row for the series that `moved`."""
        cells, k = self.cells, wild.shape[-1]
        if wild.any():
            new = np.where(wild, self.rows[..., None] * k + np.arange(k), NO_CELL)
            both = np.concatenate([cells, new], -1).reshape(-1, cells.shape[-1] + k)
            leaf = as_leaf([x[x >= 0] for x in both]).reshape(*self.rows.shape, -1)
            cells = np.where(cells[..., :1] == UNSCREENED, UNSCREENED, leaf)
        return Screen(cells.astype(np.int32), self.rows + moved)


def _deviation(z: Float[np.ndarray, "B cells"], spare: int) -> Float[np.ndarray, " B"]:
    """The root mean square of the cells that count, without the largest few."""
    counts = np.count_nonzero(z, 1)
    dropped = counts // _TRIMMED + spare
    kept = np.arange(z.shape[1])[::-1] >= dropped[:, None]
    squares = np.sum(np.sort(z, 1) ** 2, 1, where=kept)
    return np.sqrt(squares / np.maximum(counts - dropped, 1))
