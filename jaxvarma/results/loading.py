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
from ..models.priors import as_prior, saved_prior
from ..process.params import FilterState, Params
from ..process.statespace import StateSpace, check_shapes, state_size
from ..selection.orders import Orders
from .average import Average, Selection
from .fit import Fit
from .selection import Selections
from .storage import (
    FIT,
    HEADER,
    PARAMS,
    RESULTS,
    SELECTIONS,
    STATE,
    STATE_SPACE,
    VERSION,
)

_COUNTS = "nobs", "steps", "status", "rows"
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


def load(path: str | os.PathLike, model: Model | None = None, prior: Any = None) -> Any:
    """Read what `save` wrote, with this or any earlier release.

    Args:
        path: The file.
        model: The `Custom` model that was fitted, whose function no file holds. Only
            profile intervals and refitting `fit.model` need it.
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
    members, labels = collections.defaultdict(dict), _read_labels(header)
    for j, own in enumerate(header["batches"]):
        names = (name for name in stored if name.startswith(f"{j}/"))
        arrays = {name.partition("/")[2]: stored[name] for name in names}
        series = arrays.pop("series").tolist()
        ranks = arrays.pop("rank", np.zeros(len(series), int)).tolist()
        weights = arrays.pop("weight", np.ones(len(series)))
        for i, rank, *pair in zip(
            series, ranks, _assemble(own, arrays), weights, strict=True
        ):
            members[i][rank] = pair
    fits = []
    for ranked in (members[i] for i in range(len(members))):
        chosen, weights = zip(
            *(ranked[rank] for rank in range(len(ranked))), strict=True
        )
        if min(weights) <= 0 or not np.isclose(sum(weights), 1):
            raise ValueError("its weights are not shares")
        fits.append(Selection.of(chosen, np.array(weights)))
    lone = header["largest"] is None
    if labels and labels.last.shape != (() if lone else (len(fits),)):
        raise ValueError("its labels do not suit its arrays")
    if lone:
        (fit,) = fits
        return dataclasses.replace(fit, labels=labels)
    return Selections(tuple(fits), Orders(*header["largest"]), header["period"], labels)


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
        fits = tuple(_with_prior(each, prior) for each in fit.fits)
        return dataclasses.replace(fit, fits=fits)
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
