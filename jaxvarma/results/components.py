"""`Components`: a model's named states, given all the data."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._core.labels import Labels
from .._core.types import AnyArray
from ..filters.smoother import Smoothed

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class Components(Mapping[str, AnyArray]):
    """Smoothed states by name: `components["level"]` has a value for each row.

    Attributes:
        mean: For each name, an array of shape (n,) after any batch axis.
        stderr: Their standard errors, taking the coefficients as known.
        labels: The names and dates of the data, if they came from a table.
    """

    mean: dict[str, AnyArray]
    stderr: dict[str, AnyArray]
    labels: Labels | None = dataclasses.field(default=None, repr=False)

    @classmethod
    def of(
        cls, smoothed: Smoothed, states: Mapping[str, int], labels: Labels | None
    ) -> "Components":
        """Pick states from the smoother's result.

        Args:
            smoothed: That result.
            states: The position of each name in the state.
            labels: Those of the data.
        """
        assert smoothed.states is not None and smoothed.state_cov is not None
        # Rounding can leave a state that is known exactly with a negative variance.
        stderr = smoothed.state_cov.diagonal(0, -2, -1).clip(0) ** 0.5
        mean = {name: smoothed.states[..., i] for name, i in states.items()}
        return cls(mean, {name: stderr[..., i] for name, i in states.items()}, labels)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table of one series, with a column for each state and its error."""
        import pandas as pd

        from ..tables.frames import past_times

        columns = self.mean | {f"{name}_stderr": x for name, x in self.stderr.items()}
        *batch, n = np.shape(next(iter(columns.values())))
        if batch:
            raise ValueError("A table shows one series; use fits[i].components(y).")
        return pd.DataFrame(
            {k: np.asarray(x) for k, x in columns.items()}, past_times(self.labels, n)
        )

    def __getitem__(self, name: str) -> AnyArray:
        return self.mean[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.mean)

    def __len__(self) -> int:
        return len(self.mean)
