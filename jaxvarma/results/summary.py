"""A fit as a report that reads well in a terminal and in a notebook."""

import dataclasses
import html
import math
import textwrap
from collections import Counter

import jax
import numpy as np

from .._core.checks import is_traced
from .._core.precision import precision
from .._core.status import Status
from .._core.text import Table, printable, to_html, to_text
from .._core.types import AnyArray
from ..fitting.boxcox import BoxCox
from ..fitting.solution import Solution
from ..inference.hypotheses import normal_quantile
from ..process.params import Params, to_arma
from ..selection.ranking import NEAR_CIRCLE, spectral_radius
from .coverage import adjustments, coverage

# A batch shows this many series from each of its ends.
_ENDS = 5
_WIDTH = 80
_SOURCES = {
    "observed": "the observed information",
    "expected": "the expected information",
    "opg": "the outer product of scores",
    "sandwich": "the sandwich estimator",
    "johansen": "Johansen's asymptotic formulas",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Text for `print` and the prompt, and HTML for a notebook.

    Attributes:
        title: The model and the data.
        tables: Rows of cells, of which the first row is the heading.
        notes: What the reader must know about the numbers.
    """

    title: str
    tables: list[Table]
    notes: list[str]

    def __repr__(self) -> str:
        notes = [textwrap.fill(printable(note), _WIDTH) for note in self.notes]
        parts = printable(self.title), *map(to_text, self.tables), "\n".join(notes)
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        notes = (f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "\n".join(["<div>", title, *map(to_html, self.tables), *notes, "</div>"])


def summarize(fit: Solution, level: float) -> Summary:
    """The report on a single fit or a batch."""
    normal_quantile(level)
    if is_traced(fit):
        raise ValueError("A summary needs values; call it outside jit, vmap and grad.")
    fit = dataclasses.replace(jax.tree.map(np.asarray, fit), labels=fit.labels)
    report = _batch(fit) if fit.status.ndim else _single(fit, level)
    return dataclasses.replace(
        report, notes=coverage(fit) + adjustments(fit) + report.notes
    )


def _single(fit: Solution, level: float) -> Summary:
    status = Status(int(fit.status))
    variables = fit.labels and fit.labels.variables
    title = f"{fit.model}" + (
        f" of {', '.join(map(str, variables))}" if variables else ""
    )
    criteria = (f"{x:.3f}" for x in (fit.loglik, fit.aic, fit.aicc, fit.bic))
    overview = [
        ["status", "nobs", "loglik", "AIC", "AICc", "BIC"],
        [status.name.lower(), str(fit.nobs), *criteria],
    ]
    notes = [] if status == Status.CONVERGED else [f"Status: {status.message}."]
    if not fit.method.algorithm.exact:
        notes.append(
            f"The estimates maximise the {fit.method.name} likelihood; loglik is the "
            "exact one at those estimates."
        )
    if fit.boxcox is not None:
        powers = ", ".join(f"{x:.4g}" for x in np.ravel(fit.boxcox))
        notes.append(
            f"The estimates are for a Box-Cox transformation with power {powers}. "
            "loglik includes its Jacobian, and forecasts are medians by default."
        )
    if (form := BoxCox.of(fit)) is not None and not form.is_usual:
        offset, scale = (", ".join(f"{x:g}" for x in np.ravel(a)) for a in form[1:])
        notes.append(
            "To keep the data's digits, the transformation is ((y / s)^power - c) / "
            f"power, with c = {offset} and s = {scale}."
        )
    if status in (Status.STEP_LIMIT, Status.STALLED) and _is_near_boundary(fit):
        notes.append(
            "The search stopped beside the boundary of the model, such as a root on "
            "the unit circle, and not at a maximum. Try a smaller model, or a prior."
        )
    notes += _about_prior(fit)
    if status > Status.DEGENERATE:
        return Summary(title, [overview], notes)
    return Summary(title, [overview, _estimates(fit, level)], notes + _caveats(fit))


def _is_near_boundary(fit: Solution) -> bool:
    """Whether a root is near the unit circle, or the family finds an edge."""
    if isinstance(fit.params, Params):
        ar, ma, _ = to_arma(fit.params)
        return max(spectral_radius(ar), spectral_radius(-ma)) > NEAR_CIRCLE
    with precision(fit.coef):
        return bool(fit.layout.on_boundary(jax.numpy.asarray(fit.coef)).any())


def _about_prior(fit: Solution) -> list[str]:
    """The prior that was used, or the one that would keep a fit off its boundary."""
    if fit.prior:
        return [
            f"The estimates are the posterior mode under {fit.prior}, which any "
            "standard errors take in. loglik and the criteria leave the prior out."
        ]
    process = fit.params
    lags = isinstance(process, Params) and np.size(process.ma)
    if not (lags and np.any(fit.status == Status.BOUNDARY)):
        return []
    return [
        "A maximum on the boundary, as where AR and MA roots cancel, often predicts "
        "worse than an interior estimate; prior='weak' gives one."
    ]


def _estimates(fit: Solution, level: float) -> Table:
    rows = [["", "estimate"]]
    rows += [[name, _number(x)] for name, x in zip(_names(fit), fit.coef, strict=True)]
    if fit.stderr is not None:
        rows[0] += "stderr", "z", "p", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"
        half = normal_quantile(level) * fit.stderr
        columns = fit.coef, fit.stderr, fit.coef - half, fit.coef + half
        for row, x, error, *ends in zip(rows[1:], *columns, strict=True):
            if error > 0:
                p = math.erfc(abs(x / error) / math.sqrt(2))
                row += f"{error:#.4g}".rstrip("."), f"{x / error:.2f}"
                row += "<0.001" if p < 0.001 else f"{p:.3f}", *map(_number, ends)
            elif error != 0:
                row.append("n/a")
    for row, free in zip(rows[1:], fit.layout.free, strict=True):
        if not free:
            row[2:] = ["fixed"]
    return rows


def _caveats(fit: Solution) -> list[str]:
    """Where the standard errors come from, and why any are missing."""
    if fit.stderr is None or fit.status == Status.DEGENERATE:
        return []
    notes = [f"Standard errors are from {_SOURCES[str(fit.stderr_kind)]}."]
    missing = np.isnan(np.asarray(fit.stderr))
    if not missing.any():
        return notes
    names = ", ".join(np.array(_names(fit))[missing])
    if missing[fit.layout.free].all():
        reason = (
            "the information is singular or indefinite. The coefficients are not "
            "identified here (AR and MA roots may cancel), or this is not a maximum. "
            "Try a smaller model, or fix some coefficients"
        )
        return [*notes, f"None is available: {reason}."]
    if fit.status == Status.CONVERGED and fit.layout.knows_boundary:
        reason = f"its square is beyond the range of {fit.coef.dtype}; rescale the data"
    else:
        reason = (
            "the estimate is on a boundary, where it is not normal. The other errors "
            "take it as known, and profile_confint still gives an interval"
        )
    return [*notes, f"None is available for {names}: {reason}."]


def _batch(fit: Solution) -> Summary:
    status, count = fit.status.ravel(), fit.status.size
    counts = sorted(Counter(status.tolist()).items())
    tally = [["status", "series"]]
    tally += [[Status(code).name.lower(), str(n)] for code, n in counts]
    notes = [
        f"{Status(code).name.lower()}: {Status(code).message}."
        for code, _ in counts
        if code != Status.CONVERGED
    ]

    names = (fit.labels and fit.labels.series) or range(count)
    criteria = [np.ravel(x) for x in (fit.loglik, fit.aic, fit.bic)]
    series = [["series", "status", "nobs", "loglik", "AIC", "BIC"]]
    for i in sorted({*range(count)[:_ENDS], *range(count)[-_ENDS:]}):
        if i == count - _ENDS > _ENDS:
            series.append(["..."])
        row = [
            str(names[i]),
            Status(status[i]).name.lower(),
            str(np.ravel(fit.nobs)[i]),
        ]
        series.append(row + [f"{x[i]:.3f}" for x in criteria])

    tables, converged = [tally, series], fit.coef[fit.converged]
    if len(converged):
        quantiles = np.quantile(converged, [0, 0.25, 0.5, 0.75, 1], axis=0).T
        spread = [["", "min", "25%", "median", "75%", "max"]]
        for name, values in zip(_names(fit), quantiles, strict=True):
            spread.append([name, *map(_number, values)])
        tables.append(spread)
        notes.append(f"The quantiles are over the {len(converged)} converged fits.")
    if np.isin(status, (Status.STEP_LIMIT, Status.STALLED)).any():
        notes.append("fits[i].summary() says if a search stopped beside a boundary.")
    if fit.stderr is not None:
        errors = np.asarray(fit.stderr[fit.converged])
        if lacking := np.isnan(errors).any(1).sum():
            notes.append(
                f"{lacking} of them lack a standard error; fits[i].summary() says why."
            )
    return Summary(f"{fit.model}, {count} series", tables, notes + _about_prior(fit))


def _names(fit: Solution) -> list[str]:
    """The coefficients' names, with the variables' names in place of their indices."""
    if not (fit.labels and fit.layout.row):
        return list(fit.names)
    own = fit.layout.blocks.get("own", ())
    return [*own, *map(fit.labels.spelled, fit.names[len(own) :])]


def _number(x: AnyArray | float) -> str:
    return f"{x + 0.0:#.5g}".rstrip(".")
