"""New coefficients for a fit's model, with the options that the fit shows."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from .._core.checks import holds_tables, is_table
from .._core.labels import Labels
from .._core.types import BatchData, Power, Regressors
from ..fitting.boxcox import BoxCox
from ..fitting.padding import blank_leading
from ..fitting.plan import FitOptions
from ..fitting.solution import UNSCREENED, Solution
from ..runtime import driver
from ..runtime.chunks import Batch
from .inputs import GivenSeries
from .preparation import Preparation, preparation_for

T = TypeVar("T")

_LIMITS = {"max_p", "max_q", "max_P", "max_Q"}


class Histories(NamedTuple):
    """Whole series, and the position of each among the fits, or -1 for a new one."""

    ys: Any
    exog: Any
    labels: Labels | None
    places: np.ndarray

    def examples(self, count: int) -> np.ndarray:
        """The fits whose options to follow: those of these series, or else all."""
        known = self.places[self.places >= 0]
        return known if len(known) else np.arange(count)

    def calibration(self, factors: Any) -> dict[str, np.ndarray]:
        """The fits' own for these series, as a field. A new one gets the median."""
        if factors is None:
            return {}
        factors = np.asarray(factors)
        return {"calibration": np.vstack([factors, np.median(factors, 0)])[self.places]}


def read_histories(
    known: Labels | None,
    count: int,
    vector: bool,
    y: BatchData,
    exog: Regressors | None,
) -> Histories:
    """The data of a refit. Series without names go by their positions."""
    labels = None
    if holds_tables(y) or is_table(exog):
        from ..tables.matching import as_fitted

        # A wide table may have other columns than before.
        own = known or Labels()
        first = {x: getattr(own, x).ravel()[0] for x in ("calendar", "last")}
        others = dataclasses.replace(own, series=None, **first)
        y, exog, labels = as_fitted(y, exog, others, True, vector, same=True)
    batch = Batch.of(y, exog)
    ys, exog = blank_leading(batch.ys, batch.exog), batch.exog
    if known and known.names_series:
        if not (labels and labels.names_series):
            raise ValueError("The fits have named series, so refit needs a table.")
        return Histories(ys, exog, labels, known.find(labels.series or ()))
    if len(ys) < count:
        raise ValueError(f"refit needs all the {count} series; got {len(ys)}.")
    places = np.arange(len(ys))
    return Histories(ys, exog, labels, np.where(places < count, places, -1))


def checked(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of a refit; ValueError for those that only a first fit takes."""
    if names := options.keys() & {"id", "time", "value", "freq", "dtype"}:
        raise ValueError(
            f"refit takes no {min(names)}=. It reads a table as the first fit did, "
            "and computes in the type of the data."
        )
    return options


def shared(name: str, kinds: Iterable[T]) -> T:
    """The one value of an option among the series; ValueError if they differ."""
    first, *others = set(kinds)
    if others:
        raise ValueError(
            f"These series were fitted with different values of {name}. Pass {name}= "
            "for all of them, or refit each kind from a table of its own."
        )
    return first


def usual_options(
    fits: Any, places: np.ndarray, given: Mapping[str, Any], asked: Any = None
) -> dict[str, Any]:
    """The `boxcox` and `outliers` that the fits at these places show, unless `given`.

    `asked` is the `boxcox` of their first fit, if that is known.
    """
    usual, cells = {"boxcox": None, "outliers": False}, fits.outlier_cells
    if cells is not None and "outliers" not in given:
        screened = np.asarray(cells)[places, 0] != UNSCREENED
        usual["outliers"] = shared("outliers", screened.tolist())
    if (form := BoxCox.of(fits)) is not None and "boxcox" not in given:
        usual["boxcox"] = _power(form, places, asked)
    return usual | dict(given)


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those keywords of `select_batch` that `refit` needs and a file can hold."""
    unsaid = {"criterion": "aicc", "average": False, "outliers": False}
    passing = "prior", "period", "progress", "mesh", "vectorize", "narrow"
    own = {k: x for k, x in options.items() if k not in passing and x is not None}
    own = {k: np.asarray(x).tolist() for k, x in own.items()}
    return {k: x for k, x in own.items() if x != unsaid.get(k)}


def joined_options(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Those of selections that are joined: the first's, which a new id then follows.

    A limit on the orders rises to hold every part, lest `refit` select those afresh.
    """
    options = dict(parts[0])
    for name in options.keys() & _LIMITS:
        limits = [x.get(name) for x in parts]
        options[name] = None if None in limits else max(cast(list[int], limits))
    return plain_options(options)


def refit_batch(fits: Solution, data: Histories, **changes: Any) -> Solution:
    """The model of a batch, fitted to these series with the options that it shows."""
    options = usual_options(fits, data.examples(len(fits.status)), checked(changes))
    placement = [options.pop(x, None) for x in ("progress", "mesh", "vectorize")]
    preparation, options = _steps(fits, data.labels, options)
    prepared = preparation.of_batch(data.ys, data.exog)
    inputs = fits.model, prepared.values, data.exog, _fit_options(fits, options)
    new = prepared.attach(driver.fit_batch(*inputs, *placement))
    leaves = data.calibration(fits.calibration)
    return dataclasses.replace(new, labels=data.labels, **leaves)


def refit_members(
    members: Sequence[Solution], data: GivenSeries, **changes: Any
) -> list[Solution | None]:
    """The models of one series, fitted to the same values with the first's options.

    The first raises or warns as `fit` does. Another is None unless it converges.
    """
    first, *others = members
    one = jax.tree.map(lambda x: x[None], first)
    options = usual_options(one, np.zeros(1, int), checked(changes))
    preparation, options = _steps(first, data.labels, options)
    prepared = preparation.of_series(data.y, data.exog)

    def again(fit: Solution) -> Solution:
        own = _fit_options(fit, options)
        if fit is first:
            new = driver.fit(fit.model, prepared.values, data.exog, own)
        else:
            inputs = prepared.values[None], data.exog, own._replace(start=None)
            batch = driver.fit_batch(fit.model, *inputs, False, None, None)
            new = jax.tree.map(lambda x: x[0], batch)
        leaves = {"labels": data.labels, "calibration": first.calibration}
        return dataclasses.replace(prepared.attach(new), **leaves)

    return [again(first), *(x if x.converged else None for x in map(again, others))]


def _power(form: BoxCox, places: np.ndarray, asked: Any) -> Power | None:
    """The `boxcox` that gives the series at these places their transformations."""
    power, offset, scale = (np.asarray(x).reshape(len(x), -1) for x in form)
    # Joining gives an untransformed series the transformation that changes nothing.
    plain = ((power == 1) & (offset == 0) & (scale == 1)).all(1)
    if shared("boxcox", plain[places].tolist()):
        return None
    if asked == "auto" or (asked is None and np.ptp(power[~plain], 0).any()):
        return "auto"
    own = shared("boxcox", map(tuple, power[places].tolist()))
    return np.reshape(own, form.power.shape[1:]).tolist()


def _steps(
    fit: Solution, labels: Labels | None, options: dict[str, Any]
) -> tuple[Preparation, dict[str, Any]]:
    """What is done to the data, and the other options."""
    rest = {"prior": fit.prior} | options
    steps = rest.pop("boxcox"), rest.pop("outliers"), rest["prior"]
    return preparation_for(fit.model, labels, *steps), rest


def _fit_options(fit: Solution, changes: dict[str, Any]) -> FitOptions:
    own: dict[str, Any] = {"method": fit.method.name, "stderr": fit.stderr_kind}
    own["presample"] = fit.method.presample
    return FitOptions(**own | changes)
