"""A file as people save it gives the numbers of a clean one, or a clear error."""

import gzip
import io
import re
import sys

import numpy as np
import pandas as pd
import pytest

from jaxvarma.api import fit_batch
from jaxvarma.cli import main
from jaxvarma.cli.arguments import parse
from jaxvarma.cli.reading import load
from jaxvarma.models.arma.model import ARIMA

FIT = "--order 1,0,0 --output - "
TIMES = pd.date_range("2019-01-31", periods=30, freq="ME", name="date")
VALUES = (np.random.default_rng(0).normal(size=(30, 2)) * [900, 3] + [1500, 0]).round(2)
VALUES[11, 0] = np.nan
WIDE = pd.DataFrame(VALUES, TIMES, ["sales", "café"])
LONG = WIDE.reset_index().melt("date", var_name="shop")
CLEAN = WIDE.to_csv()
HEADER, *ROWS = CLEAN.splitlines()


def lines(*rows):
    return "\n".join(rows) + "\n"


def dated(form, times=TIMES):
    cells = times.strftime(form) if isinstance(form, str) else map(form, range(30))
    return WIDE.set_axis(pd.Index(cells, name="date")).to_csv()


def written(form, **options):
    return WIDE.map(form, na_action="ignore").to_csv(**options)


def european(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


def with_cell(text, row=4):
    date, _, other = ROWS[row].split(",")
    return lines(HEADER, *ROWS[:row], f"{date},{text},{other}", *ROWS[row + 1 :])


QUARTERS = pd.period_range("1959Q1", periods=30, freq="Q")
HOURS = pd.date_range("2021-10-30 12:00", periods=30, freq="h", tz="Europe/Berlin")
DAYS = pd.date_range("2021-03-10", periods=30, tz="Europe/Berlin")
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": WIDE.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Parquet": WIDE.to_parquet(),
    "long Parquet": LONG.to_parquet(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": WIDE.to_csv(sep="\t"),
    "bars": WIDE.to_csv(sep="|"),
    "aligned": WIDE.reset_index().to_string(index=False),
    "sep line": "sep=;\n" + WIDE.to_csv(sep=";"),
    "all quoted": WIDE.to_csv(quoting=1),
    "decimal commas": WIDE.to_csv(sep=";", decimal=","),
    "quoted decimal commas": WIDE.to_csv(decimal=","),
    "thousands commas": written("{:,.2f}".format),
    "thousands points": written(european, sep=";"),
    "thousands spaces": written(lambda x: european(x).replace(".", "\u202f"), sep=";"),
    "thousands apostrophes": written(lambda x: f"{x:,}".replace(",", "'")),
    "currency": written(lambda x: f"(${-x:,})" if x < 0 else f"${x:,}"),
    "minus signs": written(lambda x: str(x).replace("-", "\u2212")),
    "exponents": written("{:.6E}".format),
    "stray spaces": CLEAN.replace(",", " ,  ").replace("\n", " \n "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "empty first column": lines(*(f",{row}" for row in (HEADER, *ROWS))),
    "blank rows": lines("", HEADER, "", *ROWS[:9], ",,", " ", *ROWS[9:], "", ",,"),
    "title": lines("Sales, by month", "Exported 2021-07-01,,", "", HEADER, *ROWS),
    "comments": lines("# a, b, c", "# 2021", HEADER, *ROWS),
    "groups": lines("When,Values,", HEADER.replace("date", "as of"), *ROWS),
    "units": lines(HEADER, ",EUR,%", *ROWS),
    "footer": CLEAN + "\nSource: the till\n",
    **{
        f"missing {w}": WIDE.to_csv(na_rep=w)
        for w in ("NA", "#N/A", ".", "NaN", "null")
    },
    "total": CLEAN + "Total,1,2\n",
    "transposed": WIDE.T.to_csv(),
    "unsorted": WIDE.sample(frac=1, random_state=0).to_csv(),
    "1959Q1": dated("%YQ%q", QUARTERS),
    "Q1 1959": dated("Q%q %Y", QUARTERS),
    "two-digit years": dated(lambda i: f"Jan-{(85 + i) % 100:02}"),
    **{
        form: dated(form)
        for form in (
            *("%Y-%m", "%b %Y", "%B %Y", "%d.%m.%Y", "%YM%m", "%m/%Y", "%Y%m"),
            *("%Y.%m", "%Y%m%d", "%m/%d/%Y", "%d/%m/%y", "%d-%b-%y", "%a %b %d, %Y"),
        )
    },
    "bare years": dated(lambda i: 1990 + i),
    "unnamed years": dated(lambda i: 1990 + i).replace("date", "when"),
    "weeks": dated("%G-W%V", pd.date_range("2020-10-05", periods=30, freq="7D")),
    "serial dates": dated(lambda i: (TIMES[i] - pd.Timestamp("1899-12-30")).days),
    "serial sasdate": dated(lambda i: 43496 + 7 * i).replace("date", "sasdate"),
    "serial hours": dated(lambda i: f"{44268 + i / 24:.6f}"),
    "changing offsets": dated(lambda i: HOURS[i].isoformat()),
    "local midnights": dated(lambda i: str(DAYS[i])),
    "twelve hours": dated("%m/%d/%Y %I:%M %p", HOURS.tz_convert("UTC")),
    "date and clock": dated("%F@%R", HOURS.tz_convert("UTC"))
    .replace("@", ",")
    .replace("date", "date,time"),
    "year and quarter": dated("%Y@%q", QUARTERS)
    .replace("@", ",")
    .replace("date", "year,quarter"),
    "year and month": dated("%Y@%b").replace("@", ",").replace("date", "Year,Month"),
    "no dates": WIDE.to_csv(index=False),
    "row numbers": WIDE.reset_index(drop=True).to_csv(),
    "row numbers and dates": WIDE.reset_index().to_csv(),
    "R's row names": WIDE.reset_index(drop=True).to_csv(index_label=False),
    "id, year and note": WIDE.assign(
        id=range(700, 730), year=TIMES.year, note="ok"
    ).to_csv(),
    "long": LONG.to_csv(index=False),
    "long with an absent row": LONG.dropna().to_csv(index=False),
    "long by time": LONG.sort_values("date", kind="stable").to_csv(index=False),
    "statsforecast": LONG.set_axis(["ds", "unique_id", "y"], axis=1).to_csv(
        index=False
    ),
}
NAMELESS = {
    "no header": lines(*ROWS),
    "no header or dates": WIDE.to_csv(index=False, header=False),
    "no header, with years": dated(lambda i: 1990 + i).partition("\n")[2],
    "title and no header": lines("Sales", *ROWS),
    "numbers as names": lines("date,101,102", *ROWS),
    "pandas' default names": pd.DataFrame(VALUES).to_csv(index=False),
    "numeric ids": LONG.replace({"sales": "17", "café": "4"}).to_csv(index=False),
}


@pytest.fixture(scope="module")
def expected():
    return fit_batch(ARIMA(1, 0, 0), VALUES.T).to_frame()


def assert_same(table, expected):
    assert list(table["status"]) == ["converged"] * len(expected)
    columns = ["nobs", "loglik", "ar1", "mean", "cov"]
    np.testing.assert_allclose(table[columns], expected[columns], rtol=1e-12)


@pytest.mark.parametrize("name", SAME | NAMELESS)
def test_each_form_gives_the_clean_numbers(name, command, expected):
    table = command((SAME | NAMELESS)[name], FIT).table()
    assert_same(table, expected)
    assert name in NAMELESS or list(table["series"]) == list(WIDE)


@pytest.mark.parametrize("name", [name for name in SAME if "%" not in name])
def test_reading_in_blocks_changes_nothing(name, command, expected, in_blocks):
    assert_same(command(SAME[name], FIT).table(), expected)


def test_ids_keep_their_zeros_in_every_block(command, in_blocks):
    text = LONG.replace({"sales": "007", "café": "7"}).rename(columns={"shop": "id"})
    rows = command(text.to_csv(index=False), FIT).out.splitlines()
    assert [row.split(",")[0] for row in rows] == ["series", "007", "7"]


@pytest.mark.parametrize(("cell", "value"), [("1234.5", 1234.5), ("12.000", None)])
def test_the_first_point_may_come_in_a_later_block(cell, value, read, in_blocks):
    text = lines("t;y", *(f"{t};{cell if t == 150 else 500}" for t in range(200)))
    if value:
        assert read(text)[0]["y"][150] == value
    else:
        with pytest.raises(ValueError, match="ambiguous"):
            read(text)


def test_a_very_wide_file(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 9000))
    pd.DataFrame(values, TIMES[:3]).add_prefix("s").to_csv(tmp_path / "wide.csv")
    data = load(parse(["fit", str(tmp_path / "wide.csv")]))
    np.testing.assert_array_equal(data.y, values.T)


def test_standard_input(command, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME["UTF-16"])))
    assert main(["fit", "-", *FIT.split()]) == 0
    assert_same(pd.read_csv(io.StringIO(capsys.readouterr().out)), expected)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("1959Q1", "1966Q3"),
        ("year and quarter", "1966Q3"),
        ("%Y-%m", "2021-07"),
        ("%b %Y", "2021-07"),
        ("%d.%m.%Y", "2021-07-31"),
        ("serial dates", "2021-07-31"),
        ("serial hours", "2021-03-14 06:00:00"),
        ("bare years", "2020"),
        ("two-digit years", "2015-01"),
        ("changing offsets", "2021-10-31 16:00:00+00:00"),
        ("local midnights", "2021-04-09"),
    ],
)
def test_forecasts_continue_the_dates(name, time, command):
    table = command(SAME[name], FIT + "--forecast 1").table()
    assert list(table["time"].astype(str)) == [time] * 2


