"""Reading saved fits of every format version."""

import collections
import dataclasses
import io
import json
import os
import pathlib
import zipfile
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.labels import Labels
from .._core.status import Status
from ..fitting.boxcox import BoxCox
from ..inference.stderr import KINDS
from ..likelihood.registry import Method
from ..models.base import Model, checked, family_named, layout_of
from ..models.layout import Layout
from ..models.priors import PriorLike, as_prior, saved_prior
from ..process.params import FilterState, Params
from ..process.statespace import StateSpace, check_shapes, state_size
from ..selection.orders import Orders
from .average import Average, Selection
from .fit import Fit
from .groups import Group, merged
from .members import Members
from .selection import Selections
from .storage import (
    FIT,
    HEADER,
    OPTIONAL,
    PARAMS,
    RESULTS,
    SELECTIONS,
    STATE,
    STATE_SPACE,
    VERSION,
)

_COUNTS = "nobs", "steps", "status", "rows", "outlier_cells"
# What zipfile, zlib, JSON, NumPy and the constructors raise on bytes they reject.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class _UnknownFamilyError(Exception):
    """A file names a family that this process has not defined."""


def load(
    path: str | os.PathLike, model: Model | None = None, prior: PriorLike | None = None
) -> Fit | Selections:
    """Read what `save` wrote, with this or any earlier release.

    Args:
        path: The file.
        model: The `Custom` model that was fitted, whose function no file holds. Only
            profile intervals, bands and refitting need it.
        prior: The function that was its prior, likewise.

    Returns:
        A `Fit`, an `Average` or the result of `select_batch`, without `candidates`.

    Raises:
        ValueError: If the file is damaged, is not a saved fit or is in a newer format,
            or if `model` is not the one that was fitted.
    """
    content, fit = io.BytesIO(pathlib.Path(path).read_bytes()), None
    try:
        with zipfile.ZipFile(content) as archive:
            header = json.loads(archive.read(HEADER))
            if header["format"] not in (FIT, SELECTIONS) or header["version"] < 1:
                raise ValueError("its header is of another format")
            if header["version"] <= VERSION:
                assemble = _assemble if header["format"] == FIT else _interleave
                fit = assemble(header, _read_arrays(archive))
    except _UnknownFamilyError as error:
        raise ValueError(
            f"{path} holds a model of the family {error}; define or import its class "
            "before loading."
        ) from None
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is damaged, or is not a saved fit ({error!r})."
        ) from None
    if fit is None:
        raise ValueError(
            f"{path} is in format version {header['version']}, and this release reads "
            f"up to version {VERSION}; upgrade jaxvarma."
        )
    fit = fit if model is None else _with_model(fit, model)
    return fit if prior is None else _with_prior(fit, prior)


def _read_labels(header: dict[str, Any]) -> Labels | None:
    return header["labels"] and Labels.from_json(json.dumps(header["labels"]))


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    return {
        name.removesuffix(".npy"): np.load(
            io.BytesIO(archive.read(name)), allow_pickle=False
        )
        for name in archive.namelist()
        if name != HEADER
    }


def _assemble(header: dict[str, Any], stored: dict[str, np.ndarray]) -> Fit:
    dtype = stored["coef"].dtype
    if dtype.name not in ("float32", "float64"):
        raise ValueError(f"coef holds {dtype}")
    arrays: dict[str, Any] = {}
    for name, x in stored.items():
        x = x.astype("int32" if name in _COUNTS else dtype.name, casting="equiv")
        # A fit computes in float32 only if its arrays are JAX's.
        arrays[name] = jnp.asarray(x) if dtype.name == "float32" else x[()]
    options = dict(header["process"])
    kind, names = {
        "Params": (Params, PARAMS),
        "StateSpace": (StateSpace, STATE_SPACE),
    }[options.pop("kind")]
    required = PARAMS if kind is Params else ("Z", "T", "Q")
    fields = {
        name: arrays[f"params.{name}"]
        for name in names
        if name in required or f"params.{name}" in arrays
    }
    fit = Fit(
        params=kind(**fields, **options),
        state=FilterState(*(arrays[f"state.{name}"] for name in STATE)),
        layout=_layout(header),
        method=Method(header["method"], presample=header["presample"]),
        stderr_kind=header["stderr"],
        labels=_read_labels(header),
        coef_cov=arrays["coef_cov"] if header["stderr"] else None,
        **{name: arrays[name] for name in RESULTS if name != "coef_cov"},
        **{name: arrays.get(name) for name in OPTIONAL},
        **_transformation(arrays),
    )
    _check(fit, tuple(header["names"]))
    return fit


def _transformation(arrays: dict[str, Any]) -> dict[str, Any]:
    """The fields of any Box-Cox transformation. A file may hold just the power."""
    if "boxcox" not in arrays:
        return {}
    usual = BoxCox.usual(arrays["boxcox"]).fields
    if "boxcox_offset" not in arrays and "boxcox_scale" not in arrays:
        return usual
    return {name: arrays[name] for name in usual}


