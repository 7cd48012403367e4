import logging

import pytest

import jaxvarma as jv
from jaxvarma.cli import main
from jaxvarma.runtime.compilation import forget_programs


@pytest.mark.slow
def test_warm_leaves_nothing_for_an_ordinary_fit_to_compile(capsys, caplog):
    assert main(["warm", "--variables", "1", "--no-gaps"]) == 0
    assert "programs in" in capsys.readouterr().out
    forget_programs()
    caplog.set_level(logging.DEBUG, "jaxvarma.cache")
    y = jv.datasets.macro()["unemp"]
    for model in jv.ARIMA(3, 1, 0), jv.ARIMA(1, 0, 0, seasonal=(1, 1, 0, 4)):
        jv.diagnostics.ljung_box(jv.fit(model, y).residuals(y), 12)
    assert {message.split()[0] for message in caplog.messages} == {"Loaded"}


def test_warm_says_why_it_can_keep_nothing(capsys, monkeypatch):
    monkeypatch.setenv("JAXVARMA_CACHE", "off")
    assert main(["warm"]) == 1
    assert "turned off" in capsys.readouterr().err
