"""Short, sparse and otherwise awkward series, and what selection says of them."""

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma import Status
from jaxvarma.selection.notices import has_cycle
from tests.selection.conftest import SEASONAL, draw

# One series of this length puts the short ones of its batch in the shared program.
LONG = draw(0, 100)
NO_LAGS = {"max_p": 0, "max_q": 0, "max_P": 0, "max_Q": 0, "stderr": None}


def awkward(rng, n):
    """One series of each kind, with n rows."""
    time, noise = np.arange(n), rng.normal(size=n)
    return [
        100 + 10 * noise,
        rng.poisson(2, n),
        rng.poisson(5, n) * (rng.random(n) < 0.15),
        50 + 20 * (time >= rng.integers(n)),
        50 + 20 * (time >= rng.integers(n)) + noise,
        np.full(n, 7),
        1e9 + noise.cumsum(),
        20 + time + noise,
        np.resize(rng.integers(1, 4, 4), n) + (rng.random(n) < 0.1),
    ]


def assert_sane(ys, fits, exog=None):
    forecast = fits.forecast(4, exog)
    for y, status, *moments in zip(
        ys, fits.status, forecast.mean, forecast.stderr, strict=True
    ):
        y, (mean, stderr) = y[~np.isnan(y)], moments
        if status > Status.DEGENERATE:
            assert len(y) < 4 and np.isnan(mean).all(), (y, status)
            continue
        spread = np.ptp(y) + 1e-9 * np.abs(y).max()
        assert np.all(np.abs(mean - y.mean()) <= 4 * spread), (y, mean)
        assert mean.any() or not y[-4:].any(), (y, mean)
        if status == Status.DEGENERATE:
            # Only a pattern without a single exception is taken for exact.
            changes = y, np.diff(y), y[4:] - y[:-4]
            assert any(len(set(x)) == 1 for x in changes), y
        else:
            assert status <= Status.BOUNDARY, (y, status)
            assert np.all((spread / 200 < stderr) & (stderr < 10 * spread)), (y, stderr)


@pytest.mark.slow
@pytest.mark.parametrize("average", [False, True])
def test_a_sweep_of_short_series(average):
    rng = np.random.default_rng(average)
    ys = [np.asarray(y, float) for n in range(1, 31) for y in awkward(rng, n)]
    assert_sane(ys, jv.select_batch([*ys, LONG], average=average, **SEASONAL)[:-1])


@pytest.mark.slow
def test_a_sweep_with_gaps():
    rng = np.random.default_rng(2)
    ys = [y for n in range(1, 31) for y in awkward(rng, n)]
    ys = [np.where(rng.random(len(y)) < 0.15, np.nan, y) for y in ys]
    limits = {"max_p": 1, "max_q": 1, "max_d": 1}
    assert_sane(ys, jv.select_batch(ys, average=True, **limits))


@pytest.mark.slow
def test_a_step_across_a_gap_is_no_exact_fit():
    fit = jv.fit(jv.ARIMA(0, 1, 0), [50, 50, 50, np.nan, 70, 70, 70, 70.0])
    assert fit.status == Status.CONVERGED
    assert fit.params.cov == pytest.approx(20**2 / 2 / 6)


@pytest.mark.slow
def test_a_sweep_with_seasonal_dummies(general):
    rng, dummies = np.random.default_rng(3), np.eye(4)[np.arange(34) % 4][:, 1:]
    ys = [
        y + dummies[:n] @ [3, -2, 5]
        for n in range(9, 31, 3)
        for y in awkward(rng, n)[:3]
    ]
    fits = jv.select_batch(ys, [dummies[: len(y)] for y in ys], **SEASONAL)
    assert not fits.orders[:, 4].any()
    assert_sane(ys, fits, np.array([dummies[len(y) :][:4] for y in ys]))


