"""Tests of Granger causality, from the names that callers write."""

from typing import Any

from ..fitting.solution import Solution
from ..inference.granger import noncausality
from ..inference.hypotheses import ChiSquared
from ..process.responses import check_constant, has_own_shocks
from .mapping import map_fit
from .shocks import positions


def granger_test(fit: Any, cause: Any, effect: Any) -> ChiSquared:
    """See `Fit.granger_test`."""
    k, names = fit.layout.k, fit.labels and fit.labels.variables
    if k < 2:
        raise ValueError(
            f"Granger causality needs several variables; {fit.model} has 1."
        )
    fit._require_errors()
    check_constant(fit._outline)
    if not has_own_shocks(fit._outline):
        raise ValueError(
            f"The test needs a shock for each variable and no other noise. {fit.model} "
            "links its variables through unobserved states; fit a VARMA instead."
        )
    cause = positions(cause, names, k, "cause")
    others = tuple(i for i in range(k) if i not in cause)
    effect = others if effect is None else positions(effect, names, k, "effect")
    if not effect or set(cause) & set(effect):
        raise ValueError("cause and effect must be different variables.")
    return map_fit(_test, fit, cause=cause, effect=effect)


def _test(fit: Solution, cause: tuple[int, ...], effect: tuple[int, ...]) -> ChiSquared:
    return noncausality(fit.layout, fit.coef, fit.coef_cov, cause, effect)
