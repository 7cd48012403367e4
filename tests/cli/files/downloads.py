"""Files in the forms that people download, with made-up numbers, and clean twins."""

import io
import zipfile
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd

N = 36
WALKS = np.random.default_rng(1).normal(size=(N, 4)).cumsum(0)
WALKS = (WALKS + np.array([50, 310, 720, 1480])).round(1)
MONTHS = pd.period_range("2011-01", periods=N, freq="M", name="date")
STARTS = MONTHS.to_timestamp()
YEARS = pd.Index(range(1980, 1980 + N), name="year")
WEEKDAYS = pd.bdate_range("2022-05-02", periods=N, name="date")
MONTH_NAMES = list(MONTHS[:12].strftime("%b"))


class Download(NamedTuple):
    """A file, its twin, words of standard error, and the options that it needs."""

    content: str | bytes
    twin: str
    said: str = ""
    options: str = ""


def table(index, *names):
    return pd.DataFrame(WALKS[:, : len(names)], index, list(names))


def lines(*rows, sep=","):
    """Text from whole lines and from rows of cells."""
    rows = (row if isinstance(row, str) else sep.join(map(str, row)) for row in rows)
    return "\n".join(rows) + "\n"


def body(frame, form=None, **options):
    index = frame.index if form is None else map(form, frame.index)
    return frame.set_axis(list(index)).to_csv(header=False, **options).splitlines()


