"""pandas' own date ranges are the truth for gaps and for the dates of forecasts."""

import numpy as np
import pandas as pd
import pytest

from jaxvarma._core.labels import Labels
from jaxvarma.tables.cycles import season
from jaxvarma.tables.frames import future_times
from jaxvarma.tables.inputs import tabulate
from jaxvarma.tables.layout import Roles

N, H = 40, 30


def dates(start, freq, **options):
    return pd.date_range(start, periods=N + H, freq=freq, **options)


CALENDARS = {
    "years": (pd.Index(np.arange(1950, 1950 + N + H)), 1),
    "fifth years": (pd.Index(1700 + 5 * np.arange(N + H)), 1),
    "quarters": (pd.period_range("1959Q1", periods=N + H, freq="Q"), 4),
    "fiscal quarters": (pd.period_range("1959Q1", periods=N + H, freq="Q-MAR"), 4),
    "durations": (pd.timedelta_range(0, periods=N + H, freq="250ms"), 1),
    "days": (dates("2020-02-01", "D"), 7),
    "days in 1600": (dates("1600-02-01", "D", unit="s"), 7),
    "business days": (dates("2020-02-01", "B"), 5),
    "weeks": (dates("2020-02-01", "W-WED"), 1),
    "four weeks": (dates("2020-02-01", "28D"), 1),
    "half months": (dates("2019-11-01", "SMS"), 1),
    "month starts": (dates("2019-11-01", "MS"), 12),
    "month ends": (dates("2019-11-01", "ME"), 12),
    "mid-month": (dates("2019-11-01 09:30", "MS") + pd.Timedelta(days=14), 12),
    "business month ends": (dates("2019-11-01", "BME"), 12),
    "business month starts": (dates("2019-11-01", "BMS"), 12),
    "quarter ends": (dates("2019-11-01", "QE"), 4),
    "year starts": (dates("1950-01-01", "YS"), 1),
    "minutes": (dates("2020-02-01", "15min", unit="ns"), 1),
    "hours into summer": (dates("2021-03-27", "h", tz="Europe/Berlin"), 24),
    "hours into winter": (dates("2021-10-30", "h", tz="Europe/Berlin"), 24),
    "hours before winter": (dates("2021-10-29", "h", tz="Europe/Berlin"), 24),
    "local days": (dates("2021-03-01", "D", tz="America/New_York"), 7),
    "local days before summer": (dates("2021-01-20", "D", tz="America/New_York"), 7),
    "UTC days": (dates("2021-03-01", "D", tz="UTC").tz_convert("Europe/Berlin"), 7),
    "local months": (dates("2019-11-01", "ME", tz="Australia/Sydney"), 12),
}


def single(y):
    return tabulate(y, None, Roles(), None, batch=False, vector=None)


@pytest.mark.parametrize("name", CALENDARS)
def test_shuffled_rows_are_sorted_and_absent_ones_are_gaps(name):
    times, period = CALENDARS[name]
    expected = np.arange(N) ** 2.0
    expected[[1, 17, 18, 30]] = np.nan
    kept = np.random.default_rng(0).permutation(np.flatnonzero(expected >= 0))
    y, _, labels = single(pd.Series(expected[kept], times[kept]))
    np.testing.assert_array_equal(y, expected)
    labels = Labels.from_json(labels.to_json())
    assert list(future_times(labels, H)) == list(times[N:])
    assert list(future_times(labels.extended(3), 2)) == list(times[N + 3 : N + 5])
    assert season(labels) == period


@pytest.mark.parametrize(
    "freq",
    [
        "B",
        "SMS",
        "bh",
        "WOM-3FRI",
        pd.DateOffset(months=2),
        pd.offsets.CustomBusinessDay(
            weekmask="Sun Mon Tue Wed Thu", holidays=["2020-01-07", "2020-01-14"]
        ),
    ],
    ids=str,
)
def test_the_frequency_of_an_index_is_kept(freq):
    times = dates("2020-01-06", freq)
    y, _, labels = single(pd.Series(np.arange(4.0), times[:4]))
    assert len(y) == 4
    assert list(future_times(labels, H)) == list(times[4 : 4 + H])


def test_decimal_years_may_be_rounded():
    times = np.delete(1949 + np.arange(30) / 12, 5).round(3)
    y, _, labels = single(pd.Series(1.0, times))
    assert (len(y), np.isnan(y[5]), season(labels)) == (30, True, 12)
    np.testing.assert_allclose(future_times(labels, 1), [1951.5])


def test_months_written_as_integers_do_not_jump_at_new_year():
    y, _, labels = single(pd.Series(1.0, [202011, 202012, 202101, 202103]))
    np.testing.assert_array_equal(y, [1, 1, 1, np.nan, 1])
    assert str(future_times(labels, 1)[0]) == "2021-04"


@pytest.mark.parametrize(
    ("freq", "stray", "message"),
    [
        ("D", "2020-01-05", "Duplicate time: 2020-01-05 "),
        ("D", "2020-01-05 12:00", "Irregular spacing: 2020-01-05 12:00:00"),
        ("W-WED", "2020-01-16", "Irregular spacing: 2020-01-16"),
        ("W-WED", "2019-12-31", "Irregular spacing: 2019-12-31"),
        ("MS", "2020-03-20", "Irregular spacing: 2020-03-20"),
        ("D", "2202-01-05", "jumps from 2020-03-10 to 2202-01-05"),
    ],
)
def test_the_first_offender_is_named(freq, stray, message):
    times = dates("2020-01-01", freq).append(pd.DatetimeIndex([stray]))
    with pytest.raises(ValueError, match=message):
        single(pd.Series(1.0, times))


def test_scattered_days_need_their_calendar_named():
    days = np.random.default_rng(0).integers(1, 9, N).cumsum()
    y = pd.Series(1.0, pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    with pytest.raises(ValueError, match=r"Irregular spacing.*freq="):
        single(y)
    daily = tabulate(y, None, Roles(), "D", False, False).y
    np.testing.assert_array_equal(np.flatnonzero(daily == 1), days - days[0])
    assert len(tabulate(y, None, Roles(time=False), None, False, False).y) == N


def test_any_day_may_stand_for_its_month():
    y = pd.Series(1.0, pd.to_datetime(["2021-04-30", "2021-05-28", "2021-07-29"]))
    y, _, labels = tabulate(y, None, Roles(), "M", False, False)
    np.testing.assert_array_equal(y, [1, 1, np.nan, 1])
    assert str(future_times(labels, 1)[0]) == "2021-08"


def test_series_of_one_table_keep_their_own_calendars():
    names = "month ends", "quarter ends", "weeks", "days", "business month starts"
    times = [CALENDARS[name][0] for name in names]
    times.append(times[2] + pd.Timedelta(days=2))
    parts = [
        pd.DataFrame({"unique_id": i, "ds": t[: N - i], "y": 1.0})
        for i, t in enumerate(times)
    ]
    ys, _, labels = tabulate(pd.concat(parts), None, Roles(), None, True, False)
    assert [len(y) for y in ys] == [N - i for i in range(len(times))]
    expected = [t[N - i + step] for i, t in enumerate(times) for step in (0, 1)]
    assert list(future_times(labels, 2)) == expected
