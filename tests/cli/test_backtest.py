import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma.cli import main

COMMAND = "backtest data.csv --order 1,1,0 --drift --horizon 3 --windows 3 --step 2"


@pytest.fixture
def macro(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = jv.datasets.macro()[["realgdp", "realdpi"]][:60]
    frame.to_csv("data.csv")
    return frame


def test_writes_what_the_library_gives(macro, capsys, tmp_path):
    pytest.importorskip("matplotlib")
    assert main(f"{COMMAND} -o out.csv --scores scores.csv --plot".split()) == 0
    expected = jv.backtest(jv.ARIMA(1, 1, 0, mean=True), macro, 3, 3, 2)
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table["mean"], expected.mean.ravel())
    assert table["cutoff"].nunique() == 3
    np.testing.assert_allclose(pd.read_csv("scores.csv")["mase"], expected.mase.ravel())
    out = capsys.readouterr().out
    assert expected.summary() in out and "realdpi" in out
    assert (tmp_path / "backtest.png").read_bytes().startswith(b"\x89PNG")


def test_too_many_windows_are_refused(macro, capsys):
    assert main(f"{COMMAND} --windows 40".split()) == 1
    assert "need more than 81 rows; got 60" in capsys.readouterr().err