def test_few_rows_keep_their_mean_and_their_doubt():
    ys = [[1010, 990, 1030], [10, 14, 7, 12], [0] * 40 + [3, 0], [2, 3, 3, 2, 1, 1]]
    forecast = jv.select_batch([*ys, LONG], **SEASONAL)[:-1].forecast(1)
    np.testing.assert_allclose(forecast.mean.ravel(), list(map(np.mean, ys)))
    np.testing.assert_allclose(forecast.stderr.ravel(), list(map(np.std, ys)))


def test_an_exact_fit_needs_many_rows_and_is_called_degenerate():
    wave = 5 + np.sin(np.arange(103))
    short, long = jv.select_batch([wave[:14], wave[:100]], D=0, **SEASONAL)
    assert short.converged and short.forecast(1).stderr > 0.05
    assert Status.DEGENERATE in short.candidates.status
    assert long.status == Status.DEGENERATE
    np.testing.assert_allclose(long.forecast(3).mean, wave[100:], atol=1e-3)


@pytest.mark.slow
def test_a_chosen_difference_gives_way_to_a_regressor(general):
    time = np.arange(60)
    december = pd.DataFrame({"december": 1.0 * (time % 12 == 11)})
    y = 100 + 10 * np.sin(2 * np.pi * time / 12) + 25 * december["december"].to_numpy()
    y += np.random.default_rng(0).normal(size=60)
    options = {
        "period": 12,
        "max_p": 2,
        "max_q": 0,
        "max_P": 0,
        "max_Q": 0,
        "stderr": None,
    }
    assert jv.select(y, **options).model.seasonal[1] == 1
    fit = jv.select(y, december, **options)
    assert fit.converged and fit.model.seasonal[1] == 0
    assert fit.coef[fit.names.index("december")] == pytest.approx(25, abs=2)
    with pytest.raises(ValueError, match="leave out december"):
        jv.select(y, december, D=1, **options)


@pytest.mark.slow
def test_constant_and_lagged_regressors(general):
    frame = pd.DataFrame({"y": LONG.cumsum(), "price": draw(1, 100), "ones": 1.0})
    with pytest.raises(ValueError, match=r"leave out ones\.$"):
        jv.select(frame, ["price", "ones"], value="y", **NO_LAGS)
    frame["before"] = frame["price"].shift(1)
    padded, cut = (
        jv.select(x, ["price", "before"], value="y", **NO_LAGS)
        for x in (frame, frame[1:])
    )
    assert padded.nobs == cut.nobs == 98
    np.testing.assert_allclose(padded.coef, cut.coef, 1e-6)


def test_a_cycle_is_found_and_seldom_imagined():
    rng, year = np.random.default_rng(0), 365.25 / 7
    time, noise = np.arange(160), rng.normal(size=(300, 160))
    for pattern in 4 * np.sin(2 * np.pi * time / year), 12.0 * (time % year < 1):
        assert np.mean([has_cycle(x + pattern, year) for x in noise[:30]]) > 0.9
    assert np.mean([has_cycle(x, year) for x in (*noise, *noise.cumsum(1))]) < 0.01


@pytest.mark.slow
def test_weekly_dates_with_a_yearly_pattern_get_a_notice(general):
    index = pd.date_range("2019-01-06", periods=160, freq="W")
    noise = pd.Series(draw(0, 160), index)
    y = noise + 10 * np.sin(2 * np.pi * np.arange(160) / 52.18)
    with pytest.warns(UserWarning, match=r"every 52\.18 rows.*period=52"):
        jv.select(y, **NO_LAGS)
    # Warnings are errors, so these are silent.
    assert jv.select(y, period=1, **NO_LAGS).converged
    assert jv.select(noise, **NO_LAGS).converged


@pytest.mark.slow
def test_differencing_cointegrated_variables_gets_a_notice(general):
    walks = np.random.default_rng(0).normal(size=(200, 2)).cumsum(0)
    tied = np.c_[walks[:, 0], 2 * walks[:, 0] + draw(1, 200)]
    with pytest.warns(UserWarning, match="cointegrated"):
        assert jv.select(tied, **NO_LAGS).model.d == 1
    assert jv.select(tied, d=1, **NO_LAGS).converged
    assert jv.select(walks, **NO_LAGS).model.d == 1
