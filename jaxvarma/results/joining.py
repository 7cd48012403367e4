"""Batches of fits as one, and the order of their series."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from .._core.labels import Labels
from .._core.types import namespace
from ..fitting.boxcox import BoxCox
from ..fitting.solution import NO_CELL, UNSCREENED, Solution
from .calibration import for_steps

AnyFit = TypeVar("AnyFit", bound=Solution)


def joined(batches: Sequence[AnyFit]) -> AnyFit:
    """Batches of one model, one after another and without labels."""
    first = batches[0]
    for x in batches:
        if (x.layout, x.method) != (first.layout, first.method):
            raise ValueError(
                f"Batches must have one model, prior, method and shape of data; got "
                f"{first.model} and {x.model}."
            )
    if len(batches) == 1:
        return dataclasses.replace(first, labels=None)
    kinds = {x.stderr_kind for x in batches} - {None}
    if len(kinds) > 1:
        raise ValueError(f"The batches have different standard errors: {kinds}.")
    xp, kind = namespace(first.coef), next(iter(kinds), None)
    batches = [dataclasses.replace(x, stderr_kind=kind) for x in harmonized(batches)]
    if kind:
        batches = [x if x.coef_cov is not None else _unknown_errors(x) for x in batches]
    whole = jax.tree.map(lambda *leaves: xp.concatenate(leaves), *batches)
    routes = {route for x in batches for route in x.routes}
    return dataclasses.replace(whole, routes=tuple(sorted(routes)))


def harmonized(batches: Sequence[AnyFit]) -> list[AnyFit]:
    """Each with any transformation, calibration or list of outliers that another has.

    Those that are added change nothing.
    """

    def width(name: str) -> int:
        leaves = (getattr(x, name) for x in batches)
        return max((x.shape[-1] for x in leaves if x is not None), default=0)

    steps, room = width("calibration"), width("outlier_cells")
    transformed = any(x.boxcox is not None for x in batches)

    def completed(fit: AnyFit) -> AnyFit:
        count, leaves = len(fit.status), dict[str, Any]()
        if transformed and fit.boxcox is None:
            ones = np.ones((count, *fit.layout.row), fit.coef.dtype)
            leaves |= BoxCox(ones, 0 * ones, ones).fields
        if steps:
            own = fit.calibration
            own = np.ones((count, 1), fit.coef.dtype) if own is None else own
            leaves["calibration"] = for_steps(own, steps)
        if room:
            own = fit.outlier_cells
            own = np.full((count, 1), UNSCREENED, np.int32) if own is None else own
            widths = (0, 0), (0, room - own.shape[1])
            leaves["outlier_cells"] = np.pad(own, widths, constant_values=NO_CELL)
        return dataclasses.replace(fit, **leaves) if leaves else fit

    return list(map(completed, batches))


def latest(
    labels: Sequence[Labels | None], sizes: Sequence[int]
) -> tuple[Int[np.ndarray, " kept"], Labels | None]:
    """Which series of batches that follow one another are kept, and their labels.

    A later series takes the place of an earlier one of the same name.
    """
    every, parts = np.arange(sum(sizes)), [x for x in labels if x is not None]
    named = [x is not None and x.names_series for x in labels]
    if (parts and len(parts) < len(labels)) or (any(named) and not all(named)):
        raise ValueError("Some of the batches have named series, and others have not.")
    if not parts:
        return every, None
    whole = Labels.joined(parts)
    if not any(named):
        return every, dataclasses.replace(whole, series=tuple(every.tolist()))
    places = {str(name): i for i, name in enumerate(whole.series or ())}
    kept = np.array(list(places.values()), int)
    return kept, whole[kept]


def _unknown_errors(fit: AnyFit) -> AnyFit:
    shape = *fit.coef.shape, fit.coef.shape[-1]
    return dataclasses.replace(fit, coef_cov=np.full(shape, np.nan, fit.coef.dtype))
