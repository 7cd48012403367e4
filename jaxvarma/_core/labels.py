"""The names and dates of a fit's data, as plain values that need no pandas.

A calendar counts time in whole ticks (months, weekdays, microseconds...), so one
integer dates a series and moving it on is an addition. `tables.ticks` turns
ticks into times and back.
"""

import dataclasses
import functools
import itertools
import json
import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .types import Index


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Evenly spaced times.

    Attributes:
        unit: What a tick is: "integer", "decimal", "period", "duration", "elapsed"
            (absolute time), "clock" (local time), "weekday", "month" or "offset".
        step: The ticks from one row to the next.
        anchor: What else places a tick in time; each unit gives it its own meaning.
        zone: The time zone, if times have one.
        resolution: The unit in which times are stored.
    """

    unit: str = "integer"
    step: int = 1
    anchor: tuple[Any, ...] = ()
    zone: str | None = None
    resolution: str = "us"


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What a table said about one series, or about each series of a batch.

    Attributes:
        series: The names of a batch's series; None for a single one.
        variables: The names of the k variables, or of the one series, if known.
        regressors: The names of the regressors, if known.
        calendars: The distinct calendars; empty if the rows had no times.
        calendar: Each series' position in `calendars`, of shape () or (B,).
        last: The tick of each series' last row, of shape () or (B,).
        id_columns, time_columns, value_columns: Where the table held each, so that
            later rows are read in the same way.
    """

    series: tuple[Any, ...] | None = None
    variables: tuple[str, ...] | None = None
    regressors: tuple[str, ...] | None = None
    calendars: tuple[Calendar, ...] = ()
    calendar: Any = 0
    last: Any = 0
    id_columns: tuple[Any, ...] = ()
    time_columns: tuple[Any, ...] = ()
    value_columns: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        shape = () if self.series is None else (len(self.series),)
        for name in "calendar", "last":
            values = np.asarray(getattr(self, name), np.int64)
            object.__setattr__(self, name, np.broadcast_to(values, shape))

    def __getitem__(self, index: Index) -> "Labels":
        """The labels of one series (an integer) or of several (a slice or array)."""
        if self.series is None:
            raise TypeError("The labels of a single series cannot be indexed.")
        if not isinstance(index, slice):
            index = np.asarray(index)
        calendar, last = self.calendar[index], self.last[index]
        if np.ndim(last) == 0:
            series, variables = None, self.variables or (str(self.series[index]),)
        else:
            chosen = np.arange(len(self.series))[index].tolist()
            series, variables = tuple(self.series[i] for i in chosen), self.variables
        return dataclasses.replace(
            self, series=series, variables=variables, calendar=calendar, last=last
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.to_json() == other.to_json()

    def __repr__(self) -> str:
        count = "" if self.series is None else f"{len(self.series)} series, "
        return f"Labels({count}variables={self.variables}, calendars={self.calendars})"

    @property
    def step(self) -> np.ndarray:
        """The ticks from one row to the next, for each series."""
        steps = [calendar.step for calendar in self.calendars] or [1]
        return np.array(steps)[self.calendar]

    def position(self, name: object) -> int:
        """Where the series called `name` is in the batch; KeyError if none is."""
        if str(name) not in self._positions:
            known = ", ".join(map(repr, (self.series or ())[:5]))
            raise KeyError(f"No series is called {name!r}; the first are {known}.")
        return self._positions[str(name)]

    def positions(self, index: Index | str | Sequence[str]) -> Index:
        """An index with positions in place of a name, or of a list of names."""
        if isinstance(index, str):
            return self.position(index)
        if isinstance(index, slice) or np.ndim(index) == 0:
            return cast(Index, index)
        items: Any = index if hasattr(index, "aval") else np.asarray(index)
        if items.dtype.kind in "OU" or not items.size:
            return np.array([self.position(name) for name in items], int)
        return items

    def find(self, names: Sequence[object]) -> np.ndarray:
        """Where each of these series is in the batch, or -1."""
        return np.array([self._positions.get(str(name), -1) for name in names], int)

    @property
    def names_series(self) -> bool:
        """Whether the series have names, and not just their positions in an array."""
        numbered = self.series == tuple(range(len(self.series or ())))
        return self.series is not None and bool(self.id_columns or not numbered)

    @staticmethod
    def joined(parts: "Sequence[Labels]") -> "Labels":
        """Those of several batches, one after another."""
        first = parts[0]
        for name in "variables", "regressors":
            if len(kinds := {getattr(x, name) for x in parts}) > 1:
                raise ValueError(f"The batches have different {name}: {kinds}.")
        if len({bool(x.calendars) for x in parts}) > 1:
            raise ValueError("Some of the batches have times, and others have none.")
        calendars = tuple(dict.fromkeys(c for x in parts for c in x.calendars))
        places = ([calendars.index(c) for c in x.calendars] or [0] for x in parts)
        own = [np.take(at, x.calendar) for at, x in zip(places, parts, strict=True)]
        return dataclasses.replace(
            first,
            series=tuple(name for x in parts for name in x.series or ()),
            calendars=calendars,
            calendar=np.concatenate(own),
            last=np.concatenate([x.last for x in parts]),
        )

    def spelled(self, name: str) -> str:
        """A coefficient's name with variables for indices: ar1[gdp,cpi]."""
        found, variables = re.search(r"\[(\d+(?:,\d+)?)\]$", name), self.variables or ()
        at = list(map(int, found[1].split(","))) if found else []
        if not found or max(at) >= len(variables):
            return name
        return f"{name[: found.start()]}[{','.join(str(variables[i]) for i in at)}]"

    def indexed(self, name: str) -> str:
        """The inverse of `spelled`. Indices stay indices, whatever the variables."""
        if not name.endswith("]") or self.spelled(name) != name:
            return name
        variables = list(enumerate(self.variables or ()))
        for cell in *zip(variables), *itertools.product(variables, repeat=2):
            for comma in ",", ", ":
                ending = f"[{comma.join(str(label) for _, label in cell)}]"
                if name.endswith(ending):
                    indices = ",".join(str(i) for i, _ in cell)
                    return f"{name.removesuffix(ending)}[{indices}]"
        return name

    def extended(self, rows: ArrayLike) -> "Labels":
        """The labels after `rows` more rows: one count, or one for each series."""
        return dataclasses.replace(self, last=self.last + np.asarray(rows) * self.step)

    def to_json(self) -> str:
        """JSON text for `from_json`. Names other than numbers become strings."""
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        fields["calendars"] = list(map(dataclasses.asdict, self.calendars))
        fields.update(calendar=self.calendar.tolist(), last=self.last.tolist())
        return json.dumps(fields, default=str)

    @classmethod
    def from_json(cls, text: str) -> "Labels":
        """The inverse of `to_json`; ValueError for any other text."""
        try:
            fields = json.loads(text, object_hook=_with_tuples)
            fields["calendars"] = tuple(Calendar(**c) for c in fields["calendars"])
            return cls(**fields)
        except (KeyError, TypeError) as error:
            raise ValueError(f"The labels are damaged ({error}).") from None

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {str(name): i for i, name in enumerate(self.series or ())}


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
