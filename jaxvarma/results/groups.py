"""The members of many selections, kept as one batch for each model.

A hundred thousand series choose among a few hundred models, so whatever is done to all
of them takes a few hundred operations on arrays. Files hold the same batches.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._core.linalg import outer
from .._core.types import namespace
from ..fitting.solution import Solution
from .joining import harmonized, joined


class Group(NamedTuple):
    """Members that have one model.

    Attributes:
        fits: Their batch, in NumPy.
        series: The position of each one's series.
        rank: Its place among that series' members, which is 0 for the winner.
        weight: Its share in the forecasts.
    """

    fits: Any
    series: Int[np.ndarray, " count"]
    rank: Int[np.ndarray, " count"]
    weight: Float[np.ndarray, " count"]

    def take(self, index: np.ndarray | slice) -> "Group":
        return jax.tree.map(lambda x: x[index], self)


def grouped(selections: Iterable[tuple[Sequence[Solution], Any]]) -> list[Group]:
    """The groups of each series' members and weights."""
    entries = defaultdict(list)
    for i, (members, weights) in enumerate(selections):
        for rank, pair in enumerate(zip(members, weights, strict=True)):
            leaves, structure = jax.tree.flatten(
                Group._make((pair[0], i, rank, pair[1]))
            )
            entries[structure, tuple(map(np.shape, leaves))].append(leaves)
    return merged(
        structure.unflatten(map(np.array, zip(*rows, strict=True)))
        for (structure, _), rows in entries.items()
    )


def merged(groups: Iterable[Group]) -> list[Group]:
    """One group for each model and kind of standard error, all with the same leaves."""
    groups, alike = [x for x in groups if len(x.series)], defaultdict(list)
    for fits, group in zip(harmonized([x.fits for x in groups]), groups, strict=True):
        alike[fits.layout, fits.method, fits.stderr_kind].append((fits, *group[1:]))
    parts = (zip(*same, strict=True) for same in alike.values())
    return [Group(joined(fits), *map(np.concatenate, rest)) for fits, *rest in parts]


def taken(groups: Sequence[Group], chosen: np.ndarray) -> list[Group]:
    """The groups of a batch of these series, which may repeat."""
    order = np.argsort(chosen, kind="stable")
    ascending, result = chosen[order], []
    for group in groups:
        first, end = (
            np.searchsorted(ascending, group.series, x) for x in ("left", "right")
        )
        entries = np.repeat(np.arange(len(first)), end - first)
        if len(entries):
            copy = np.arange(len(entries)) - np.searchsorted(entries, entries)
            series = order[first[entries] + copy]
            result.append(group.take(entries)._replace(series=series))
    return result


def gathered(groups: Sequence[Group], parts: Sequence[np.ndarray]) -> np.ndarray:
    """The winners' entries of an array for each group, in the order of the series."""
    series, ranks = (
        np.concatenate(x) for x in zip(*(g[1:3] for g in groups), strict=True)
    )
    (winners,) = np.nonzero(ranks == 0)
    return np.concatenate(parts)[winners[np.argsort(series[winners])]]


def mixed(
    groups: Sequence[Group],
    moments: Sequence[tuple[np.ndarray, np.ndarray]],
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' mixture, from each group's means and covariances."""
    mean, cov = (np.zeros((count, *x.shape[1:]), x.dtype) for x in moments[0])

    def add(total: np.ndarray, group: Group, x: np.ndarray) -> None:
        np.add.at(total, group.series, (x.T * group.weight).T)

    for group, (own, _) in zip(groups, moments, strict=True):
        add(mean, group, own)
    for group, (own, spread) in zip(groups, moments, strict=True):
        add(cov, group, spread + disagreement(own, mean[group.series], spread.ndim))
    return mean, cov


def disagreement(own: Any, mean: Any, ndim: int) -> Any:
    """What a member's distance from the mixture's mean adds to its covariance."""
    # A value that nothing is known of has a NaN mean and an infinite variance.
    xp = namespace(own, mean)
    offsets = xp.where(xp.isnan(mean), 0, own - mean)
    return offsets**2 if ndim == own.ndim else outer(offsets, offsets)


def with_leaves(groups: Sequence[Group], **leaves: np.ndarray) -> list[Group]:
    """The groups, in which every member has its series' entry of these arrays."""

    def changed(group: Group) -> Group:
        own = {name: x[group.series] for name, x in leaves.items()}
        return group._replace(fits=dataclasses.replace(group.fits, **own))

    return list(map(changed, groups))
