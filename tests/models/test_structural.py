"""Structural models against statsmodels' exact diffuse filter, and R on the Nile."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
import statsmodels.api as sm

import jaxvarma as jv
from tests import oracle, statespace_oracle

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
@pytest.mark.costly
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


@pytest.mark.parametrize("trend", [*NAMES, "damped"])
def test_the_autocovariances_are_those_of_the_system(trend):
    model, y = jv.Structural(trend, 4, cycle=True), NILE[:30] / 100
    with jax.enable_x64():
        coef = {x: jnp.array(0.3 + i / 20) for i, x in enumerate(model.blocks(()))}
        process, (ar, moments) = jax.device_get(
            (model.process(coef), model.autocovariances(coef))
        )
    for lag in model.unit_roots:
        y = y[lag:] - y[:-lag]
    # The spectrum on a fine grid gives the covariances of the differences.
    z = np.exp(2j * np.pi * np.arange(4096) / 4096)
    power = 2 * np.polyval(moments[::-1], z).real - moments[0]
    power /= np.abs(np.polyval([*-ar[::-1], 1], z)) ** 2
    cov = scipy.linalg.toeplitz(np.fft.ifft(power).real[: len(y)])
    expected = statespace_oracle.loglik(process, NILE[:30] / 100)
    # The diffuse density differs from that of the differences by a constant.
    shift = np.log(4) * len(model.unit_roots)
    assert oracle.gaussian_logpdf(y, cov) - shift == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_a_damped_slope_is_fitted_at_the_peak_of_the_dense_density(tmp_path):
    e = np.random.default_rng(2).normal(size=(3, 80))
    y = (scipy.signal.lfilter([1], [1, -0.8], e[0]) + e[1] / 2).cumsum() + e[2]
    fit = jv.fit(jv.Structural("damped"), y)

    def dense(coef):
        noise, level, slope, persistence = np.abs(coef)
        T, Q = np.array([[1, 1], [0, persistence]]), np.diag([level, slope])
        model = jv.StateSpace(Z=np.eye(1, 2), S=noise, T=T, Q=Q, diffuse=[0])
        return statespace_oracle.loglik(model, y)

    peak = scipy.optimize.minimize(lambda x: -dense(x), fit.coef, method="Nelder-Mead")
    assert fit.converged
    assert [dense(fit.coef), -peak.fun] == pytest.approx([fit.loglik] * 2, abs=1e-5)
    fit.save(tmp_path / "fit.npz")
    assert jv.load(tmp_path / "fit.npz").model == fit.model


@pytest.mark.slow
def test_a_drifting_coefficient_is_that_of_statsmodels(tmp_path):
    e = np.random.default_rng(0).normal(size=(4, 104))
    x = 1e3 * e[0, :, None]
    y = e[1].cumsum() / 2 + x[:, 0] * (2 + e[2].cumsum() / 3) / 1e3 + e[3]
    model = jv.Structural("level", varying=True)
    fit = jv.fit(model, y[:100], x[:100])
    assert fit.status == jv.Status.CONVERGED
    assert fit.names == ("irregular", "level", "x1.var")

    options = {"mle_regression": False, "use_exact_diffuse": True}
    other = sm.tsa.UnobservedComponents(y[:100], "llevel", exog=x[:100], **options)
    other.update(fit.coef[:2])
    system = sm.tsa.statespace.MLEModel(y[:100], 2, initialization="diffuse").ssm
    system["design"], system["obs_cov"] = other["design"], fit.coef[:1]
    system["transition"] = system["selection"] = np.eye(2)
    system["state_cov"] = np.diag(fit.coef[1:])
    smoothed = system.smooth()
    assert fit.loglik == pytest.approx(smoothed.llf + np.log(2 * np.pi), abs=1e-6)
    drift = fit.components(y[:100], x[:100])["x1"]
    np.testing.assert_allclose(drift, smoothed.smoothed_state[1], rtol=1e-5)

    fit.save(tmp_path / "fit.npz")
    forecast = jv.load(tmp_path / "fit.npz").forecast(4, x[100:]).mean
    level, slope = smoothed.smoothed_state[:, -1]
    np.testing.assert_allclose(forecast, level + slope * x[100:, 0], rtol=1e-6)
    later = fit.update(y[100:], x[100:])
    whole = jv.StateSpace(
        Z=np.hstack([x**0, x])[:, None],
        S=fit.coef[0],
        T=np.eye(2),
        Q=np.diag(fit.coef[1:]),
        diffuse=True,
    )
    assert later.loglik == pytest.approx(statespace_oracle.loglik(whole, y), abs=1e-5)
    both = jv.fit_batch(model, [y[:100], y[:60]], [x[:100], x[:60]])
    assert both.loglik[0] == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.slow
def test_other_specifications_share_one_program(caplog):
    rng = np.random.default_rng(0)
    y = rng.normal(size=90).cumsum() + rng.normal(size=90)
    jv.fit(jv.Structural("linear", 12), y[:60])
    models = [jv.Structural("level"), jv.Structural("smooth", 4, cycle=True)]
    models.append(jv.Structural("damped", 7, fixed={"seasonal": 0}))
    with caplog.at_level("DEBUG", "jaxvarma.cache"):
        fits = [jv.fit(model, y) for model in models]
    assert not caplog.records
    for fit in fits:
        dense = statespace_oracle.loglik(fit.params, y)
        assert fit.loglik == pytest.approx(dense, abs=1e-8)
        np.testing.assert_allclose(fit.state.mean, fit.apply(y).state.mean, atol=1e-8)
