"""A file as people download it gives the numbers of its clean twin, and says so."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.cli.files import downloads as d
from tests.cli.files.downloads import (
    DOWNLOADS,
    MONTHS,
    ONE,
    WALKS,
    WEEKDAYS,
    N,
    lines,
    table,
)

WALK = "--order 0,1,0 --forecast 2 --output - "


def instants(times):
    """Times in a form that compares across zones and resolutions."""
    dated = isinstance(times, pd.DatetimeIndex)
    return list(map(str, times.tz_convert("UTC") if dated and times.tz else times))


def assert_same_series(found, expected):
    assert list(found) == list(expected)
    for name, series in expected.items():
        assert_array_equal(found[name], series)
        assert instants(found[name].index) == instants(series.index)


def assert_same_forecasts(found, expected):
    assert list(found["series"]) == list(expected["series"])
    assert set(found["status"]) == {"converged"}
    assert_allclose(found[["mean", "stderr"]], expected[["mean", "stderr"]], rtol=1e-12)


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_holds_the_series_of_its_twin(name, read):
    content, twin, said, options = DOWNLOADS[name]
    found, err = read(content, options)
    assert_same_series(found, read(twin)[0])
    assert said in err and len(re.findall("(?m)^Read ", err)) == 1


@pytest.mark.parametrize("name", DOWNLOADS)
@pytest.mark.slow
def test_the_command_forecasts_a_download_as_its_twin(name, command):
    content, twin, _, options = DOWNLOADS[name]
    assert_same_forecasts(
        command(content, WALK + options).table(), command(twin, WALK).table()
    )


@pytest.mark.parametrize("name", ["Monash", "FRED-MD", "legend", "two tickers"])
def test_a_download_is_the_same_in_blocks(name, read, in_blocks):
    assert_same_series(read(DOWNLOADS[name].content)[0], read(DOWNLOADS[name].twin)[0])


@pytest.mark.parametrize("header", [True, False])
def test_ragged_rows_in_blocks(header, read, in_blocks):
    rng = np.random.default_rng(0)
    lengths = [*rng.integers(8, 12, 20), 30, *rng.integers(8, 30, 9)]
    rows = {
        f"S{i}": (50 * i + rng.normal(size=n)).round(2) for i, n in enumerate(lengths)
    }
    frame = pd.DataFrame({k: pd.Series(y) for k, y in rows.items()}).T.add_prefix("V")
    text = frame.to_csv(index_label="id", header=header)
    found, _ = read((text if header else re.sub(",+\n", "\n", text)) + "Source: none\n")
    assert list(found) == list(rows)
    for name, values in rows.items():
        assert_array_equal(found[name], values)


SHOPS = table(WEEKDAYS, "North", "New York").melt(var_name="shop", ignore_index=False)
PRICES = table(WEEKDAYS, "price").to_csv()
GAPPY = ONE.mask(ONE.index.month.to_numpy()[:, None] == 6)
GRID = pd.DataFrame(np.tile(WALKS[:, 0], 2).reshape(6, 12), range(2011, 2017))
# A file, its twin, and what the note on it says. The note ends with the option.
DOUBTS = {
    "sentinel": (GAPPY.to_csv(na_rep="-99.990"), GAPPY.to_csv(), "3 values of -99.99"),
    "large sentinel": (GAPPY.to_csv(na_rep="9999"), GAPPY.to_csv(), "of 9999"),
    "one Sunday": (PRICES + "2022-05-15,50.5\n", PRICES, "Sunday 2022-05-15"),
    "mistyped year": (PRICES + "2021-05-03,50.5\n", PRICES, "are Monday to Friday"),
    "case": (
        SHOPS.to_csv().replace(",North", ",NORTH", 1),
        SHOPS.to_csv(),
        "'North' and 'NORTH' differ only in case",
    ),
    "wide letters": (
        SHOPS.to_csv().replace(",North", ",\uff2eorth", 1),
        SHOPS.to_csv(),
        "'North' and '\uff2eorth'",
    ),
    "spacing": (
        SHOPS.to_csv().replace("New York", "New  York", 2),
        SHOPS.to_csv(),
        "'New York' and 'New  York'",
    ),
    "unnamed months": (
        GRID.to_csv(header=False),
        GRID.stack()
        .set_axis(pd.period_range("2011-01", periods=72, freq="M"))
        .to_csv(header=["value"]),
        "annual series",
    ),
    "rows with no names": (
        lines(*WALKS.T),
        d.long(
            {f"row{j + 1}": pd.Series(WALKS[:, j], range(1, N + 1)) for j in range(4)}
        ),
        "each column is taken as a series",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DOUBTS)
def test_a_doubt_is_noted_with_the_option_that_settles_it(name, command, read):
    content, twin, said = DOUBTS[name]
    (note,) = (line for line in read(content)[1].splitlines() if said in line)
    option = re.fullmatch(r".* pass (--.*)\.", note)[1]
    assert_same_series(read(content, option)[0], read(twin)[0])
    assert_same_forecasts(
        command(content, WALK + option).table(), command(twin, WALK).table()
    )
    assert len(read(twin)[1].splitlines()) == 1


def test_an_id_that_only_one_row_has_is_noted(read):
    _, err = read(SHOPS.to_csv().replace("North", "#REF!", 1))
    assert "Only one row has the id '#REF!'" in err


def test_the_report_counts_gaps_and_skipped_rows(read):
    text = "Shops\n" + SHOPS.drop(WEEKDAYS[3]).to_csv() + "Total,,1\nSource: tills\n"
    assert read(text)[1].splitlines()[-1] == (
        "Read 2 series from column 'value' (id 'shop'; time 'date'), Monday to Friday "
        "from 2022-05-02 to 2022-06-20; 2 gaps, 3 skipped rows."
    )


@pytest.mark.parametrize(
    ("freq", "values", "last"),
    [("Y", [9.5] * 3, "2013"), ("Q", [1.5, 2.5, 3.5, 4.5] * 3, "2013Q4")],
)
def test_freq_chooses_among_mixed_periods(freq, values, last, read):
    series = read(DOWNLOADS["ONS"].content, f"--freq {freq}")[0]["value"]
    assert (list(series), str(series.index[-1])) == (values, last)


def test_codes_are_not_fitted_when_rows_are_taken_in_order(read):
    assert_array_equal(
        read(DOWNLOADS["FRED-MD"].content, "--no-time")[0]["rate"], ONE["value"]
    )


def test_times_that_are_not_understood_may_be_taken_in_order(command, read):
    text = lines("Month,Sales", *d.body(ONE, lambda m: f"{m.year - 2010}-{m.month:02}"))
    assert "--no-time" in command(text, WALK).error()
    assert_array_equal(read(text, "--no-time")[0]["Sales"], ONE["value"])


NOISE = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 8)).round(3))


@pytest.mark.parametrize(
    "frame",
    [
        NOISE.add_prefix("V"),
        NOISE.add_prefix("x").rename_axis("id"),
        NOISE.set_axis(range(2001, 2009), axis=1).set_axis(MONTHS),
        NOISE.add_prefix("s").cumsum().add(100 * np.arange(8)).rename("obs{}".format),
        NOISE.set_axis(list("abcdefgh"), axis=1).rename("obs{}".format),
        NOISE.add_prefix("shop").rename("Week {}".format),
    ],
    ids=["R", "row numbers", "shop numbers", "named rows", "named columns", "weeks"],
)
def test_numbered_columns_may_be_series(frame, read):
    found, _ = read(frame.to_csv())
    assert_array_equal(list(found.values()), frame.T)


def test_either_direction_can_be_forced(read):
    assert len(read(table(d.YEARS, *"abcd").T.to_csv(), "--series-in rows")[0]) == 4
    assert len(read(DOWNLOADS["M4"].content, "--series-in columns")[0]) == N
    assert len(read(DOWNLOADS["year by month"].content, "--series-in columns")[0]) == 12
    frame = NOISE.set_axis(list("abcdefgh"), axis=1).rename("obs{}".format)
    assert_array_equal(
        read(frame.to_csv(), "--series-in rows")[0]["obs2"], NOISE.loc[2]
    )


def test_rows_are_chosen_as_columns_are(read):
    for name, series in ("World Bank", "Borduria"), ("M4", "Q2"), ("Monash", "T2"):
        content, twin, *_ = DOWNLOADS[name]
        found, _ = read(content, f"--columns {series}")
        assert_same_series(found, {series: read(twin)[0][series]})
    found, err = read(DOWNLOADS["World Bank"].content, "--id 2 --exog ARD")
    assert list(found) == ["BOR", "COS"] and "regressors 'ARD'" in err


def test_a_sheet_is_chosen_by_name_or_position(read):
    rows = [["date", "a"], *zip(WEEKDAYS, WALKS[:, 0], strict=True)]
    book = d.workbook(
        First=rows, Second=[*rows[:9], [WEEKDAYS[8], "#DIV/0!"], *rows[10:20]]
    )
    assert "not 'Second'" in read(book)[1]
    for sheet in "second", "2":
        found, err = read(book, f"--sheet {sheet}")
        assert len(found["a"]) == 19 and "#DIV/0!" in err and "1 gap" in err


LAST_TRADING_DAYS = pd.date_range("2021-01-01", periods=N, freq="BME").to_series()
LAST_TRADING_DAYS.iloc[4] -= pd.Timedelta(days=3)
SCATTERED = pd.Timestamp("2020") + pd.to_timedelta((np.arange(N) % 8 + 1).cumsum(), "D")
FAULTS = [
    (DOWNLOADS["M4"].content.replace(f'"{WALKS[7, 1]}"', "oops"), "", "Row 3.*'oops'"),
    (DOWNLOADS["Monash"].content.replace("?", "oops"), "", "Row 9, column 6: 'oops'"),
    (DOWNLOADS["Monash"].content.replace(":NSW", ""), "", "declares 3"),
    (
        DOWNLOADS["Monash"].content.replace("monthly", "often"),
        "",
        "'often', is unknown",
    ),
    (DOWNLOADS["M4"].content, "--columns Q9", "no series 'Q9'"),
    (DOWNLOADS["Eurostat"].content.replace("BE", "AT"), "", "Two rows are called"),
    (DOWNLOADS["workbook"].content, "--sheet Other", "the sheets are 'Data'"),
    (d.zipped(a="1", b="2"), "", "holds 'a', 'b'"),
    (ONE.to_csv().replace("2012-03", "2012"), "", "'2012' is not a date"),
    (ONE.to_csv() + "Total,1\n" * 30, "", "Row 38.*'Total' is not a date"),
    (table(d.STARTS, "a")[:12].to_csv(date_format="%m/%d/%Y"), "", "--month-first"),
    (PRICES + "2022-05-15,50.5\n", "--freq B", "--drop-strays"),
    (table(LAST_TRADING_DAYS, "a").to_csv(), "", "pass --freq M"),
    (table(SCATTERED, "a").to_csv(), "", "--no-time"),
    (table(SCATTERED[::-1], "a").to_csv(), "", r"with --freq\.$"),
    (DOWNLOADS["repeated hour"].content.replace("11-0", "12-0"), "", "Duplicate time"),
    (DOWNLOADS["repeated hour"].content, "--zone Mars", "unknown time zone"),
]


@pytest.mark.parametrize(
    ("content", "options", "message"), FAULTS, ids=[fault[2] for fault in FAULTS]
)
def test_a_fault_is_named(content, options, message, command):
    assert re.search(message, command(content, WALK + options).error())
