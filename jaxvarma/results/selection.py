"""What selection returns: a fit with its candidates, or one for each series."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._core.checks import check_count
from .._core.labels import Labels
from .._core.precision import as_array
from .._core.pytree import DETACHED, pytree
from .._core.status import Status
from ..fitting.inputs import regressors_for
from ..fitting.solution import Solution
from ..models.arma.layout import ArmaLayout
from ..models.arma.model import ArmaModel
from ..selection.orders import Family, Orders, Ranking, like, resize
from . import storage
from .fit import Fit
from .forecast import Forecast
from .inputs import following


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Candidates(Ranking):
    """The models that were fitted to one series, the winner first."""

    def to_frame(self) -> Any:
        """A pandas table with a row for each candidate."""
        from ..tables.frames import candidates_frame

        return candidates_frame(self)

    def __len__(self) -> int:
        return len(self.orders)

    def __repr__(self) -> str:
        names = list(map(str, self.models))
        width = max(map(len, ["model", *names]))
        columns = "loglik", "aic", "aicc", "bic"
        lines = ["model".ljust(width) + "".join(f"{x:>12}" for x in columns)]
        for i, name in enumerate(names):
            numbers = "".join(f" {getattr(self, x)[i]:11.2f}" for x in columns)
            note = "  near the unit circle" if self.near_circle[i] else ""
            if self.status[i] > Status.BOUNDARY:
                note = "  " + Status(self.status[i]).name.lower()
            lines.append(name.ljust(width) + numbers + note)
        return "\n".join(lines)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection(Fit):
    """The `Fit` of a chosen model. `steps` counts those of the whole search.

    Attributes:
        candidates: The models that were compared. JAX transformations leave them
            behind, and so does `update`.
    """

    candidates: Candidates | None = dataclasses.field(default=None, metadata=DETACHED)

    @classmethod
    def of(cls, solution: Solution, ranking: Ranking) -> "Selection":
        """The result of a search."""
        return cls(**vars(solution), candidates=Candidates(**vars(ranking)))


def _column(name: str) -> Any:
    def values(self: "Selections") -> np.ndarray:
        return np.array([getattr(fit, name) for fit in self.fits])

    return property(values, doc=f"`Fit.{name}` for each series.")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selections:
    """A `Selection` for each series of a batch: `fits[i]` or `fits["name"]`.

    Their models differ, so this is a sequence and not a pytree.

    Attributes:
        fits: The selections, without their labels.
        largest: Orders that hold every chosen model.
        period: The seasonal period.
        labels: The names and dates of the data, if they came from a table.
    """

    fits: tuple[Selection, ...]
    largest: Orders
    period: int
    labels: Labels | None = None

    status, converged = map(_column, ["status", "converged"])
    nobs, steps = map(_column, ["nobs", "steps"])
    loglik, aic, aicc, bic = map(_column, ["loglik", "aic", "aicc", "bic"])

    @property
    def models(self) -> tuple[ArmaModel, ...]:
        """The chosen models. A series that could not be fitted has white noise."""
        return tuple(fit.model for fit in self.fits)

    @property
    def orders(self) -> Int[np.ndarray, "B 6"]:
        """p, d, q, P, D and Q for each series."""
        rows = [model.order + model.seasonal[:3] for model in self.models]
        return np.array(rows, int).reshape(len(self), 6)

    def forecast(self, h: int, exog: Any = None) -> Forecast:
        """Predict the h rows after each series' last, as `Fit.forecast` does."""
        h = check_count(h, "The horizon h", 1)
        _, exog = following(self.labels, None, exog, h)
        parts = [
            self._widened(fit).forecast(h, x[None])
            for fit, x in zip(self.fits, self._regressors(exog, h), strict=True)
        ]
        xp = parts[0].mean.__array_namespace__()
        forecast = jax.tree.map(lambda *x: xp.concatenate(x), *parts)
        return dataclasses.replace(forecast, labels=self.labels)

    def update(self, y_new: Any, exog: Any = None) -> "Selections":
        """The same models and coefficients after more rows, as `Fit.update` does."""
        y_new, exog = following(self.labels, y_new, exog)
        y_new, row = as_array(y_new, "y_new"), self._layout.row
        if y_new.shape == (len(self), *row):
            y_new = y_new[:, None]
        if y_new.ndim < 2 or y_new.shape != (len(self), y_new.shape[1], *row):
            wanted = ", ".join(map(str, (len(self), "n", *row)))
            raise ValueError(f"y_new must have shape ({wanted}); got {y_new.shape}.")
        fits, h = [], y_new.shape[1]
        for fit, y, x in zip(self.fits, y_new, self._regressors(exog, h), strict=True):
            assert isinstance(fit.layout, ArmaLayout)
            new = resize(self._widened(fit).update(y[None], x[None])[0], fit.layout)
            fits.append(like(dataclasses.replace(new, coef_cov=fit.coef_cov), fit.coef))
        labels = self.labels and self.labels.extended(h)
        return dataclasses.replace(self, fits=tuple(fits), labels=labels)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file for `load`, as `Fit.save` does, without the candidates."""
        storage.save_selections(self.fits, self.largest, self.period, self.labels, path)

    def to_frame(self) -> Any:
        """A pandas table with a row for each series: orders, criteria, coefficients."""
        from ..tables.frames import selections_frame

        return selections_frame(self)

    def summary(self) -> str:
        """How many series converged, and how often each model was chosen."""
        counts = Counter(fit.model for fit in self.fits if fit.converged)
        lines = [f"{count:>7}  {model}" for model, count in counts.most_common()]
        return "\n".join([f"{len(self)} series, {counts.total()} converged", *lines])

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, index: Any) -> Any:
        """One series by position or name, or several by a slice, mask or positions."""
        if isinstance(index, str):
            index = (self.labels or Labels()).position(index)
        if isinstance(index, int | np.integer):
            if not -len(self) <= index < len(self):
                raise IndexError(f"Index {index} is outside the batch of {len(self)}.")
            labels = self.labels and self.labels[index]
            return dataclasses.replace(self.fits[index], labels=labels)
        chosen = np.arange(len(self))[index]
        fits = tuple(self.fits[i] for i in chosen)
        labels = self.labels and self.labels[chosen]
        return dataclasses.replace(self, fits=fits, labels=labels)

    def __iter__(self) -> Iterator[Selection]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"Selections({len(self)} series, {self.converged.sum()} converged)"

    def _widened(self, fit: Selection) -> Any:
        """A batch of one in the largest model, whose compiled code all can share."""
        layout, model = fit.layout, fit.model
        family = Family(
            layout.row, layout.regressors, self.period, model.d, model.seasonal[1]
        )
        bare = dataclasses.replace(fit, coef_cov=None)
        wide = resize(bare, family.layout(self.largest))
        return like(jax.tree.map(lambda x: np.asarray(x)[None], wide), fit.coef)

    def _regressors(self, exog: Any, h: int) -> Any:
        return regressors_for(exog, h, (len(self),), self._layout.regressors)

    @property
    def _layout(self) -> Any:
        if not self.fits:
            raise ValueError("The batch holds no series.")
        return self.fits[0].layout
