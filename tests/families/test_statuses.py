"""A status says what is so of the likelihood, whichever route found it."""

import dataclasses

import numpy as np
import pytest

import jaxvarma as jv
from tests import oracle
from tests.families.table import N, large, single

pytestmark = pytest.mark.slow

T = np.arange(float(N))
SEASON = np.array([3.0, -1, 4, 0])[np.arange(N) % 4]
# Models, each with a series that its differences make zero.
EXACT = {
    "d=1": (jv.ARIMA(0, 1, 0), 0 * T + 2),
    "d=2": (jv.ARIMA(0, 2, 0), T / 2),
    "D=1": (jv.ARIMA(seasonal=(0, 1, 0, 4)), SEASON),
    "d=1,D=1": (jv.ARIMA(0, 1, 0, seasonal=(0, 1, 0, 4)), SEASON + T / 2),
}


@pytest.mark.grid
@pytest.mark.parametrize("route", [single, large])
@pytest.mark.parametrize("name", EXACT)
def test_a_step_inside_a_gap_is_no_exact_fit(name, route):
    model, exact = EXACT[name]
    # No observed difference spans this gap.
    exact = np.where((T >= 20) & (T < 26), np.nan, exact)
    y = exact + 3 * (T > 22)
    fit, unbounded = route(model, [y, exact], stderr=None)
    assert (fit.status, unbounded.status) == (jv.Status.CONVERGED, jv.Status.DEGENERATE)
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, y), abs=1e-8)
    for factor in 0.999, 1.001:
        other = dataclasses.replace(fit.params, cov=factor * fit.params.cov)
        assert oracle.dense_loglik(other, y) < fit.loglik


def test_roots_that_slide_along_the_circle_have_not_converged():
    # Too many coefficients for this noise: most climbs outlast the step limit.
    ys = [np.random.default_rng(seed).normal(size=(30, 3)) for seed in (0, 2, 4, 5, 11)]
    model = jv.VARMA(2, 2)
    fits = large(model, ys, starts=1)
    again = large(model, ys, starts=1, start=np.stack([fit.coef for fit in fits]))
    for fit, later in zip(fits, again, strict=True):
        assert not (fit.converged and later.loglik > fit.loglik + 1e-3)
        companion = np.vstack([-np.hstack(list(fit.params.ma)), np.eye(3, 6)])
        if np.abs(np.linalg.eigvals(companion)).max() > 1 - 1e-4:
            assert "boundary" in str(fit.summary()).lower()
