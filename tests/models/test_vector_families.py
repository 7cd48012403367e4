"""Each vector family in a traced batch, with gaps, in any units, and through a file."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR, VARMAX, VECM, DynamicFactor

import jaxvarma as jv
from tests.published import E1, E6

pytestmark = pytest.mark.slow

GROWTH = E1.to_numpy()


def fitted(model, y, tmp_path, exog=None):
    """The fit of y, once those of its variants are seen to agree with it."""
    units, gaps = np.array([1e-8, 1e9, 3.0])[: y.shape[1]], y.copy()
    gaps[20:23, 0] = gaps[40] = gaps[-2:, 1] = np.nan
    ys = np.stack([y, y * units, gaps, np.nan * y])
    fits = jax.device_get(jax.jit(lambda ys: jv.fit_batch(model, ys, exog))(ys))
    assert fits.converged.tolist() == [True, True, True, False]
    assert fits.status[3] == jv.Status.EMPTY
    shift = fits.nobs[0] * np.log(units).mean()
    assert fits.loglik[1] + shift == pytest.approx(fits.loglik[0], abs=1e-6)
    assert fits.nobs[2] == fits.nobs[0] - np.isnan(gaps).sum()
    assert 0 < fits.loglik[2] - fits[0].apply(gaps, exog).loglik < 2

    fits.save(tmp_path / "fits")
    loaded = jv.load(tmp_path / "fits")
    assert loaded.model == model
    future = None if exog is None else exog[:3]
    forecasts = loaded.forecast(3, future).mean
    assert_allclose(forecasts, fits.forecast(3, future).mean, rtol=0)
    assert_allclose(forecasts[1] / units, forecasts[0], rtol=1e-4)
    assert str(model) in str(loaded[0].summary())
    return loaded[0], forecasts[0]


def test_vecm(tmp_path):
    fit, forecast = fitted(jv.VECM(3, 1, "restricted trend"), E6, tmp_path)
    peer = VECM(E6, k_ar_diff=3, deterministic="coli").fit()
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-7)
    assert_allclose(forecast, peer.predict(3), atol=1e-8)


def test_varx(tmp_path):
    y, x = GROWTH[:, :2], GROWTH[:, 2:]
    fit, forecast = fitted(jv.VARX(1, 1), y, tmp_path, x)
    both = np.r_[x, x[:3]]
    both = np.c_[both, np.roll(both, 1)]
    peer = VAR(y, both[:75]).fit(1)
    assert fit.names[-2:] == ("x1.lag1[0]", "x1.lag1[1]")
    assert_allclose(fit.coef[-6:], peer.params[:3].ravel(), rtol=1e-6)
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-7)
    assert_allclose(forecast, peer.forecast(y[-1:], 3, both[75:]), rtol=1e-6)
    later = fit.apply(y[:70], x[:70]).update(y[70:], x[70:])
    assert_allclose(later.state.mean, fit.state.mean, atol=1e-12)
    assert later.loglik == pytest.approx(fit.loglik)


def test_dynamic_factor(tmp_path):
    fit, _ = fitted(jv.DynamicFactor(1, 1), GROWTH, tmp_path)
    # statsmodels finds this maximum if the data are in per cent.
    peer = DynamicFactor(100 * GROWTH, 1, 1, exog=np.ones(75))
    peer = peer.fit(disp=False, maxiter=2000, cov_type="none")
    assert fit.loglik == pytest.approx(peer.llf + 225 * np.log(100), abs=1e-4)
    assert_allclose(100 * fit.coef[:3], abs(peer.params[:3]), rtol=1e-3)
    assert fit.status == jv.Status.BOUNDARY  # Consumption has no noise of its own.


@pytest.mark.filterwarnings("ignore:.*identification")
def test_echelon(tmp_path):
    y = GROWTH[:, [2, 1]]
    fit, _ = fitted(jv.Echelon((1, 0)), y, tmp_path)
    ar, ma, root = fit.params.ar, fit.params.ma, np.linalg.cholesky(fit.params.cov)
    coef = np.r_[ar.ravel(), ma.ravel(), root[np.tril_indices(2)]]
    peer = VARMAX(y - fit.params.mean, order=(1, 1), trend="n")
    peer.ssm.tolerance = 0
    assert fit.loglik == pytest.approx(peer.loglike(coef), abs=1e-6)
    assert np.linalg.matrix_rank(np.hstack([*ar, *ma]), 1e-10) == 1


@pytest.mark.slow
def test_a_collinear_regressor_is_named_despite_its_lags():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(60, 2)), np.c_[rng.normal(size=60), np.ones(60)]
    with pytest.raises(ValueError, match="column 1 of exog is not identified"):
        jv.fit(jv.VARX(1, 1), y, x)
