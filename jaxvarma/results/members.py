"""`Members`: the selections of a batch, as a sequence over their groups."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._core.status import Status
from ..fitting.solution import Solution
from ..models.layout import Layout
from ..selection.known import Known
from ..selection.orders import like
from .average import Selection
from .groups import Group, gathered, grouped, merged, taken


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Members(Sequence):
    """A `Selection` for each series, which is made when it is asked for.

    Attributes:
        groups: All their members.
        extras: Each series' candidates and routes, which no array holds, or None.
        sample: A JAX array if the selections are to be in those, or else None.
    """

    groups: Sequence[Group]
    extras: list[dict[str, Any] | None]
    sample: Any

    @classmethod
    def of(cls, fits: Sequence[Selection]) -> "Members":
        if isinstance(fits, Members):
            return fits
        extras: list = [{"candidates": x.candidates, "routes": x.routes} for x in fits]
        groups = grouped((x.members, x.weights) for x in fits)
        in_jax = fits and isinstance(fits[0].coef, jax.Array)
        return cls(groups, extras, fits[0].coef if in_jax else None)

    @classmethod
    def joined(cls, parts: Sequence["Members"]) -> "Members":
        """Those of several batches, one after another."""
        firsts = np.cumsum([0, *map(len, parts)])
        groups = merged(
            group._replace(series=group.series + first)
            for part, first in zip(parts, firsts, strict=False)
            for group in part.groups
        )
        return cls(groups, [x for part in parts for x in part.extras], parts[0].sample)

    def changed(self, groups: Sequence[Group]) -> "Members":
        """With new states, which leave the candidates and routes behind."""
        return Members(groups, [None] * len(self), self.sample)

    def column(self, name: str) -> Any:
        """An attribute of each series' winner, or None if they have none."""
        parts = [getattr(group.fits, name) for group in self.groups]
        if not parts or parts[0] is None:
            return None if parts else np.zeros(0)
        return gathered(self.groups, parts)

    def known(self, places: np.ndarray) -> list[list[Known] | None]:
        """The members of the series at these positions; None if one has no fit."""
        members = [[] for _ in range(len(self) + 1)]
        for j, i in self._places[1].tolist():
            fits, series, _, weight = self.groups[j]
            members[series[i]].append(Known(fits.layout, fits.coef[i], weight[i]))
        usable = np.append(self.column("status") < Status.DEGENERATE, False)
        return [members[i] if usable[i] else None for i in places.tolist()]

    @property
    def first_layout(self) -> Layout:
        return self.groups[self._places[1][0, 0]].fits.layout

    def take(self, chosen: np.ndarray) -> "Members":
        """The series at these positions."""
        extras = [self.extras[i] for i in chosen.tolist()]
        return Members(taken(self.groups, chosen), extras, self.sample)

    def __len__(self) -> int:
        return len(self.extras)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self.take(np.arange(len(self))[index])
        index, (series, places) = range(len(self))[index], self._places
        own = places[slice(*np.searchsorted(series, [index, index + 1]))]
        entries = [self.groups[j].take(i) for j, i in own.tolist()]
        members: list[Solution] = [like(x.fits, self.sample) for x in entries]
        fit = Selection.of(members, np.array([x.weight for x in entries]))
        return dataclasses.replace(fit, **self.extras[index] or {})

    def tree_flatten(self) -> tuple[tuple, None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> tuple:
        return tuple(children)

    @functools.cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Every member's series, and its group and place there, by series and rank."""
        table = np.vstack(
            [
                np.c_[x.series, x.rank, np.full(len(x.rank), j), : len(x.rank)]
                for j, x in enumerate(self.groups)
            ]
        )
        table = table[np.lexsort((table[:, 1], table[:, 0]))]
        return table[:, 0].copy(), table[:, 2:]