STARTS = pd.date_range("1990-07-01", periods=30, freq="12MS")
CENTS = (100 * WIDE.abs() + 1000).round()
AMBIGUOUS = {
    "--day-first": dated("%d/%m/%Y", STARTS),
    "--month-first": dated("%m/%d/%Y", STARTS),
    "--encoding": CLEAN.replace("café", "кафе").encode("cp1251"),
    "--blank-rows skip": lines(
        "a,b", *(r[11:] for r in ROWS[:5]), ",", *(r[11:] for r in ROWS[5:])
    ),
    "--missing": WIDE.to_csv(na_rep="-"),
}


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--day-first", ""),
        ("--month-first", ""),
        ("--blank-rows skip", ""),
        ("--missing", "=-"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    option, value, command, expected
):
    assert option in command(AMBIGUOUS[option], FIT).error()
    assert_same(command(AMBIGUOUS[option], FIT + option + value).table(), expected)


def test_another_code_page_is_suggested(command):
    assert "--encoding" in command(AMBIGUOUS["--encoding"], FIT).err
    table = command(AMBIGUOUS["--encoding"], FIT + "--encoding cp1251").table()
    assert table["series"][1] == "кафе"


@pytest.mark.parametrize(("mark", "delimiter"), [(",", ","), (",", ";"), (".", ";")])
def test_three_digits_after_one_mark_are_ambiguous(mark, delimiter, command):
    text = CENTS.map(lambda x: f"{x:,.0f}".replace(",", mark), "ignore").to_csv(
        sep=delimiter
    )
    assert re.search(r"Row 2.*ambiguous.*--decimal", command(text, FIT).error())
    other = ",.".replace(mark, "")
    small, large = (
        command(text, f"{FIT} --decimal {m}").table() for m in (mark, other)
    )
    assert_same(large, fit_batch(ARIMA(1, 0, 0), CENTS).to_frame())
    np.testing.assert_allclose(1000 * small["mean"], large["mean"], rtol=1e-8)


