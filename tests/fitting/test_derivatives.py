"""The implicit derivative of a fit, against finite differences of refits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from tests import oracle

pytestmark = pytest.mark.slow
N, H = 60, 3
# Refits are only as accurate as the search, so steps are large and extrapolated.
STEP, TOLERANCE = 0.01, 1e-3
ARMA, WALK = jv.ARIMA(1, 0, 1), jv.ARIMA(0, 1, 1)


@functools.cache
def program(model, method):
    """Outputs of a batch of fits, their status, and their derivatives in the data."""

    def outputs(y, exog):
        fit = jv.fit(model, y, exog[:N], method=method, starts=1, stderr=None)
        forecast = fit.forecast(H, exog[N:]).mean
        values = jnp.concatenate([fit.coef, fit.loglik[None], forecast])
        return values, (values, fit.status)

    return jax.jit(jax.vmap(jax.jacrev(outputs, (0, 1), has_aux=True)))


def sample(params, seed, gaps):
    rng = np.random.default_rng(seed)
    exog = rng.normal(size=(N + H, 1))
    return oracle.sample(rng, params, N, gaps) + 2 * exog[:N, 0], exog


def check(model, y, exog, method="auto"):
    """Compare slopes along y and along exog; return the fit and its derivatives."""
    rng = np.random.default_rng(1)
    u, v = rng.normal(size=y.shape), rng.normal(size=exog.shape)
    differences = []
    for h in STEP, 2 * STEP:
        ys = np.stack([y, y + h * u, y - h * u, y, y])
        exogs = np.stack([exog, exog, exog, exog + h * v, exog - h * v])
        results = program(model, method)(ys, exogs)
        (d_y, d_exog), (values, status) = jax.device_get(results)
        assert (status == status[0]).all()
        differences.append((values[1::2] - values[2::2]) / (2 * h))
    slopes = d_y[0] @ u, np.tensordot(d_exog[0], v)
    numeric = (4 * differences[0] - differences[1]) / 3
    np.testing.assert_allclose(slopes, numeric, rtol=TOLERANCE, atol=TOLERANCE / 2)
    assert not d_y[0][:, np.isnan(y)].any()
    return values[0], status[0], d_y[0]


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_an_interior_optimum(gaps):
    y, exog = sample(jv.Params([0.6], [0.3], cov=1.0), 0, gaps)
    values, status, d_y = check(ARMA, y, exog)
    assert status == jv.Status.CONVERGED
    ar, ma, mean, slope, cov, loglik = values[:6]
    params = jv.Params([ar], [ma], cov=cov, mean=mean + slope * exog[:N, 0])
    assert loglik == pytest.approx(oracle.dense_loglik(params, y), rel=1e-9)
    # A shift of all the data moves the mean and the forecasts, and nothing else.
    np.testing.assert_allclose(d_y.sum(1), [0, 0, 1, 0, 0, 0, 1, 1, 1], atol=1e-7)


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_a_unit_ma_root_stays_where_it_is(gaps):
    values, status, d_y = check(WALK, *sample(jv.Params(cov=1.0), 0, gaps))
    assert status == jv.Status.BOUNDARY
    assert values[0] == pytest.approx(-1, abs=1e-4)
    assert np.abs(d_y[0]).max() < 1e-4


def test_a_root_that_presses_against_the_circle_is_held_while_the_rest_move():
    y, exog = sample(jv.Params(cov=1.0), 0, 0)
    model = jv.ARIMA(1, 0, 0, mean=False)
    values, status, d_y = check(model, y + 1.1 ** np.arange(N), exog, "conditional")
    assert status == jv.Status.BOUNDARY
    assert values[0] == pytest.approx(1)
    assert not d_y[0].any()
    assert d_y[1].any()


@pytest.mark.parametrize("model", [ARMA, WALK], ids=str)
def test_an_unusable_series_has_derivative_zero(model):
    y, exog = sample(jv.Params([0.6], [0.3], cov=1.0), 0, 0)
    short, infinite = np.where(np.arange(N) < 2, y, np.nan), np.append(y[1:], np.inf)
    ys = np.stack([y, np.full(N, np.nan), short, infinite, np.full(N, 7.0)])
    (d_y, d_exog), (_, status) = program(model, "auto")(ys, np.stack([exog] * 5))
    names = [jv.Status(code).name for code in status.tolist()[1:]]
    assert names == ["EMPTY", "TOO_SHORT", "NON_FINITE", "DEGENERATE"]
    assert np.isfinite(oracle.flat((d_y, d_exog))).all()
    assert d_y[0].any()
    np.testing.assert_array_equal(d_y[1:], 0)
    np.testing.assert_array_equal(d_exog[1:4], 0)
