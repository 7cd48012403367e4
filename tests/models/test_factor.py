"""Dynamic factor models against Stata and statsmodels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import DynamicFactor
from statsmodels.tsa.statespace.tests.results import results_dynamic_factor as stata

import jaxvarma as jv
from jaxvarma.likelihood.registry import Method
from jaxvarma.models import density
from tests import statespace_oracle
from tests.published import E1

MODEL = jv.DynamicFactor(1, 2, mean=False)
# Where Stata and statsmodels have each of our coefficients.
ORDER = [0, 1, 2, 6, 7, 3, 4, 5]


@pytest.mark.slow
def test_estimates_and_errors_are_statas():
    fit, expected = jv.fit(MODEL, E1), stata.lutkepohl_dfm
    assert fit.loglik == pytest.approx(expected["loglike"], abs=1e-4)
    assert_allclose(fit.coef, np.array(expected["params"])[ORDER], rtol=1e-4)
    assert_allclose(fit.stderr, np.array(expected["bse_oim"])[ORDER], rtol=3e-3)
    assert fit.impulse_response(4).mean.shape == (5, 3, 1)
    with pytest.raises(ValueError, match="unobserved states"):
        fit.granger_test(0, 1)


@pytest.mark.slow
def test_a_ragged_edge_and_the_smoothed_factor():
    y = E1.copy()
    y.iloc[:10, 0] = y.iloc[-2:, 1] = y.iloc[-1:, 2] = y.iloc[30] = np.nan
    fit = jv.fit(MODEL, y)
    other = DynamicFactor(y.to_numpy(), 1, 2)
    other.ssm.tolerance = 0
    peer = other.smooth(fit.coef[np.argsort(ORDER)], cov_type="none")
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-7)
    assert_allclose(other.score(peer.params)[ORDER] * fit.stderr, 0, atol=1e-3)
    factor = fit.components(y).to_frame()["factor1"]
    assert_allclose(factor, peer.factors.smoothed[0], atol=1e-7)


def test_autoregressive_noise_has_statas_likelihood():
    expected = stata.lutkepohl_dfm_ar2
    layout = jv.DynamicFactor(1, 1, error_order=2, mean=False).bind((3,), 0)
    coef = np.array(expected["params"])[[0, 1, 2, 6, 7, 9, 11, 8, 10, 12, 3, 4, 5]]
    loglik = jv.loglik(jax.jit(layout.process)(coef), E1)
    peer = DynamicFactor(E1.to_numpy(), 1, 1, error_order=2)
    peer.ssm.tolerance = 0
    assert loglik == pytest.approx(peer.loglike(expected["params"]), abs=1e-8)
    # Stata's variances are given to three digits.
    assert loglik == pytest.approx(expected["loglike"], rel=1e-6)


def test_collapsed_rows_keep_the_likelihood_with_fewer_cells_than_factors():
    rng, layout = np.random.default_rng(0), jv.DynamicFactor(2, 1).bind((4,), 0)
    coef, y = rng.uniform(0.1, 0.4, len(layout.names)), rng.normal(size=(30, 4))
    y[rng.uniform(size=y.shape) < 0.5] = np.nan
    collapsed = jax.jit(density.loglik, static_argnums=(0, 4))(
        layout, coef, y, y[:, :0], Method()
    )
    loadings = np.c_[coef[:4], np.r_[0, coef[4:7]]]
    peer = DynamicFactor(y - coef[-4:], 2, 1)
    expected = peer.loglike(np.r_[loadings.ravel(), coef[11:15], coef[7:11]])
    assert collapsed == pytest.approx(expected, abs=1e-8)


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="less than the 3 variables"):
        jv.fit(jv.DynamicFactor(3, 1), E1)
    with pytest.raises(ValueError, match=r"shape \(n, k\)"):
        jv.fit(MODEL, np.arange(20.0))


@pytest.mark.parametrize(("error_order", "quarterly"), [(1, ()), (0, [4]), (1, [4])])
def test_only_the_noise_that_needs_a_state_is_filtered(error_order, quarterly):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(14, 5))
    y[:3, 0] = y[-2:, 1] = y[6, 2] = y[np.arange(14) % 3 < 2, 4] = np.nan
    model = jv.DynamicFactor(1, 1, error_order=error_order, quarterly=quarterly)
    layout = model.layout((5,), 0)
    coef = layout.split(rng.uniform(0.2, 0.8, len(layout.names)))
    cheaper = jax.jit(model.for_cells(~np.isnan(y)).equivalent, static_argnums=3)
    process, few, rest = jax.device_get(cheaper(coef, y, np.zeros_like(y), False))
    assert few.shape[1] == (4 if error_order else 2)
    dense = statespace_oracle.loglik(jax.device_get(jax.jit(model.process)(coef)), y)
    assert statespace_oracle.loglik(process, few) + rest == pytest.approx(dense, 1e-10)
