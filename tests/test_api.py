"""A table gives the numbers of its arrays, and gives its names and dates back."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxvarma import select, select_batch
from jaxvarma.api import fit, fit_batch
from jaxvarma.models.arma.model import ARIMA, VARMA

MODEL = ARIMA(1, 0, 0)
TIMES = pd.bdate_range("2021-03-01", periods=44, tz="Europe/Berlin")
ALL = pd.DataFrame(np.random.default_rng(1).normal(size=(44, 3)), TIMES, list("abx"))
WIDE = ALL[["a", "b"]][:40]


def test_a_series_with_absent_dates_is_its_array_with_gaps():
    y = WIDE["a"].drop(TIMES[[5, 6, 20]])
    result = fit(MODEL, y[::-1], stderr=None)
    expected = fit(MODEL, y.reindex(TIMES[:40]).to_numpy(), stderr=None)
    assert_array_equal(result.coef, expected.coef)
    assert result.to_frame()["estimate"].to_dict() == dict(
        zip(result.names, result.coef, strict=True)
    )
    table, forecast = result.forecast(4).to_frame(0.8), expected.forecast(4)
    assert list(table["time"]) == list(TIMES[40:])
    columns = table[["mean", "stderr", "lower", "upper"]].T
    assert_array_equal(
        columns, [forecast.mean, forecast.stderr, *forecast.interval(0.8)]
    )
    assert list(forecast.to_frame()) == ["step", "mean", "stderr", "lower", "upper"]

    later = result.update(ALL["a"][41:43])
    assert later.loglik == expected.update([np.nan, *ALL["a"][41:43]]).loglik
    assert later.forecast(4).to_frame()["time"][0] == TIMES[43]


def test_lists_integers_nullable_and_masked_arrays_agree():
    counts = np.random.default_rng(2).integers(0, 255, 40)
    hidden = np.arange(40) == 7
    expected = fit(MODEL, np.where(hidden, np.nan, counts), stderr=None).coef
    for y in (
        np.ma.masked_array(counts.astype(np.uint8), hidden),
        pd.Series(counts, dtype="Int64").mask(hidden),
        pd.Series(counts, dtype="uint8")[~hidden],
        [None if h else int(c) for c, h in zip(counts, hidden, strict=True)],
    ):
        assert_array_equal(fit(MODEL, y, stderr=None).coef, expected)


def test_a_long_frame_gives_a_row_and_dated_forecasts_for_each_series():
    frame = WIDE.assign(flat=1.0).rename_axis("ds").reset_index()
    frame = frame.melt("ds", var_name="unique_id", value_name="y").drop(index=[78, 79])
    fits = fit_batch(MODEL, frame)
    expected = fit_batch(MODEL, [WIDE["a"].to_numpy(), WIDE["b"].to_numpy()[:38]])
    table = fits.to_frame()
    assert table["status"].to_dict() == {
        "a": "converged",
        "b": "converged",
        "flat": "degenerate",
    }
    assert_array_equal(table[list(fits.names)][:2], expected.coef)
    assert_array_equal(table["bic"][:2], expected.bic)
    assert fits["b"].loglik == expected.loglik[1]
    forecasts = fits.forecast(2).to_frame().set_index(["series", "time"])
    assert list(forecasts.loc["b"].index) == list(TIMES[38:40])
    assert_allclose(forecasts.loc["b", "mean"], expected[1].forecast(4).mean[:2])


@pytest.mark.slow
def test_variables_and_regressors_keep_their_names():
    model, x = VARMA(1, 0), ALL[["x"]]
    result = fit(model, WIDE, x, starts=1, stderr=None)
    expected = fit(model, WIDE.to_numpy(), x.to_numpy()[:40], starts=1, stderr=None)
    assert_array_equal(result.coef, expected.coef)
    assert "x[1]" in result.to_frame().index
    table = result.forecast(4, x[40:][::-1]).to_frame()
    table = table.pivot(index="time", columns="variable", values="mean")
    assert list(table.index) == list(TIMES[40:])
    assert_array_equal(table[["a", "b"]], expected.forecast(4, x.to_numpy()[40:]).mean)


def test_selection_takes_names_dates_and_the_season_from_a_table():
    limits = {"max_p": 1, "max_q": 0, "max_P": 0, "max_Q": 0, "d": 0, "D": 0}
    fits = select_batch(WIDE[::-1], **limits)
    expected = select_batch(WIDE.to_numpy().T, **limits)
    assert (fits.period, expected.period) == (5, 1)
    assert_allclose(fits.to_frame().loc[["a", "b"], "loglik"], expected.loglik)
    assert list(fits.forecast(4).to_frame()["time"]) == 2 * list(TIMES[40:])
    best = select(WIDE["b"], stderr=None, **limits)
    assert (best.loglik, best.labels.variables) == (fits["b"].loglik, ("b",))
    assert best.candidates.loglik[0] == pytest.approx(best.loglik)


def test_column_names_are_refused_for_an_array():
    with pytest.raises(ValueError, match="describe a pandas table"):
        fit(MODEL, np.ones(9), time="date")