@pytest.mark.slow
def test_a_single_column(command, expected):
    def fitted(text, options=""):
        return command(text, FIT + options).table()

    column = WIDE["sales"]
    assert_same(fitted(column.to_csv(index=False)), expected[:1])
    cells = column.map(european, "ignore").fillna("NA")
    assert_same(fitted(lines("My shop", "sales", *cells)), expected[:1])
    text = lines(*column.map(str, "ignore").fillna(""))
    assert "--blank-rows gap" in command(text, FIT).error()
    assert_same(fitted(text, "--blank-rows gap"), expected[:1])
    text = text.replace(".", ",").replace("\n\n", "\nNA\n")
    assert "one number or two" in command(text, FIT).error()
    assert_same(fitted(text, "--decimal comma"), expected[:1])


FAULTS = {
    "Row 6, column 'sales': '12x' is not a number": with_cell("12x"),
    "Row 2, column 'sales': '#REF!'": with_cell("#REF!", 0),
    "Row 31, column 'sales': 'about 5'": with_cell("about 5", 29),
    "Row 26, column 'sales': '1,5'": with_cell('"1,5"', 24),
    "Row 6, column 'sales': '12%' is not in the same unit": with_cell("12%"),
    "Row 1, column 'column2': 'oops'": with_cell("oops", 0).partition("\n")[2],
    "Row 2: 'oops' is not a number": lines("sales", "oops", *map(str, VALUES[:, 1])),
    "Row 26 opens a quotation": with_cell('"12', 24),
    "'1.020' is ambiguous": "year\tsales\n2001\t987\n2002\t1.020\n",
    "Row 26 has a cell": with_cell("1,234.5", 24),
    "Row 4, column 'date': '2019-03-32' is not a date": CLEAN.replace(
        "03-31", "03-32", 1
    ),
    "Row 4, column 'date': 'soon' is not a date": CLEAN.replace("2019-03-31", "soon"),
    "Row 2, column 'date': '2019-01-3l'": CLEAN.replace("2019-01-31", "2019-01-3l"),
    "Row 31, column 'date': '2021-06-3O'": CLEAN.replace("2021-06-30", "2021-06-3O"),
    "Row 31, column 'sales': 'x'": lines(HEADER, *ROWS[:-1], "2021-06-30,x,y", "End"),
    "Row 27, column 'date': 'Total'": lines(
        HEADER, *ROWS[:25], "Total,1,2", *ROWS[25:]
    ),
    "Row 32, column 'sales': 'sales' repeats the header": CLEAN + CLEAN,
    "Row 28 has no time": CLEAN.replace("2021-03-31", ""),
    "Duplicate time: 2019-05-31": CLEAN + ROWS[4],
    "Irregular spacing: 2019-03-12": CLEAN.replace("2019-03-31", "2019-03-12"),
    "Two columns are called 'sales'": CLEAN.replace("café", "sales"),
    "No column holds numbers": "name,colour\nsky,blue\ngrass,green\n",
    "no data": HEADER,
    "holds no data": "",
    "workbook": b"PK\x03\x04\x14\x00",
    "not a text or Parquet file": bytes(range(256)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_one_line_that_says_where(message, command):
    assert message in command(FAULTS[message], FIT).error()


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_found_in_a_later_block(message, command, in_blocks):
    assert message in command(FAULTS[message], FIT).error()
