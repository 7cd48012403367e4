"""Fits that a family can work out in NumPy, with no search and no program."""

from typing import Any

import jax
import numpy as np

from .._core.status import Status
from ..filters.series import span
from ..likelihood.registry import Method
from ..likelihood.routes import CLOSED_FORM
from ..process.statespace import StateSpace
from .plan import Plan
from .solution import Solution


def may_apply(plan: Plan) -> bool:
    """Whether a plan asks for no more than its model's `closed_form` gives."""
    layout = plan.layout
    usual = Plan(layout, Method(), stderr=plan.stderr and "observed")
    return (
        layout.model.defines("closed_form") and plan == usual and layout.prior is None
    )


def solve(plan: Plan, y: np.ndarray, exog: np.ndarray) -> Solution | None:
    """The fit of a series without gaps, or None if it needs a search after all."""
    layout, seen = plan.layout, ~np.isnan(y).reshape(len(y), plan.layout.k)
    if not seen.any():
        return None
    rows = slice(seen.any(1).argmax(), int(span(seen)))
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            peak = layout.model.closed_form(layout, y[rows], exog[rows])
    except (FloatingPointError, np.linalg.LinAlgError):
        return None
    if peak is None or peak.state is None or (layout.regressors and rows.stop < len(y)):
        return None
    if not np.all(peak.cov.diagonal()[layout.free] >= np.finfo(y.dtype).tiny):
        return None
    model = jax.tree.map(np.asarray, layout.model.process(layout.split(peak.coef)))
    if not isinstance(model, StateSpace):
        return None
    a, P, _ = peak.state
    for _ in range(rows.stop, len(y)):
        a = model.c + model.T @ a
        P = model.T @ P @ model.T.T + model.R @ model.Q @ model.R.T
    counts = {"nobs": peak.nobs, "steps": peak.steps, "rows": len(y)}
    figures: dict[str, Any] = {name: np.int32(x) for name, x in counts.items()}
    figures |= {"loglik": np.float64(peak.loglik), "status": np.int32(Status.CONVERGED)}
    return Solution(
        params=model,
        coef=peak.coef,
        coef_cov=peak.cov if plan.stderr else None,
        state=peak.state._replace(mean=a, cov=(P + P.T) / 2),
        **figures,
        layout=layout,
        method=Method(),
        stderr_kind=plan.stderr,
        routes=(CLOSED_FORM,),
    )
