"""Summaries of saved fits, which need no compilation."""

import dataclasses
import pathlib
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core.labels import Labels
from jaxvarma.results.loading import load

SAVED = pathlib.Path(__file__).parent / "saved"
FIT, FITS = load(SAVED / "v1-arima.fit"), load(SAVED / "v1-varma-batch.fit")


def rows(summary):
    lines = filter(None, map(str.split, str(summary).splitlines()))
    return {line[0]: line[1:] for line in lines}


def test_the_table_holds_the_estimates():
    summary = FIT.summary(0.9)
    table, (lower, upper) = rows(summary), FIT.confint(0.9)
    estimate, error, z, _, *ends = table["price"]
    expected = FIT.coef[3], FIT.stderr[3], FIT.coef[3] / FIT.stderr[3]
    shown = np.array([estimate, error, z, *ends], float)
    np.testing.assert_allclose(shown, [*expected, lower[3], upper[3]], rtol=2e-3)
    assert table["ar1"] == ["0.25000", "fixed"]
    assert table["estimate"][-2:] == ["5%", "95%"]
    assert float(table["converged"][1]) == pytest.approx(FIT.loglik, abs=1e-3)
    assert repr(summary) == str(summary)


def test_names_cannot_act_on_a_terminal_or_a_notebook():
    name = "<b>&\x1b[2J"
    fit = dataclasses.replace(FIT, labels=Labels(None, (name,), (name,)))
    assert "\x1b" not in str(fit.summary())
    page = ElementTree.fromstring(fit.summary()._repr_html_().replace("\x1b", ""))
    assert "<b>&[2J" in [cell.text for cell in page.iter("td")]
    assert not list(page.iter("b"))


def test_a_batch_is_truncated_and_counted_by_status():
    many = FITS[np.arange(1000) % 2]
    status = np.where(np.arange(1000) < 3, jv.Status.TOO_SHORT, 0)
    summary = dataclasses.replace(many, status=status).summary()
    table = rows(summary)
    assert (table["too_short"], table["converged"]) == (["3"], ["997"])
    assert {"north", "south", "...", "ar1[a,b]"} <= set(table)
    assert len(str(summary).splitlines()) < 45


def test_a_failed_fit_says_why():
    fit = dataclasses.replace(FIT, status=np.int32(jv.Status.EMPTY))
    assert jv.Status.EMPTY.message in str(fit.summary())
    assert "price" not in str(fit.summary())
