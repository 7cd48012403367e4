"""What the members of selections need a program for.

Members with the same differences are stacked as batches of the largest model, so that a
few programs serve all the models.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._core.types import AnyArray
from ..fitting.embedding import moved, widened
from ..selection.orders import Family, Orders
from .groups import Group, merged, mixed
from .inputs import GivenSeries

# The entries in the state covariances of the fits that are stacked at a time.
_ENTRIES = 1 << 22


class Stack(NamedTuple):
    """Members as one batch of the largest model, and their pieces of groups."""

    wide: Group
    pieces: list[Group]


Stacks = Iterator[Stack]


def stacks(groups: Sequence[Group], largest: Orders, period: int) -> Stacks:
    """Every member, in stacks of a bounded size."""
    kinds = defaultdict(list)
    for group in groups:
        layout, model = group.fits.layout, group.fits.model
        shape = layout.row, layout.regressors, period, model.d, model.seasonal[1]
        kinds[Family(*shape).layout(largest)].append(group)
    for layout, own in kinds.items():
        step = max(_ENTRIES // layout.size.states**2, 1)
        ends = np.cumsum([0, *(len(x.series) for x in own)])
        for first in range(0, ends[-1], step):
            spans = (np.clip([first - i, first + step - i], 0, None) for i in ends)
            pieces = [x.take(slice(*at)) for x, at in zip(own, spans, strict=False)]
            pieces = [x for x in pieces if len(x.series)]
            wide = [x._replace(fits=widened(x.fits, layout)) for x in pieces]
            yield Stack(jax.tree.map(lambda *x: np.concatenate(x), *wide), pieces)


def applied(stacks: Stacks, data: GivenSeries) -> list[Group]:
    """The groups, with the states and likelihoods of other series."""
    groups = []
    for wide, pieces in stacks:
        fits, first = wide.fits._applied(_own(data, wide)), 0
        for piece in pieces:
            own, first = (
                fits[first : first + len(piece.series)],
                first + len(piece.series),
            )
            own = moved(piece.fits, own)._with(outlier_cells=own.outlier_cells)
            groups.append(piece._replace(fits=own))
    return merged(groups)


def one_step(stacks: Stacks, data: GivenSeries) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of each row given those before it, for each mixture."""
    groups, moments = [], []
    for wide, _ in stacks:
        result = wide.fits._one_step(_own(data, wide))
        groups.append(wide._replace(fits=None))
        moments.append((result.predictions, result.cov))
    return mixed(groups, moments, len(data.y))


def paths(stacks: Stacks, key: AnyArray, exog: np.ndarray, count: int) -> np.ndarray:
    """So many paths for each series, each of a member that is drawn by the weights."""
    choosing, key = jax.random.split(key)
    chance = np.array(
        jax.random.uniform(choosing, (len(exog), count), np.float32), float
    )
    result = None
    for i, (wide, _) in enumerate(stacks):
        drawn = wide.fits._paths(jax.random.fold_in(key, i), exog[wide.series], count)
        if result is None:
            result = np.empty((len(exog), *drawn.shape[1:]), drawn.dtype)
        for rank in np.unique(wide.rank):
            # A path goes to each member in turn, until their weights pass its chance.
            own = wide.take(wide.rank == rank)
            rows, columns = np.nonzero(chance[own.series] >= 0)
            result[own.series[rows], columns] = drawn[wide.rank == rank][rows, columns]
            chance[own.series] -= own.weight[:, None]
    assert result is not None
    return result


def whitened(errors: Float[np.ndarray, "B n *k"], cov: np.ndarray) -> np.ndarray:
    """Errors over the Cholesky factor of their covariance, within each row."""
    if errors.ndim == 2:
        with np.errstate(invalid="ignore", divide="ignore"):
            return errors / np.sqrt(cov)
    seen = ~np.isnan(errors)
    both = seen[..., :, None] & seen[..., None, :]
    factor = np.linalg.cholesky(np.where(both, cov, np.eye(errors.shape[-1])))
    z = np.linalg.solve(factor, np.where(seen, errors, 0)[..., None])[..., 0]
    return np.where(seen, z, np.nan)


def _own(data: GivenSeries, group: Group) -> GivenSeries:
    y, exog, rows = (np.asarray(x)[group.series] for x in data[:3])
    return GivenSeries(y, exog, rows, None)
