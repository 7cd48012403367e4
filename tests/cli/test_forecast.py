"""Saved fits, and forecasts from them and new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma.cli import main

RNG, WEEKS = (
    np.random.default_rng(0),
    pd.date_range("2025-01-06", periods=36, freq="7D"),
)
KEYS = pd.MultiIndex.from_product([["a", "b"], WEEKS], names=["sku", "week"])
TABLE = pd.DataFrame(RNG.normal(size=(72, 2)), KEYS, ["sales", "price"]).reset_index()
OLD, NEW = TABLE[TABLE.week <= WEEKS[29]], TABLE[TABLE.week.isin(WEEKS[30:34])]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, table=None):
        if table is not None:
            table.to_csv("rows.csv", index=False)
        return main(line.split())

    return run


def test_new_rows_and_future_regressors(run, capsys):
    assert run("fit rows.csv --order 1,0,0 --exog price --save fits", OLD) == 0
    future = TABLE[TABLE.week > WEEKS[33]].assign(sales=np.nan)
    line = "forecast fits rows.csv --horizon 2 -o out.csv --save later"
    assert run(line, pd.concat([NEW, future])) == 0
    expected = jv.fit_batch(jv.ARIMA(1, 0, 0), OLD, "price").update(NEW)
    expected = expected.forecast(2, future).to_frame()
    assert_allclose(pd.read_csv("out.csv")["mean"], expected["mean"])
    assert_allclose(jv.load("later").forecast(2, future).mean.ravel(), expected["mean"])
    assert run("forecast later") == 1
    assert "regressors" in capsys.readouterr().err


@pytest.mark.parametrize("wide", [False, True])
def test_rows_that_were_seen_are_refused_or_passed_over(run, capsys, wide):
    def form(table):
        pivoted = table.pivot(index="week", columns="sku", values="sales").reset_index()
        return pivoted if wide else table.drop(columns="price")

    assert run("fit rows.csv --order 1,0,0 --save fits", form(OLD)) == 0
    assert run("forecast fits rows.csv", form(TABLE)) == 1
    assert "--no-strict" in capsys.readouterr().err
    assert run("forecast fits rows.csv --no-strict --save fits") == 0
    assert run("forecast fits -o out.csv") == 0
    assert pd.read_csv("out.csv")["time"].tolist() == ["2025-09-15"] * 2
