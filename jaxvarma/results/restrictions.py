"""Hypotheses about a fit, from what callers write to the tests' matrices."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._core.precision import as_array, precision
from .._core.types import AnyArray, namespace
from ..fitting.solution import Solution
from ..inference.hypotheses import ChiSquared, likelihood_ratio, wald

# Names of coefficients, a dict of their values, or a matrix with a row per restriction.
Hypothesis = str | Sequence[str] | Mapping[str, float] | ArrayLike


def covariance(fit: Solution) -> AnyArray:
    """`coef_cov`; ValueError if the fit has none."""
    if fit.coef_cov is None:
        raise ValueError("This needs standard errors; fit with stderr='observed'.")
    return fit.coef_cov


def positions(fit: Solution, names: str | Iterable[str]) -> list[int]:
    """Where the coefficients with these names are; one name may stand alone."""
    known = {
        name: i for kind in (fit.layout.names, fit.names) for i, name in enumerate(kind)
    }
    names = [names] if isinstance(names, str) else list(names)
    if fit.labels:
        names = [x if x in known else fit.labels.indexed(str(x)) for x in names]
    for name in names:
        if name not in known:
            raise ValueError(
                f"There is no {name!r}: the coefficients are {', '.join(fit.names)}."
            )
    return [known[name] for name in names]


def wald_test(
    fit: Solution, restrictions: Hypothesis, values: ArrayLike | None
) -> ChiSquared:
    """See `Fit.wald_test`."""
    cov = covariance(fit)
    if isinstance(restrictions, Mapping):
        if values is not None:
            raise ValueError("A dict of restrictions holds its values; omit values.")
        restrictions, values = list(restrictions), list(restrictions.values())
    h = len(fit.names)
    if np.asarray(restrictions).dtype.kind in "UO":
        R = np.eye(h)[positions(fit, cast(Iterable[str], restrictions))]
    else:
        R = np.atleast_2d(as_array(restrictions, "restrictions"))
    if R.shape[1:] != (h,) or not len(R) or not np.isfinite(R).all():
        raise ValueError(
            f"restrictions must be names, or a finite matrix with {h} columns, for "
            f"{', '.join(fit.names)}; got shape {R.shape}."
        )
    if not _independent(R[:, fit.layout.free]):
        raise ValueError(
            "Each restriction must say something new about the free coefficients; "
            "drop those that repeat others or involve only fixed coefficients."
        )
    r = as_array(0.0 if values is None else values, "values")
    if r.shape not in ((), (len(R),)):
        raise ValueError(f"values must have shape ({len(R)},); got {r.shape}.")
    with precision(fit.coef, r) as call:
        R, r = call.cast((R, namespace(r).broadcast_to(r, (len(R),))))
        return call.result(wald(fit.coef, cov, R, r))


def lr_test(fit: Solution, restricted: Solution) -> ChiSquared:
    """See `Fit.lr_test`."""
    df = int(fit.layout.free.sum() - restricted.layout.free.sum())
    if df < 1:
        raise ValueError(
            f"{restricted.model} must have fewer free coefficients than {fit.model}; "
            "call lr_test on the larger fit."
        )
    shapes = [(np.shape(f.status), f.layout.row) for f in (fit, restricted)]
    if shapes[0] != shapes[1]:
        raise ValueError("Both fits must be of the same series; their shapes differ.")
    kinds = [getattr(f.params, "differences", None) for f in (fit, restricted)]
    if None not in kinds and kinds[0] != kinds[1]:
        raise ValueError("Both models must have the same differencing to be compared.")
    if not (fit.method.algorithm.exact and restricted.method.algorithm.exact):
        raise ValueError("Both fits must maximise the exact likelihood to be compared.")
    if fit.prior or restricted.prior:
        raise ValueError(
            "A fit under a prior does not maximise the likelihood; use wald_test, or "
            "fit both models without one."
        )
    with precision(fit.coef, restricted.coef) as call:
        single = call.concrete and not np.ndim(fit.status)
        if single and fit.nobs != restricted.nobs:
            raise ValueError(
                f"Both fits must be of the same data; they count {fit.nobs} and "
                f"{restricted.nobs} observations."
            )
        powers = (np.asarray(f.boxcox).tolist() for f in (fit, restricted))
        if call.concrete and operator.ne(*powers):
            raise ValueError("Both fits must have the same boxcox to be compared.")
        full, nested = call.cast((fit.loglik, restricted.loglik))
        sound = fit.converged & restricted.converged & (fit.nobs == restricted.nobs)
        test = likelihood_ratio(jnp.where(sound, full, jnp.nan), nested, df)
        if single and sound and jax.device_get(jnp.isnan(test.statistic)):
            raise ValueError(
                "The restricted fit has the higher likelihood. Either it is not nested "
                "in the larger, or the larger missed its maximum: pass start= there."
            )
        return call.result(test)


def _independent(R: np.ndarray) -> bool:
    """Whether the rows are linearly independent, whatever the units of the columns."""
    for axis in 0, 1:
        sizes = np.abs(R).max(axis, keepdims=True, initial=0)
        R = R / np.where(sizes > 0, sizes, 1)
    return R.size > 0 and np.linalg.matrix_rank(R) == len(R)
