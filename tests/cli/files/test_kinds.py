"""Kinds of download that one rule reads, each in several spellings."""

import numpy as np
import pandas as pd
import pytest

VALUES = np.round(50 + np.random.default_rng(0).normal(size=24).cumsum(), 1)
MONTHS = pd.period_range("2020-01", periods=24, freq="M")


def table(header, *columns):
    return (
        "\n".join(
            [header, *(",".join(map(str, x)) for x in zip(*columns, strict=True))]
        )
        + "\n"
    )


def only(series):
    (one,) = series.values()
    return one


@pytest.mark.parametrize(
    ("header", "month", "year"),
    [
        ("period", "{}{:02}", "{}13"),
        ("period", "{}{:02}", "{}00"),
        ("period", "{}{:02}.0", "{}13.0"),
        ("period", "{}-{:02}", "{}-13"),
        ("period", "{}M{:02}", "{} Annual"),
        ("period", "{}-{:02}", "Total {}"),
        ("year,period", "{},M{:02}", "{},M13"),
        ("year,month", "{},{}", "{},13"),
        ("year,month", "{},{}", "{},Annual"),
    ],
)
def test_annual_rows_among_months(read, header, month, year):
    rows = [f"{year.format(y)},{y / 3:.1f}" for y in range(2000, 2020)]
    for time, value in zip(MONTHS, VALUES, strict=True):
        rows.append(f"{month.format(time.year, time.month)},{value}")
        rows += [f"{year.format(time.year)},600.5"] * (time.month == 12)
    text = "\n".join([f"{header},value", *rows])
    series, notes = read(text)
    assert only(series).to_dict() == dict(zip(MONTHS, VALUES, strict=True))
    assert "Skipped" in notes


def test_the_annual_rows_can_be_asked_for(read):
    cells = [100 * y + m for y in (2020, 2021) for m in range(1, 14)]
    series, _ = read(table("month,value", cells, range(26)), "--freq Y --columns value")
    assert only(series).to_dict() == {2020: 12, 2021: 25}


@pytest.mark.parametrize("marker", [-200, 0, 7777.7])
def test_any_repeated_marker_is_noted(read, marker):
    values = np.where(np.arange(24) % 9 == 4, marker, VALUES)
    assert f"--missing={marker}" in read(table("month,y", MONTHS, values))[1]


@pytest.mark.parametrize("name", ["timestamp", "ts"])
@pytest.mark.parametrize("unit", [1, 1000, 10**9])
def test_unix_times(read, name, unit):
    seconds = 1_700_000_100 + 900 * np.arange(24)
    series, _ = read(table(f"{name},y", seconds * unit, VALUES))
    assert only(series).index.tolist() == pd.to_datetime(seconds, unit="s").tolist()


@pytest.mark.parametrize("form", ["{} °C", "{}kWh", '"{} m/s"', "USD {}"])
def test_a_unit_that_a_column_shares(read, form):
    cells = [form.format(x) for x in VALUES]
    assert only(read(table("month,y", MONTHS, cells))[0]).tolist() == VALUES.tolist()
    with pytest.raises(ValueError, match="'5 mph' is not a number"):
        read(table("month,y", MONTHS, [*cells[:5], "5 mph", *cells[6:]]))


@pytest.mark.parametrize("between", ["\n", "\nYearly\n\n", ",\n"])
def test_a_second_table_is_left_out(read, between):
    second = table("year,a,b", range(1950, 2000), range(50), range(50))
    series, notes = read(table("month,y", MONTHS, VALUES) + between + second)
    assert only(series).tolist() == VALUES.tolist()
    assert "of another table" in notes


def test_empty_and_constant_columns_of_a_long_table_are_left_out(read):
    ids, codes = np.repeat(["a", "b"], 12), np.repeat([1.1, 1.2], 12)
    text = table(
        "month,item,place,v,mark", [*MONTHS[:12]] * 2, ids, codes, VALUES, [""] * 24
    )
    series, notes = read(text)
    assert list(series) == ["a", "b"]
    assert "'place', 'mark'" in notes


def test_an_id_that_varies_late(read):
    keys = pd.MultiIndex.from_product(
        [["x" * 200], ["A", "B"], range(30), range(2000, 2020)]
    )
    rows = keys.to_frame().astype(str).to_numpy().T
    rows[2] = "R" + rows[2]
    series, _ = read(table("flow,unit,geo,year,value", *rows, np.arange(1200) % 7 / 2))
    assert len(series) == 60


def test_metadata_with_a_number_does_not_hide_the_header(read):
    top = '"",RATE,RATE_FLAGS\nDecimals,4,\nUnit,XYZ,\nSource,Bank,'
    series, _ = read(table(top, MONTHS, VALUES, ["estimate", *[""] * 23]))
    assert series["RATE"].tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("zone", "first"),
    [("America/Santiago", "2023-08-25"), ("Europe/Berlin", "2023-10-20")],
)
@pytest.mark.parametrize("utc", [False, True])
def test_days_across_a_change_of_clocks(read, zone, first, utc):
    days = pd.date_range(first, periods=24)
    local = days.tz_localize(zone, nonexistent="shift_forward")
    cells = [time.isoformat() for time in (local.tz_convert("UTC") if utc else local)]
    series, _ = read(table("time,y", cells, VALUES))
    assert only(series).index.tolist() == days.tolist()
