"""Pictures of what shocks do: responses, shares of variance, and history."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..diagnostics import impulse_response
from ..process.responses import axes as shapes
from ..process.responses import has_own_shocks
from ..process.statespace import Process
from ..results.analysis import Analysis
from ..results.history import History
from ..results.responses import Responses
from .canvas import (
    GUIDE,
    MODEL,
    Panels,
    draw_series,
    legend_above,
    panels,
    time_axis,
    unwrap,
    variable_names,
    whole_ticks,
)
from .process import one_process

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOCKS = {"unit": "unit shock", "cholesky": "orthogonal shock"}


def plot_impulse_response(
    params: Analysis | Responses | Process,
    steps: int = 20,
    ax: "Panels | None" = None,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    **options: Any,
) -> Panels:
    """Draw impulse responses, with a row for each variable and a column per shock.

    Those of a fit have its names, and its confidence bands if it has any.

    Args:
        params: A fit, the result of its `impulse_response`, or a process.
        steps: The last step, for a fit or a process.
        ax: The axes to draw on, one for each variable and shock.
        names: The names of the variables.
        level: The confidence of the bands.
        **options: Those of `impulse_response`, for a fit or a process.
    """
    responses = _responses(params, steps, options)
    psi, names, shocks = _read(responses, names)
    _, k, g = psi.shape
    ends, times = (np.zeros_like(psi), psi), np.arange(len(psi))
    if responses.stderr is not None:
        ends = tuple(map(responses.in_full, responses.interval(level)))
    times += responses.kind == "share"
    size = (6, 3) if k * g == 1 else (3, 1.9)
    axes = panels(ax, (k, g), size, sharex=True, sharey="row")
    for (a, b), panel in np.ndenumerate(axes):
        band = (end[:, a, b] for end in ends)
        panel.axhline(0, color=GUIDE, lw=0.8)
        panel.fill_between(times, *band, color=MODEL, alpha=0.15, lw=0)
        marker = "o" * int(times[-1] <= 40)
        panel.plot(times, psi[:, a, b], color=MODEL, marker=marker, ms=2.5)
        whole_ticks(panel)
    kind, shock = responses.kind, _SHOCKS.get(responses.identification, "shock")
    for a, name in enumerate(names):
        axes[a, 0].set_ylabel(f"{kind}\nof {name}" if name else kind)
    for b, name in enumerate(shocks):
        name = f"to {name}" if name and responses.own_shocks else name
        axes[0, b].set_title(f"{shock} {name}".strip(), fontsize="medium")
        axes[-1, b].set_xlabel("steps")
    return unwrap(axes)


def plot_variance_decomposition(
    shares: Responses, ax: "Panels | None" = None, *, names: Sequence[str] | None = None
) -> Panels:
    """Draw the shocks' shares as stacked bars, with a panel for each variable.

    `plot_impulse_response` draws them one by one, with their bands.

    Args:
        shares: The result of `fit.variance_decomposition`.
        ax: The axes to draw on, one for each variable.
        names: The names of the variables.
    """
    if not (isinstance(shares, Responses) and shares.kind == "share"):
        raise ValueError("Expected the result of fit.variance_decomposition(steps).")
    parts, names, shocks = _read(shares, names)
    axes = panels(ax, (len(names), 1), (7, 2), sharex=True)[:, 0]
    for i, panel in enumerate(axes):
        _stack(panel, np.arange(len(parts)) + 1, parts[:, i], shocks)
        panel.set(ylim=(0, 1), ylabel="share of variance")
        panel.set_title(names[i], loc="left")
        whole_ticks(panel)
    axes[-1].set_xlabel("horizon")
    legend_above(axes[0], 5, handlelength=1)
    return unwrap(axes)


def plot_history(
    history: History, ax: "Panels | None" = None, *, names: Sequence[str] | None = None
) -> Panels:
    """Draw each variable less its baseline, over the shocks' parts as stacked bars.

    Args:
        history: The result of `fit.historical_decomposition`, for one series.
        ax: The axes to draw on, one for each variable.
        names: The names of the variables.
    """
    if not isinstance(history, History) or np.ndim(history.shocks) != 2:
        raise ValueError("Expected the historical_decomposition of one fit.")
    (n, g), labels = np.shape(history.shocks), history.labels
    parts = np.asarray(history.contributions).reshape(n, -1, g)
    total = parts.sum(2) + np.asarray(history.noise).reshape(n, -1)
    names, shocks = _names(history, names, parts.shape)
    axes = panels(ax, (len(names), 1), (8, 2.3), sharex=True)[:, 0]
    times = time_axis(axes, labels, n)
    for i, panel in enumerate(axes):
        _stack(panel, times, parts[:, i], shocks)
        draw_series(panel, times, total[:, i], label="data less baseline")
        panel.set_title(names[i], loc="left")
        panel.margins(x=0.01)
        panel.use_sticky_edges = False
    legend_above(axes[0], 5, handlelength=1)
    return unwrap(axes)


def _responses(
    source: Analysis | Responses | Process, steps: int, options: dict[str, Any]
) -> Responses:
    """What is to be drawn, from any of the things that have responses."""
    if isinstance(source, Analysis):
        return source.impulse_response(steps, **options)
    if isinstance(source, Responses):
        if options:
            raise ValueError(f"Pass {', '.join(options)} to fit.impulse_response.")
        return source
    process = one_process(source)
    psi = impulse_response(process, steps, **options)
    kind = "cumulative response" if options.get("cumulative") else "response"
    shock = "cholesky" if options.get("orthogonal") or "order" in options else "unit"
    shock = shock if options.get("impact") is None else "given"
    described = kind, shock, *shapes(process), has_own_shocks(process)
    return Responses(psi, None, None, *described)


def _read(
    responses: Responses, names: Sequence[str] | None
) -> tuple[np.ndarray, list[str], list[str]]:
    """The estimates by step, variable and shock, and the names of those two."""
    values = responses.in_full(responses.mean)
    if values.ndim != 3:
        raise ValueError("A picture shows one series; use fits[i].")
    return values, *_names(responses, names, values.shape)


def _names(
    result: Responses | History, names: Sequence[str] | None, shape: tuple[int, ...]
) -> tuple[list[str], list[str]]:
    if names is None and result.labels:
        names = result.labels.variables
    names = variable_names(names, shape[1])
    return names, names if result.own_shocks else list(map(str, range(shape[2])))


def _stack(
    panel: "Axes", times: np.ndarray, parts: np.ndarray, shocks: list[str]
) -> None:
    """Bars with the positive parts piled above zero, and the negative ones below."""
    width = 0.85 * np.diff(times).min() if len(times) > 1 else 0.85
    above, below = (np.cumsum(f(parts, 0), 1) - parts for f in (np.maximum, np.minimum))
    bottoms = np.where(parts >= 0, above, below)
    for j, shock in enumerate(shocks):
        label = f"shock {shock}" if shock.isdigit() or not shock else shock
        panel.bar(times, parts[:, j], width, bottoms[:, j], color=f"C{j}", label=label)
