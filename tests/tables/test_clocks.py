"""Days without a midnight, waves on the local clock, and jumps in time."""

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma.tables.frames import future_times

MODEL = jv.ARIMA(1, 0, 0)
Y = np.random.default_rng(0).normal(size=120)
MONTHS = pd.date_range("2010-01-01", periods=120, freq="MS")


@pytest.mark.parametrize("declared", [False, True])
def test_a_day_without_a_midnight(declared):
    days = pd.date_range("2023-08-01", periods=60)
    days = days.tz_localize("America/Santiago", nonexistent="shift_forward")
    y, freq = pd.Series(Y[:60], days), "D" if declared else None
    whole, early = (jv.fit(MODEL, x, stderr=None, freq=freq) for x in (y, y[:30]))
    assert whole.rows == whole.nobs == 60
    assert future_times(early.labels, 30).tolist() == days[30:].tolist()
    assert early.update(y[30:33]).update(y[33:34]).nobs == 34


def test_waves_can_follow_the_local_clock():
    hours = pd.date_range("2023-03-20", periods=300, freq="h", tz="Europe/Berlin")
    wave = np.cos(2 * np.pi * hours.hour / 24)
    with pytest.warns(UserWarning, match="local=True"):
        elapsed = jv.fourier(hours, 24, 1)
    assert elapsed.equals(jv.fourier(hours, 24, 1, local=False))
    parts = [jv.fourier(hours[:100], 24, 1, h=h, local=True) for h in (None, 200)]
    np.testing.assert_allclose(pd.concat(parts)["cos1_24"], wave, atol=1e-9)


def test_a_lone_last_row_draws_a_warning():
    typed = MONTHS[:-1].append(pd.DatetimeIndex(["2200-12-01"]))
    with pytest.warns(UserWarning, match="jumps from 2019-11-01 to 2200-12-01"):
        jv.fourier(typed, 12, 1)


def test_update_has_the_same_guard():
    fit = jv.fit(MODEL, pd.Series(Y, MONTHS), stderr=None)
    with pytest.warns(UserWarning, match="jumps from 2019-12-01 to 2030-01-01"):
        assert fit.update(pd.Series(1.0, pd.DatetimeIndex(["2030-01-01"]))).rows == 241
    minutes = pd.date_range("2020-01-01", periods=120, freq="min")
    fit = jv.fit(MODEL, pd.Series(Y, minutes), stderr=None)
    with pytest.raises(ValueError, match="jumps from 2020-01-01 02:00:00 to 2202"):
        fit.update(
            pd.Series(1.0, pd.DatetimeIndex(["2020-01-01 02:00", "2202-01-01 02:01"]))
        )
