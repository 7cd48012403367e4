"""Structural models against statsmodels' exact diffuse filter, and R on the Nile."""

import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxvarma as jv

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy(float)
MACRO = jv.datasets.macro()
NAMES = {"level": "llevel", "linear": "lltrend", "smooth": "strend"}


def peer(model, y, exog=None):
    """The same model in statsmodels, and the shift to our diffuse log-likelihood."""
    cycle = dict.fromkeys(["cycle", "stochastic_cycle", "damped_cycle"], model.cycle)
    other = sm.tsa.UnobservedComponents(
        y,
        NAMES[model.trend],
        seasonal=model.period,
        exog=exog,
        use_exact_diffuse=True,
        **cycle,
    )
    diffuse = other.k_states - 2 * model.cycle
    if model.cycle:
        start = sm.tsa.statespace.Initialization(other.k_states)
        start.set((0, diffuse), "diffuse")
        start.set((diffuse, other.k_states), "stationary")
        other.ssm.initialize(start)
    return other, diffuse * np.log(2 * np.pi) / 2


def best(other):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return other.fit(disp=False, maxiter=500).llf


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e12])
def test_the_nile_in_any_units(unit):
    fit = jv.fit(jv.Structural("level"), unit * NILE)
    assert fit.status == jv.Status.CONVERGED
    np.testing.assert_allclose(fit.coef / unit**2, [15098.5, 1469.2], rtol=1e-4)
    assert fit.loglik + 99 * np.log(unit) == pytest.approx(-632.5456, abs=1e-4)
    other, _ = peer(fit.model, NILE)
    result = other.smooth(fit.coef / unit**2, cov_type="approx")
    np.testing.assert_allclose(fit.stderr / unit**2, result.bse, rtol=1e-3)
    parts = fit.components(unit * NILE)
    np.testing.assert_allclose(parts["level"] / unit, result.level.smoothed)
    np.testing.assert_allclose(
        parts.stderr["level"] / unit, result.level.smoothed_cov**0.5
    )


@pytest.mark.slow
def test_a_zero_variance_and_a_constant_have_their_statuses(tmp_path):
    noise = np.diff(np.random.default_rng(0).normal(size=101))
    fits = jv.fit_batch(
        jv.Structural("level"), [noise, np.ones(100), NILE[:1]], stderr="observed"
    )
    assert [jv.Status(x).name for x in fits.status] == [
        "BOUNDARY",
        "DEGENERATE",
        "TOO_SHORT",
    ]
    assert fits.coef[0, 0] == pytest.approx(noise.var(ddof=1), rel=1e-4)
    assert np.isnan(fits.stderr[0]).tolist() == [False, True]
    fits.save(tmp_path / "fit")
    again = jv.load(tmp_path / "fit")
    assert again.model == fits.model
    jax.tree.map(np.testing.assert_array_equal, again, fits)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "column", "regressor"),
    [
        (jv.Structural("linear", 4), "realinv", "unemp"),
        (jv.Structural("smooth", cycle=True), "realgdp", None),
    ],
    ids=str,
)
@pytest.mark.grid
def test_a_fit_matches_statsmodels(model, column, regressor):
    y = 100 * np.log(MACRO[column])
    y.iloc[[40, 41, 90]] = np.nan
    exog = regressor and MACRO[[regressor]]
    fit = jv.fit(model, y, exog)
    other, shift = peer(model, y, exog)
    result = other.smooth(fit.coef)
    assert fit.converged
    assert fit.loglik == pytest.approx(result.llf + shift, abs=1e-6)
    assert fit.loglik > best(other) + shift - 1e-6
    assert np.isfinite(fit.stderr).sum() >= 3
    frame = fit.components(y, exog).to_frame()
    assert frame.index.equals(y.index)
    for name in model.states(()):
        theirs = getattr(result, "trend" if name == "slope" else name).smoothed
        np.testing.assert_allclose(frame[name], theirs, atol=1e-6)
    future = regressor and np.ones((3, 1))
    theirs = result.get_forecast(3, exog=future)
    np.testing.assert_allclose(fit.forecast(3, future).mean, theirs.predicted_mean)
    np.testing.assert_allclose(fit.forecast(3, future).stderr, theirs.se_mean)


def test_bad_options_are_named():
    for options, message in ({"trend": "cubic"}, "trend"), ({"period": 2.5}, "period"):
        with pytest.raises(ValueError, match=message):
            jv.Structural(**options)
    with pytest.raises(ValueError, match="one variable"):
        jv.fit(jv.Structural(), np.ones((20, 2)))
