"""Every family maximises the likelihood that `method=` names, or refuses it."""

import dataclasses

import pytest

import jaxvarma as jv
from tests.families.table import FAMILIES, N, single

EXACT = "kalman", "cholesky", "css", "parallel"
APPROXIMATE = "profile", "conditional", "whittle"
# The first row of each class.
NAMES = {type(row.model): name for name, row in reversed(FAMILIES.items())}.values()


@pytest.mark.slow
@pytest.mark.grid
@pytest.mark.parametrize("method", EXACT + APPROXIMATE)
@pytest.mark.parametrize("name", sorted(NAMES))
def test_a_method_is_used_or_refused(name, method):
    family = FAMILIES[name]
    y, x = family.y[:N], family.regressors(0, N)
    try:
        (fit,) = single(family.model, [y], [x], method=method, stderr=None)
    except ValueError as error:
        assert f"method={method!r}" in str(error)
        assert method not in ("kalman", "parallel")
        assert not isinstance(family.model, jv.ARIMA | jv.VARMA | jv.Echelon)
        return
    errors = y if x is None else y - family.effect(fit, x)

    def loglik(process):
        """Raises if the method cannot take the process that it claims to fit."""
        return jv.loglik(process, errors, method=method)

    top = loglik(fit.params)
    if method in EXACT:
        assert fit.status == jv.Status.CONVERGED
        assert [fit.loglik, top] == pytest.approx([family.peak] * 2, abs=1e-6)
        return
    assert fit.loglik < family.peak - 1e-5
    if fit.status == jv.Status.STALLED:
        # An approximation can rise all the way to the edge, and then has no peak.
        return
    assert fit.converged
    assert fit.loglik == pytest.approx(family.dense_loglik(fit, y), abs=1e-8)
    for factor in 0.9999, 1.0001:
        other = dataclasses.replace(fit.params, cov=factor * fit.params.cov)
        assert loglik(other) < top
