"""Complete VARX and VECM fits, which need no program."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import statespace_oracle
from tests.families.table import WALKS, N, X

Y = WALKS[:N]
MODELS = [
    jv.VARX(0),
    jv.VARX(2, constant=False, fixed={"ar1[0,1]": 0.1}),
    jv.VECM(0, 0, "none"),
    jv.VECM(2, 2, "trend"),
    jv.VECM(1, 1, "restricted trend", fixed={"alpha[0,0]": 0, "gamma1[1,0]": 0.1}),
    jv.VECM(1, 1, "restricted constant", span=[[1, 0], [-1, 0], [0, 1]]),
]


def dense_loglik(fit, coef):
    return statespace_oracle.loglik(fit.model.process(fit.layout.split(coef)), Y)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_peak_and_its_curvature_are_those_of_the_dense_density(model):
    fit = jv.fit(model, Y)
    assert [x.search for x in fit.routes] == ["closed_form"]
    assert fit.loglik == pytest.approx(dense_loglik(fit, fit.coef), abs=1e-8)
    free, size = fit.layout.free, 1e-2
    root = np.linalg.cholesky(fit.coef_cov[free][:, free])
    for z in np.random.default_rng(0).normal(size=(3, len(root))):
        step = np.zeros(len(free))
        step[free] = size * root @ z / np.linalg.norm(z)
        falls = [fit.loglik - dense_loglik(fit, fit.coef + x) for x in (step, -step)]
        assert_allclose(falls, size**2 / 2, rtol=0.02)


@pytest.mark.parametrize("model", [jv.VARX(1, 2), jv.VECM(2, 1, "trend")], ids=str)
def test_the_state_is_that_of_the_filter(model):
    fit = jv.fit(model, Y, X[:N])
    filtered = fit.apply(Y, X[:N])
    assert fit.loglik == pytest.approx(filtered.loglik, abs=1e-9)
    for own, theirs in zip(fit.state, filtered.state, strict=True):
        assert_allclose(own, theirs, atol=1e-9)


@pytest.mark.slow
def test_a_subclass_with_another_equation_is_searched():
    class Halved(jv.VARX):
        def equation(self, coef):
            ar, constant, slope = super().equation(coef)
            return ar / 2, constant, slope

    fit, plain = jv.fit(Halved(1), Y, stderr=None), jv.fit(jv.VARX(1), Y)
    assert_allclose(fit.coef[:4], 2 * plain.coef[:4], atol=1e-4)