def long(series):
    return pd.concat(series, names=["id", "time"]).rename("value").to_csv()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(**files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return file.getvalue()


def american(day):
    return f"{day.month}/{day.day}/{day.year}"


PAIR, FIRSTS = table(MONTHS, "rate", "index"), table(STARTS, "rate", "index")
ONE, COUNTRIES = table(MONTHS, "value"), table(YEARS, "Arda", "Borduria", "Costa, Rep.")
RAGGED = {
    f"Q{j + 1}": pd.Series(WALKS[:n, j], range(1, n + 1))
    for j, n in enumerate([N, N - 3, N - 1, N])
}
PADDED = pd.DataFrame(RAGGED).T
SALES = pd.DataFrame(
    np.random.default_rng(2).poisson(9, (N, 4)),
    pd.Index(range(1, N + 1), name="t"),
    ["HAT/TX", "HAT/CA", "CAP/TX", "CAP/CA"],
)


def flagged(values):
    """Each value and a cell for its flag, of which the last is filled."""
    return [*[cell for x in values for cell in (x, None)][:-1], "p"]


def series_along_rows():
    m4 = PADDED.add_prefix("V").rename(columns=lambda c: f"V{int(c[1:]) + 1}")
    m4 = m4.to_csv(index_label="V1", quoting=1).replace('""', "")
    m5 = lines(
        ["item_id", "dept_id", "state_id", *(f"d_{t}" for t in SALES.index)],
        *([name[:3], "WEAR", name[4:], *SALES[name]] for name in SALES),
    )
    bank = COUNTRIES.reindex(range(1980, 1982 + N)).T
    bank.insert(0, "Indicator Name", "Output")
    bank.insert(0, "Country Code", ["ARD", "BOR", "COS"])
    bank.loc["Blefuscu", ["Country Code", "Indicator Name"]] = "BLE", "Output"
    bank = bank.sort_index()
    api = bank.to_csv(index_label="Country Name", quoting=1).replace("\n", ",\r\n")
    api = (
        '"Data Source","Made up",\r\n\r\n"Last Updated Date","2024-05-06",\r\n\r\n'
        + api
    )
    bracketed = bank.rename(columns=lambda c: f"{c} [YR{c}]" if c in YEARS else c)
    databank = bracketed.iloc[:, :-2].to_csv(index_label="Country Name", na_rep="..")
    gappy = table(MONTHS, "M,PC,AT", "M,PC,BE").copy()
    gappy.iloc[[4, 9], 1] = np.nan
    cells = gappy.map("{} ".format).replace("nan ", ": ")
    cells.iloc[-2:, 0] += ["p", "bep"]
    cells.iloc[9, 1] = ": c"
    bulk = cells.T.rename(columns="{} ".format).to_csv(
        sep="\t", index_label="freq,unit,geo\\TIME_PERIOD"
    )
    old = cells.set_axis(MONTHS.strftime("%YM%m ")).T.iloc[:, ::-1]
    old[["2012 ", "2011 "]] = "3.5 "
    browser = [
        ["Data extracted on 06/05/2024"],
        ["Time frequency", None, "Annual"],
        [],
        ["TIME", *(cell for year in YEARS for cell in (str(year), None))],
        ["GEO (Labels)"],
        *([name, *flagged(COUNTRIES[name])] for name in COUNTRIES),
        [],
        ["Special value"],
        [":", "not available"],
        ["p", "provisional"],
    ]
    days = table(pd.date_range("2020-01-22", periods=N), "Arda", "North/Borduria")
    cases = lines(
        ["Province/State", "Country/Region", "Lat", "Long"]
        + [f"{day.month}/{day.day}/20" for day in days.index],
        ["", "Arda", 33.9, 67.7, *days.iloc[:, 0]],
        ["North", "Borduria", 41.1, 20.1, *days.iloc[:, 1]],
    )
    cases += lines(["", "Borduria", 41.5, 20.5, *WALKS[:, 2]])
    return {
        "M4": Download(m4, long(RAGGED), "4 series from the rows"),
        "M4 with no header": Download(
            lines(*([name, *y] for name, y in RAGGED.items())), long(RAGGED)
        ),
        "M5": Download(m5, SALES.to_csv(), "(id 'item_id', 'state_id'), numbered"),
        "World Bank": Download(
            api.encode("utf-8-sig"), COUNTRIES.to_csv(), "no values: 'Blefuscu'"
        ),
        "DataBank": Download(
            databank + ",,,\n,,,\nData from database: Made up,,,\nLast Updated: 2024\n",
            COUNTRIES.to_csv(),
            "Skipped 2 rows below the data",
        ),
        "Eurostat": Download(bulk, gappy.to_csv(), "Flags after numbers are dropped"),
        "Eurostat with years": Download(
            old.to_csv(sep="\t", index_label="unit,geo\\time"),
            gappy.to_csv(),
            "--freq Y",
        ),
        "Eurostat's workbook": Download(
            workbook(Summary=[["Contents", 1]], Data=browser),
            COUNTRIES.to_csv(),
            "Reading sheet 'Data'",
        ),
        "cases by day": Download(
            cases, days.assign(Borduria=WALKS[:, 2]).to_csv(), "daily from 2020-01-22"
        ),
        "transposed Parquet": Download(
            COUNTRIES.T.rename(columns=str).to_parquet(), COUNTRIES.to_csv()
        ),
    }


def tsf(frequency, starts, series):
    attributes = ["series_name string", "state string", "start_timestamp date"]
    return lines(
        '# Made up, with a comma and a " mark',
        "@relation Demo",
        *(f"@attribute {a}" for a in attributes[: 3 if starts else 2]),
        f"@frequency {frequency}",
        "@missing true",
        "@data",
        *(
            ":".join([name, "NSW", *starts[j : j + 1], ",".join(map(str, y))])
            for j, (name, y) in enumerate(series.items())
        ),
    ).replace("nan", "?")


def monash():
    gappy = {"T1": WALKS[:, 0].copy(), "T2": WALKS[3:, 1]}
    gappy["T1"][5] = np.nan

    def twin(times, *starts, **options):
        return long(
            {
                name: pd.Series(y, times(start, periods=len(y), **options))
                for start, (name, y) in zip(starts, gappy.items(), strict=True)
            }
        )

    starts = ["2011-01-01 00-00-00", "1990-07-01 06-30-01"]
    monthly = tsf("monthly", starts, gappy)
    by_month = twin(pd.period_range, "2011-01", "1990-07", freq="M")
    clocks = "2011-01-01", "1990-07-01 06:30:01"
    return {
        "Monash": Download(monthly, by_month, "2 series from the rows"),
        "Monash zipped": Download(zipped(data=monthly), by_month),
        "Monash by ten minutes": Download(
            tsf("10_minutes", starts, gappy), twin(pd.date_range, *clocks, freq="10min")
        ),
        "Monash undated": Download(tsf("monthly", [], RAGGED), long(RAGGED), "undated"),
    }


def dates_in_parts():
    grid = pd.DataFrame(WALKS[:, 0].reshape(3, 12), [2011, 2012, 2013], MONTH_NAMES)
    unfinished = grid.assign(Annual=grid.mean(axis=1)).reindex(range(2011, 2015))
    quarters = table(pd.period_range("2001Q1", periods=N, freq="Q"), "column3")
    days = table(pd.date_range("2019-12-15", periods=N), "v")

    def gauge(k):
        return [
            f" {m.year} {m.month:3} {m.year + (m.month - 0.5) / 12:10.4f}"
            + "".join(f"{x:9.2f}" for x in row[:k])
            for m, row in zip(MONTHS, WALKS, strict=True)
        ]

    comments = ['# The "made-up gauge, on a hill', "#"] * 25
    comments += [
        "#        decimal   monthly  de-season",
        "#    date     mean   ed value  x",
    ]
    return {
        "year by month": Download(
            grid.to_csv(index_label="Year"), ONE.to_csv(), "1 series"
        ),
        "year by month, unfinished": Download(
            "Made-up means\n" + unfinished.to_csv(index_label="Year", na_rep="***"),
            ONE.to_csv(),
            "Not fitted: 'Annual'",
        ),
        "month by year": Download(grid.T.to_csv(index_label="Month"), ONE.to_csv()),
        "year by unnamed month": Download(
            lines(*body(grid, sep=" ")),
            ONE.to_csv(),
            options="--series-in rows --time 1",
        ),
        "year and month unnamed": Download(
            lines(*gauge(1)), table(MONTHS, "column4").to_csv(), "monthly from 2011-01"
        ),
        "header in comments": Download(
            lines(*comments, *gauge(2)),
            table(MONTHS, "column4", "column5").to_csv(),
            "52 skipped rows",
        ),
        "names in a comment": Download(
            lines(
                "# Made up",
                "# year   rate   index",
                *body(table(YEARS, *"ab"), sep=" "),
            ),
            table(YEARS, "rate", "index").to_csv(),
        ),
        "year and quarter unnamed": Download(
            lines(*body(quarters, lambda q: f"{q.year}@{q.quarter}")).replace("@", ","),
            quarters.to_csv(),
        ),
        "abbreviated parts": Download(
            lines("YR MO DY v", *body(days, "{:%Y@%m@%d}".format, sep=" ")).replace(
                "@", " "
            ),
            days.to_csv(),
        ),
    }


def rows_around_the_body():
    metadata = [
        *(["Title", "value"], ["CDID", "ABCD"], ["PreUnit", ""], ["Unit", "%"]),
        *(["Release date", "11-02-2014"], ["Next release", "12 March 2014"]),
        ["Important notes", ""],
    ]
    coarser = [[year, 9.5] for year in (2011, 2012, 2013)]
    coarser += [[f"{year} Q{q}", q + 0.5] for year, _ in coarser for q in range(1, 5)]
    ons = body(ONE, lambda month: month.strftime("%Y %b").upper())
    prices = table(WEEKDAYS, "Close/AAA", "Close/BBB", "Open/AAA", "Open/BBB")
    gappy = PAIR.mask(PAIR.eq(WALKS[-1, 1]))
    sdmx = COUNTRIES.iloc[:, :2].melt(var_name="geo", ignore_index=False)
    return {
        "FRED-MD": Download(
            lines(
                "sasdate,rate,index", "Transform:,5,2", *body(FIRSTS, american), ",,"
            ),
            FIRSTS.to_csv(),
            "Skipped 1 row above the data: 'Transform: 5 2'",
        ),
        "codes above years": Download(
            lines(
                "year,a,b", "factors,1,0", ",5,2", *body(table(YEARS, *"ab")), "Sum,1,2"
            ),
            table(YEARS, *"ab").to_csv(),
            "3 skipped rows",
        ),
        "legend": Download(
            lines(
                *("GEO (Labels),rate,index", "TIME,,", *body(gappy[::-1], na_rep=":")),
                *(",,", "Special value,,", ":,not available,", "p,provisional,"),
            ),
            gappy.to_csv(),
            "(time 'TIME')",
        ),
        "numbered footnotes": Download(
            table(YEARS, *"ab").to_csv() + '\nFootnotes:\n1,"Revised,\ntwice"\n',
            table(YEARS, *"ab").to_csv(),
        ),
        "ONS": Download(
            lines(*metadata, *coarser, *ons),
            ONE.to_csv(),
            "--freq Q reads the quarterly",
        ),
        "two tickers": Download(
            lines(
                "Price,Close,Close,Open,Open",
                "Ticker,AAA,BBB,AAA,BBB",
                "Date,,,,",
                *body(prices),
            ),
            prices.to_csv(),
            "no skipped rows",
        ),
        "merged headings": Download(
            lines(",Close,,Open,", "Date,AAA,BBB,AAA,BBB", *body(prices)),
            prices.to_csv(),
        ),
        "date of the download": Download(
            lines(
                "LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG",
                *(["15/03/24 23:00:00", g, t, x, ""] for t, g, x in sdmx.itertuples()),
            ),
            COUNTRIES.iloc[:, :2].to_csv(),
        ),
        "workbook": Download(
            workbook(Data=[["Made up"], [], ["date", *PAIR], *FIRSTS.itertuples()]),
            FIRSTS.to_csv(),
        ),
    }


def one_regular_reading():
    def hours(start, zone):
        return table(pd.date_range(start, periods=N, freq="h", tz=zone), "MW")

    def local(frame):
        return frame.tz_localize(None).to_csv(index_label="Datetime")

    autumn, spring = (
        hours("2019-11-02 12:00", "America/New_York"),
        hours("2019-03-30 12:00", "Europe/Berlin"),
    )
    ending = autumn.tz_localize(None).shift(1, "h").to_csv(index_label="Datetime")
    by_day = FIRSTS.to_csv(date_format="%d/%m/%Y")
    return {
        "first of the month": Download(
            lines("date,rate,index", *body(FIRSTS, american)), FIRSTS.to_csv()
        ),
        "first of the month, day first": Download(by_day, FIRSTS.to_csv()),
        "repeated hour": Download(local(autumn), autumn.to_csv(), "clocks change"),
        "repeated hour, newest first": Download(local(autumn[::-1]), autumn.to_csv()),
        "repeated hour's end": Download(
            ending, autumn.shift(1, "h").to_csv(), "--zone"
        ),
        "absent hour": Download(local(spring), spring.to_csv(), "is absent"),
        "named zone": Download(
            local(autumn),
            autumn.tz_localize(None)
            .tz_localize("America/Denver", ambiguous="infer")
            .to_csv(),
            options="--zone America/Denver",
        ),
    }


def ids():
    frame = SALES.set_axis(WEEKDAYS).melt(value_name="sales", ignore_index=False)
    frame = frame.assign(
        store=np.repeat([1, 2], 2 * N), item=np.repeat([1, 2, 1, 2], N)
    )
    frame = frame.reset_index()[["date", "store", "item", "sales"]]
    frame = frame.sort_values("date", kind="stable", ignore_index=True)
    clean = frame.to_csv(index=False)
    return {"row numbers called id": Download(frame.to_csv(index_label="id"), clean)}


DOWNLOADS = series_along_rows() | monash() | dates_in_parts()
DOWNLOADS |= rows_around_the_body() | one_regular_reading() | ids()
