"""The picture of a process's spectrum."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from .._core.types import AnyArray, Data
from ..diagnostics import periodogram, spectrum
from ..diagnostics.processes import read_process
from ..process.params import Params, mean_varies
from ..process.responses import axes as shapes
from ..process.statespace import Process, time_axes
from .canvas import (
    GUIDE,
    MODEL,
    Panels,
    legend_above,
    panels,
    read_variables,
    unwrap,
    variable_names,
)


def plot_spectrum(
    params: Process,
    y: Data | None = None,
    ax: "Panels | None" = None,
    *,
    names: Sequence[str] | None = None,
) -> Panels:
    """Draw each variable's spectral density, over the periodogram of its data.

    Args:
        params: A `Params` or a stationary `StateSpace`. If it is differenced, the data
            are differenced to match.
        y: The data, less the effect of any regressors.
        ax: The axes to draw on, one for each variable.
        names: The names of the variables.
    """
    params = one_process(params)
    k, grid, sample = math.prod(shapes(params)[0]), np.linspace(0, np.pi, 1441), None
    differences = params.differences if isinstance(params, Params) else ()
    density = _own(spectrum(params, grid), k)
    if y is not None:
        x, labels = read_variables(y, None, k, "process")
        names = labels.variables if names is None else names
        for lag in differences:
            x = x[lag:] - x[:-lag]
        if isinstance(params, Params) and mean_varies(params):
            x = x - params.mean[-len(x) :].reshape(-1, k)
        elif not isinstance(params, Params) and "d" in time_axes(params):
            x = x - params.d[: len(x)].reshape(-1, k)
        sample = periodogram(x)

    axes = panels(ax, (k, 1), (7, 3.4 if k == 1 else 2.2), sharex=True)[:, 0]
    for i, name in enumerate(variable_names(names, k)):
        panel, shown = axes[i], density[:, i]
        if sample is not None:
            cycles, power = sample.frequencies / (2 * np.pi), _own(sample.density, k)
            panel.plot(cycles, power[:, i], ".", color=GUIDE, ms=4, label="periodogram")
            shown = np.append(shown, power[:, i])
        panel.plot(grid / (2 * np.pi), density[:, i], color=MODEL, label="model")
        panel.set(yscale="log", xlim=(0, 0.5))
        # A unit MA root takes the density to zero, which would flatten all the rest.
        floor = max(shown.min(), 1e-5 * np.median(density[:, i]))
        panel.set_ylim(floor / 2, shown.max() * 2)
        panel.set_ylabel("density of differences" if differences else "density")
        panel.set_title(name, loc="left")
    axes[-1].set_xlabel("cycles per time step")
    if sample is not None:
        legend_above(axes[0], 2)
    return unwrap(axes)


def one_process(process: Process) -> Process:
    """The process in NumPy; ValueError for a batch."""
    if read_process(process)[1]:
        raise ValueError("A picture shows one process, such as fits[i].params.")
    return jax.tree.map(np.asarray, process)


def _own(density: AnyArray, k: int) -> np.ndarray:
    """The variables' own spectra, of shape (f, k), without the cross-spectra."""
    return np.real(np.diagonal(density.reshape(-1, k, k), 0, 1, 2))
