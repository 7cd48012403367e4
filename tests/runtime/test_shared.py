import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.runtime import shared
from tests.oracle import dense_loglik

MACRO = jv.datasets.macro()
Y = np.asarray(MACRO["unemp"])
X = np.column_stack([MACRO["infl"], MACRO["tbilrate"]])
GAPS = np.where(np.isin(np.arange(len(Y)), [0, 30, 31, 90, len(Y) - 1]), np.nan, Y)
PADDED = np.r_[np.nan, np.nan, Y[:80], np.nan]
AIRLINE = jv.ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12))

ORDINARY = [
    (jv.ARIMA(0, 0, 0), Y[:9], None),
    (jv.ARIMA(2, 0, 1), PADDED, None),
    (jv.ARIMA(1, 1, 1, mean=True), Y, X),
    (jv.ARIMA(0, 2, 2), Y[:70], None),
    (jv.ARIMA(5, 1, 0, mean=True, fixed={"drift": 0.01}), Y, None),
    (jv.ARIMA(1, 1, 0, mean=True), PADDED, None),
    (jv.ARIMA(1, 0, 0, seasonal=(0, 1, 0, 4), mean=True), Y, None),
]
OTHERS = [
    (jv.ARIMA(3, 0, 0, fixed={"ar2": 0.0}), Y, None),
    (jv.ARIMA(2, 1, (1, 4), fixed={"ar1": 0.6}), Y, None),
    (AIRLINE, Y, None),
    (jv.ARIMA(2, 0, 0, seasonal=(1, 1, 1, 4), mean=True), Y, X),
    (jv.ARIMA(1, 1, 1), GAPS, None),
    (jv.VARMA(2), X, None),
    (jv.VARMA(1, 1, d=1), X, Y[:, None]),
]


def name(case):
    return str(case[0])


def dense(fit, coef, y, exog):
    y = y[~np.isnan(y)]
    effect = 0 if exog is None else exog @ coef[fit.layout.parts["exog"]]
    return dense_loglik(fit.layout.process(coef), y - effect)


