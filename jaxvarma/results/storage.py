"""Fits as one file: a zip archive of JSON and NumPy arrays, with no pickle.

docs/file-format.md specifies the format. Every release reads every earlier version,
so a change in what is written needs a new version number and a conversion in `load`.
"""

import io
import json
import os
import pathlib
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.atomic import replacing
from .._core.checks import is_traced
from .._core.labels import Labels
from ..fitting.boxcox import BoxCox
from ..fitting.solution import Solution
from ..process.params import Params
from .groups import Group

FIT, SELECTIONS, VERSION = "jaxvarma fit", "jaxvarma selections", 3

_FIRST_FAMILIES = "ARIMA", "VARMA", "Custom"

HEADER = "fit.json"
RESULTS = "coef", "coef_cov", "loglik", "nobs", "steps", "status", "rows"
OPTIONAL = "calibration", "outlier_cells"
STATE = "mean", "cov", "diffuse"
PARAMS = "ar", "ma", "cov", "mean"
STATE_SPACE = "d", "Z", "S", "c", "T", "R", "Q", "a0", "P0", "A0"


def save(fit: Solution, path: str | os.PathLike) -> None:
    """Write a fit. The file is replaced whole or not at all."""
    if is_traced(fit):
        raise ValueError("Saving needs values; call it outside jit, vmap and grad.")
    _write(
        path, {"format": FIT, "version": _version([fit])} | _header(fit), _arrays(fit)
    )


def save_selections(
    groups: Sequence[Group],
    labels: Labels | None,
    path: str | os.PathLike,
    **batch: Any,
) -> None:
    """Write all their members, as one batch for each model.

    A lone average is no batch, and has neither `largest` nor `period`.
    """
    averaged, arrays = any(group.rank.any() for group in groups), {}
    for j, (fits, series, rank, weight) in enumerate(groups):
        own = _arrays(fits) | {"series": series.astype(np.int32)}
        own |= {"rank": rank.astype(np.int32), "weight": weight} if averaged else {}
        arrays |= {f"{j}/{name}": x for name, x in own.items()}
    fits = [group.fits for group in groups]
    header = {
        "format": SELECTIONS,
        "version": max(_version(fits), 2 if averaged else 1),
        "batches": list(map(_header, fits)),
        "largest": None,
        "period": None,
        "labels": _dump_labels(labels),
    }
    _write(path, header | batch, arrays)


def _version(fits: Sequence[Solution]) -> int:
    """The earliest format that holds these fits, which most releases can then read."""
    if any(map(_needs_third_version, fits)):
        return 3
    least = 1 if all(map(_fits_first_version, fits)) else 2
    return max([least, *(fit.model.format_version for fit in fits)])


def _needs_third_version(fit: Solution) -> bool:
    later = any(getattr(fit, name) is not None for name in OPTIONAL)
    return later or _has_unusual_power(fit) or fit.stderr_kind == "johansen"


def _fits_first_version(fit: Solution) -> bool:
    return fit.model.family in _FIRST_FAMILIES and fit.boxcox is None and not fit.prior


def _has_unusual_power(fit: Solution) -> bool:
    form = BoxCox.of(fit)
    return form is not None and not form.is_usual


def _write(
    path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    if not pathlib.Path(path).resolve().parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its directory does not exist.")
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def add(name: str, content: bytes) -> None:
            # A bare ZipInfo has a fixed date, so equal fits give equal files. Numbers
            # hardly shrink at a higher level than the first, which is the fastest.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)

        add(HEADER, json.dumps(header, indent=1).encode())
        for name, array in arrays.items():
            buffer = io.BytesIO()
            np.save(buffer, np.array(array, order="C", copy=None), allow_pickle=False)
            add(f"{name}.npy", buffer.getvalue())


def _header(fit: Solution) -> dict[str, Any]:
    model, process = fit.model, fit.params
    return {
        "model": {"kind": model.family} | model.specification(),
        "row": fit.layout.row,
        "regressors": fit.layout.regressors,
        "names": fit.layout.names,
        "process": {"kind": "Params", "differences": process.differences}
        if isinstance(process, Params)
        else {"kind": "StateSpace", "diffuse": process.diffuse},
        "method": fit.method.name,
        "presample": fit.method.presample,
        "stderr": fit.stderr_kind,
        "labels": _dump_labels(fit.labels),
    } | ({"prior": fit.prior.specification()} if fit.prior else {})


def _dump_labels(labels: Labels | None) -> Any:
    return labels and json.loads(labels.to_json())


def _arrays(fit: Solution) -> dict[str, np.ndarray]:
    fields = PARAMS if isinstance(fit.params, Params) else STATE_SPACE
    arrays = {name: getattr(fit, name) for name in (*RESULTS, *OPTIONAL, "boxcox")}
    if _has_unusual_power(fit):
        arrays |= {"boxcox_offset": fit.boxcox_offset, "boxcox_scale": fit.boxcox_scale}
    arrays |= {f"params.{name}": getattr(fit.params, name) for name in fields}
    arrays |= {f"state.{name}": getattr(fit.state, name) for name in STATE}
    return {name: np.asarray(x) for name, x in arrays.items() if x is not None}