def _interleave(
    header: dict[str, Any], stored: dict[str, np.ndarray]
) -> Selection | Selections:
    """The fits of each model's batch, back with their series and in their ranks."""
    batches, labels, groups = collections.defaultdict(dict), _read_labels(header), []
    for path, array in stored.items():
        j, _, name = path.partition("/")
        batches[int(j)][name] = array
    sample = None
    for j, own in enumerate(header["batches"]):
        series = batches[j].pop("series").astype(int, casting="safe")
        ranks = batches[j].pop("rank", 0 * series).astype(int, casting="safe")
        weights = batches[j].pop("weight", np.ones(len(series)))
        fits = _assemble(own, batches[j])
        if not fits._batch == series.shape == ranks.shape == weights.shape:
            raise ValueError("its arrays do not suit its model")
        sample = fits.coef if isinstance(fits.coef, jax.Array) else None
        groups.append(Group(jax.tree.map(np.asarray, fits), series, ranks, weights))
    members = Members(merged(groups), [None] * _count_series(groups), sample)
    lone = header["largest"] is None
    if labels and labels.last.shape != (() if lone else (len(members),)):
        raise ValueError("its labels do not suit its arrays")
    if lone:
        (fit,) = members
        return dataclasses.replace(fit, labels=labels)
    # Earlier releases did not record their options.
    averaged = {"average": True} if any(x.rank.any() for x in groups) else {}
    batch = Orders(*header["largest"]), header["period"], labels
    return Selections(members, *batch, dict(header.get("options", averaged)))


def _count_series(groups: list[Group]) -> int:
    """ValueError unless every series has members of each rank, with shares."""
    if not groups:
        return 0
    series, ranks, weights = map(np.concatenate, [*zip(*groups, strict=True)][1:])
    if series.max() >= len(series):
        raise ValueError("a series has no fit")
    order = np.lexsort((ranks, series))
    due = np.arange(len(order)) - np.searchsorted(series[order], series[order])
    shares = weights.min() > 0 and np.allclose(np.bincount(series, weights), 1)
    if not (shares and np.array_equal(ranks[order], due)):
        raise ValueError("its weights are not shares")
    return int(series.max()) + 1


def _layout(header: dict[str, Any]) -> Layout:
    fields = {name: _frozen(value) for name, value in header["model"].items()}
    kind = fields.pop("kind")
    try:
        family = family_named(kind)
    except LookupError:
        raise _UnknownFamilyError(kind) from None
    model = family.from_specification(fields)
    prior = saved_prior(header.get("prior"))
    return layout_of(model, tuple(header["row"]), header["regressors"], prior)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _check(fit: Fit, names: tuple[str, ...]) -> None:
    """Raise ValueError unless the arrays are those of the model in the header."""
    batch, process = np.shape(fit.status), fit._outline
    check_shapes(process)
    h, m = len(names), state_size(process)
    shapes = [(fit.coef, (h,)), *zip(fit.state, [(m,), (m, m), (m, m)], strict=True)]
    shapes += [(x, ()) for x in (fit.loglik, fit.nobs, fit.steps, fit.rows)]
    shapes += [(fit.coef_cov, (h, h))] * (fit.coef_cov is not None)
    shapes += [(x, fit.layout.row) for x in BoxCox.of(fit) or ()]
    optional = (getattr(fit, name) for name in OPTIONAL)
    shapes += [(x, (max((1, *x.shape[-1:])),)) for x in optional if x is not None]
    shapes += [(x, x.shape[len(batch) :]) for x in jax.tree.leaves(fit.params)]
    if names != fit.layout.names or any(x.shape != batch + s for x, s in shapes):
        raise ValueError("its arrays do not suit its model")
    if fit.labels and fit.labels.last.shape != batch:
        raise ValueError("its labels do not suit its arrays")
    if (
        fit.stderr_kind not in (None, *KINDS)
        or not np.isin(fit.status, [*Status]).all()
    ):
        raise ValueError("it holds an unknown status or kind of standard error")


def _with_prior(fit: Any, prior: Any) -> Any:
    if isinstance(fit, Selections):
        groups = [x._replace(fits=_with_prior(x.fits, prior)) for x in fit._groups]
        return dataclasses.replace(fit, fits=fit._members.changed(groups))
    if isinstance(fit, Average):
        return Selection.of([_with_prior(x, prior) for x in fit.members], fit.weights)
    saved, given = fit.prior, as_prior(prior)
    if saved != given and not (
        saved and given and saved.holds_function and given.holds_function
    ):
        raise ValueError(f"prior is not the one that was saved: {saved}.")
    layout = layout_of(fit.model, fit.layout.row, fit.layout.regressors, given)
    return dataclasses.replace(fit, layout=layout)


def _with_model(fit: Fit | Selections, model: Any) -> Fit:
    if isinstance(fit, Selections):
        raise ValueError("The file holds selected models, so model must be None.")
    if model == fit.model:
        return fit
    if isinstance(model, type(fit.model)) and model.holds_function:
        layout = checked(
            layout_of(model, fit.layout.row, fit.layout.regressors, fit.prior)
        )
        shapes = (jax.tree.map(np.shape, x) for x in (layout.outline, fit._outline))
        saved, given = map(jax.tree.flatten, shapes)
        described = layout.names, layout.fixed
        if saved == given and described == (fit.layout.names, fit.layout.fixed):
            return dataclasses.replace(fit, layout=layout)
    raise ValueError(
        f"model is not the one that was saved: {fit.model}, with the coefficients "
        f"{', '.join(fit.layout.names)}."
    )