@pytest.mark.parametrize("case", ORDINARY, ids=name)
def test_a_shared_fit_is_a_peak_of_the_dense_density(case):
    model, y, exog = case
    fit = jv.fit(model, y, exog)
    assert fit.status == jv.Status.CONVERGED and fit.model == model
    assert fit.loglik == pytest.approx(dense(fit, fit.coef, y, exog), abs=1e-8)
    # Along a column of the covariance, the quadratic falls by a half at one error.
    step, free = 0.01, fit.layout.free
    for direction in fit.coef_cov[free] / fit.stderr[free, None]:
        up, down = (
            dense(fit, fit.coef + x * direction, y, exog) - fit.loglik
            for x in (step, -step)
        )
        assert abs(up - down) / (2 * step) < 1e-3
        assert (up + down) / step**2 == pytest.approx(-1, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("case", [ORDINARY[2], ORDINARY[5], *OTHERS], ids=name)
@pytest.mark.grid
def test_shared_and_specific_programs_agree(case, monkeypatch):
    fit = jv.fit(*case)
    monkeypatch.setattr(shared, "LENGTHS", (0,))
    own = jv.fit(*case)
    assert jax.tree.structure(fit) == jax.tree.structure(own)
    assert fit.loglik == pytest.approx(own.loglik, abs=1e-6)
    assert (fit.status, fit.nobs, fit.rows) == (own.status, own.nobs, own.rows)
    assert np.all(
        np.abs(fit.coef - own.coef) <= 1e-3 * np.nan_to_num(own.stderr, nan=1)
    )
    rest = [(x.params, x.state, x.stderr) for x in (fit, own)]
    for ours, theirs in zip(*map(jax.tree.leaves, rest), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4, strict=True)


# Nine lags on differenced noise end at the circle, where a fresh search may stall.
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_other_orders_lengths_and_horizons_compile_nothing(compiled):
    def look(model, y, exog, lags):
        fit = jv.fit(model, y, exog)
        fit.forecast(lags, None if exog is None else exog[:lags])
        jv.diagnostics.ljung_box(fit.residuals(y, exog), lags)
        jv.fit(model, y, exog, start=fit.coef, starts=1)
        jv.fit_batch(model, [y, y], exog)

    look(jv.ARIMA(1, 0, 1), Y, None, 3)
    compiled()
    with jax.no_tracing():
        for lags, case in enumerate(ORDINARY, 4):
            look(*case, lags)
        look(jv.ARIMA(4, 1, 5), np.random.default_rng(0).normal(size=1024), None, 60)
    assert compiled() == []


@pytest.mark.parametrize("case", ORDINARY[1:5], ids=name)
def test_a_search_begins_at_the_start_that_it_is_given(case):
    model, y, exog = case
    start = 0.7 * jv.fit(model, y, exog).coef
    (fit,) = jv.fit_batch(model, [y], exog, start=start, starts=1, max_steps=0)
    kept = fit.layout.free[:-1]  # The variance is profiled out.
    np.testing.assert_allclose(fit.coef[:-1][kept], start[:-1][kept], rtol=1e-9)


def test_a_start_outside_the_circle_is_pulled_in_and_one_of_nan_is_invalid():
    model, starts = jv.ARIMA(1, 0, 1), [[1.5, -3, 0, 1], [np.nan] * 4]
    fits = jv.fit_batch(model, [Y, Y], start=starts, starts=1, max_steps=0)
    assert np.all(np.abs(fits.coef[0, :2]) < 1)
    assert fits.status[1] == jv.Status.INVALID_START


def test_a_small_batch_holds_the_fits_of_its_series():
    model, ys = jv.ARIMA(1, 1, 1), [Y, Y[:50], np.full(9, np.nan), np.ones(30), Y[:2]]
    fits = jv.fit_batch(model, ys)
    names = [jv.Status(status).name for status in fits.status]
    assert names == ["CONVERGED", "CONVERGED", "EMPTY", "DEGENERATE", "TOO_SHORT"]
    np.testing.assert_array_equal(fits.coef[1], jv.fit(model, ys[1]).coef)


def test_a_large_or_unusual_job_has_its_own_program():
    def is_small(model, fits=1, rows=200, method="auto"):
        plan = shared.Plan(model.bind((), 0), shared.Method(method))
        return shared.is_small(plan, fits, rows)

    assert is_small(jv.ARIMA(5, 2, 5), fits=100, rows=1024) and is_small(AIRLINE)
    assert not is_small(AIRLINE, fits=1000) and not is_small(AIRLINE, rows=10_000)
    assert not is_small(AIRLINE, method="css") and not is_small(jv.ARIMA(30))


_LOOK = """
import sys, jax, numpy as np, jaxvarma as jv
def count(event, *_, **__):
    if event.endswith("backend_compile_duration"):
        print("Compiled by JAX")
jax.monitoring.register_event_duration_secs_listener(count)
seed, n, h, order, seasonal, lags = {}
y = np.random.default_rng(seed).normal(size=(n, 2))
fit = jv.fit(jv.ARIMA(*order), y[:, 0].cumsum())
str(fit.summary()), fit.forecast(h).interval(), fit.smooth(y[:, 0].cumsum())
jv.diagnostics.ljung_box(fit.residuals(y[:, 0].cumsum()), h)
jv.fit(jv.ARIMA(*order, seasonal=seasonal), y[:, 0], y[:, 1:]).forecast(h, y[:h, 1:])
jv.select(y[:, 0], period=seasonal[3]).forecast(h)
jv.fit(jv.VARMA(lags), y).forecast(h)
"""


@pytest.mark.slow
def test_a_new_process_with_a_warm_cache_compiles_nothing(script):
    first = script(_LOOK.format((0, 200, 8, (1, 0, 1), (0, 1, 1, 4), 2)))
    second = script(_LOOK.format((1, 700, 30, (3, 1, 0), (1, 0, 0, 12), 3)))
    assert "Compiled by JAX" in first and "Loaded" in second
    assert "Compiled" not in second
