"""`dtype="float32"` against the same fits in float64."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests.families.table import FAMILIES, N

E = np.random.default_rng(0).normal(size=(4, 121))
YS = 1e7 + E[:, 1:] + 0.6 * E[:, :-1]
slow = pytest.mark.slow


def assert_close(narrow, wide, exog=None):
    assert np.asarray(narrow.loglik).dtype == np.float64
    np.testing.assert_array_equal(narrow.status, wide.status)
    assert_allclose(narrow.loglik, wide.loglik, rtol=0, atol=0.01)
    ours, theirs = (fit.forecast(2, exog) for fit in (narrow, wide))
    assert np.all(np.abs(ours.mean - theirs.mean) < 0.05 * theirs.stderr)
    assert_allclose(ours.stderr, theirs.stderr, rtol=0.02)


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
@pytest.mark.costly
def test_a_high_level_and_any_scale_keep_their_digits(scale):
    x = 1.7e9 + np.random.default_rng(1).normal(size=122)
    y, model = scale * (YS[0] + 2 * (x[:120] - 1.7e9)), jv.ARIMA(1, 0, 1)
    narrow, wide = (jv.fit(model, y, x[:120], dtype=t) for t in ("float32", None))
    assert_close(narrow, wide, x[120:])
    assert np.all(np.abs(narrow.coef - wide.coef) < 0.05 * wide.stderr)
    assert_allclose(narrow.stderr, wide.stderr, rtol=0.02)
    again = jv.fit(model, y, x[:120], dtype="float32", start=wide.coef, starts=1)
    assert again.steps <= 3


@slow
@pytest.mark.grid
@pytest.mark.parametrize(
    "name", [x for x in FAMILIES if x not in ("custom", "outsider")]
)
def test_every_family_in_a_batch(name):
    family = FAMILIES[name]
    ys, x = [family.y[:N] + 1e7, family.y[:N] * np.nan], family.regressors(0, N)
    fits = jv.fit_batch(family.model, ys, x, dtype=np.float32)
    assert fits.status[1] == jv.Status.EMPTY
    assert fits.converged[0]
    assert fits.loglik[0] == pytest.approx(family.peak, abs=0.02)


@slow
def test_a_selection():
    ys = [YS[0], YS[1, :90] * 1e-30, 1e7 + E[2].cumsum(), np.full(50, np.nan)]
    options = {"max_p": 1, "max_q": 1, "average": True, "stderr": "observed"}
    narrow, wide = (jv.select_batch(ys, dtype=t, **options) for t in ("float32", None))
    assert narrow.models == wide.models
    assert narrow.status[3] == jv.Status.EMPTY
    assert_close(narrow[:3], wide[:3])
    assert_allclose(narrow[1].stderr, wide[1].stderr, rtol=0.02)
    assert_allclose(narrow[1].candidates.aicc[0], wide[1].aicc, rtol=0, atol=0.02)
    assert_close(jv.select(ys[0], dtype="float32", **options), wide[0])


@slow
def test_data_that_float32_cannot_hold_do_not_pass_for_converged():
    y = 1e8 * np.arange(120) + YS[0] - 1e7
    fits = jv.fit_batch(jv.ARIMA(0, 2, 1), [y], dtype="float32")
    assert not fits.converged[0]


def test_wrong_uses_are_named():
    with pytest.raises(ValueError, match="'float32' or 'float64'; got 'half'"):
        jv.fit(jv.ARIMA(), YS[0], dtype="half")
    with pytest.raises(ValueError, match="for data on the host"):
        jv.fit_batch(jv.ARIMA(), jnp.asarray(YS), dtype="float32")
