"""Backtests, against R's `tsCV` (forecast 9.0.2) and against fitting each window."""

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv

MODEL = jv.ARIMA(1, 1, 0, mean=True)
WINDOWS = {"h": 3, "windows": 3, "step": 2}
SMALL = {"max_p": 1, "max_q": 1, "period": 1}

# The errors from origins 53, 55 and 57 of the first 60 quarters of real GDP.
TSCV = {
    "plain": [
        [70.862599, 80.249350, 122.326236],
        [39.809198, 124.857838, 144.752697],
        [5.072249, -62.106172, -54.606988],
    ],
    "logs": [
        [59.337431, 57.987245, 89.050940],
        [29.681071, 103.200717, 110.989253],
        [-4.111518, -83.901082, -90.201509],
    ],
    "guerrero": [
        [68.421998, 75.655607, 115.540878],
        [28.128870, 99.832148, 105.680806],
        [-3.721554, -83.048168, -88.853573],
    ],
    "history": [
        [71.440959, 78.353247, 117.965134],
        [36.486054, 117.664879, 133.632190],
        [5.392742, -65.336055, -62.330462],
    ],
    "regressor": [
        [69.425813, 36.767466, -32.477467],
        [-62.142044, 11.624804, 24.679289],
        [15.000256, -40.680147, -43.241838],
    ],
    "updated": [
        [70.862599, 80.249350, 122.326236],
        [41.759712, 128.404541, 149.844781],
        [18.512555, -42.869778, -31.039517],
    ],
}
SNAIVE = [
    [234.272, 243.560, 308.282],
    [308.282, 350.397, 299.470],
    [299.470, 228.749, 198.504],
]


@pytest.fixture(scope="module")
def macro():
    return jv.datasets.macro()[:60]


@pytest.fixture(scope="module")
def result(macro):
    return jv.backtest(MODEL, macro["realgdp"], **WINDOWS)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("plain", {}),
        ("logs", {"boxcox": 0}),
        ("guerrero", {"boxcox": "auto"}),
        ("history", {"history": 40}),
        ("updated", {"refit": False}),
        pytest.param("regressor", {"exog": "realdpi"}, marks=pytest.mark.slow),
    ],
)
def test_errors_are_those_of_tscv(macro, case, options):
    result = jv.backtest(MODEL, macro, value="realgdp", **WINDOWS, **options)
    # R's diffuse start is a large variance, which moves its estimates a little.
    np.testing.assert_allclose(result.errors, TSCV[case], atol=0.02)


def test_scores(result):
    np.testing.assert_allclose(result.actual - result.naive, SNAIVE, atol=1e-9)
    assert result.score("naive_mase", 1)[-1] == pytest.approx(1.612588663)
    errors = np.array(TSCV["plain"])
    np.testing.assert_allclose(result.rmse, (errors**2).mean(0) ** 0.5, atol=0.02)
    expected = np.abs(errors / result.scale[:, None]).mean(0)
    np.testing.assert_allclose(result.mase, expected, atol=1e-4)
    inside = np.abs(errors) < 1.959964 * result.stderr
    assert 0 < inside.mean() < 1
    np.testing.assert_array_equal(result.coverage, inside.mean(0))
    np.testing.assert_array_equal(result.scores()["mase"], result.mase)
    assert result.scores([])["coverage"].tolist() == [inside.mean()]
    assert result.summary().splitlines()[-1].split()[0] == "all"


def test_the_table_is_dated(macro, result):
    frame = result.to_frame()
    assert frame["cutoff"].tolist() == macro.index[[52, 54, 56]].repeat(3).tolist()
    assert frame["time"].iloc[-1] == macro.index[-1]
    np.testing.assert_array_equal(frame["actual"], macro["realgdp"][frame["time"]])
    np.testing.assert_array_equal(frame["mean"], result.mean.ravel())


def test_a_batch_of_unequal_lengths(macro, result):
    y = macro["realgdp"].to_numpy()
    holed = np.where(np.arange(50) == 49, np.nan, y[:50])
    batch = jv.backtest(MODEL, [y, holed, y[:6]], period=4, **WINDOWS)
    assert batch.mean.shape == (3, 3, 3) and batch.mase.shape == (3, 3)
    np.testing.assert_allclose(batch[0].mase, result.mase)
    assert batch.rmse[1, 2] == pytest.approx(
        np.mean(batch.errors[1, :2, 2] ** 2) ** 0.5
    )
    statuses = jv.Status.EMPTY, jv.Status.TOO_SHORT, jv.Status.TOO_SHORT
    assert tuple(batch.status[2]) == statuses and np.isnan(batch.mase[2]).all()
    frame = batch.to_frame().query("series == 1")
    np.testing.assert_array_equal(frame["actual"], holed[frame["time"]])
    assert "1 of 9 windows" in batch.summary()


def test_a_long_table(macro, result):
    parts = {"gdp": macro["realgdp"], "income": macro["realdpi"][:50]}
    long = pd.concat(parts, names=["unique_id", "ds"]).rename("y").reset_index()
    batch = jv.backtest(MODEL, long, **WINDOWS)
    np.testing.assert_allclose(batch["gdp"].mean, result.mean)
    cutoffs = batch.to_frame().groupby("series")["cutoff"].max()
    assert cutoffs.tolist() == macro.index[[56, 46]].tolist()
    assert batch.scores("series")["series"].tolist() == ["gdp", "income"]


@pytest.mark.parametrize("refit", [True, False])
def test_no_window_sees_a_later_value(macro, refit):
    y = macro["realgdp"].to_numpy()
    options = {"boxcox": "auto", "average": True, "refit": refit, **WINDOWS, **SMALL}
    changed = np.r_[y[:55], 1e6, -1, np.nan, 3, 4]
    both = jv.backtest("auto", [y, changed], **options)
    for x in both.mean, both.stderr, both.naive, both.scale:
        np.testing.assert_array_equal(x[0, :2], x[1, :2])
    # A window that is fitted afresh sees the negative value, and takes no power.
    assert (both.status[1, 2] == jv.Status.NOT_POSITIVE) != refit
    first = jv.select(y[:53], boxcox="auto", average=True, stderr=None, **SMALL)
    np.testing.assert_allclose(both.mean[0, 0], first.forecast(3).mean, rtol=1e-6)


@pytest.mark.slow
def test_several_variables(macro):
    y = macro[["infl", "unemp"]]
    result = jv.backtest(jv.VARMA(1), y, **WINDOWS)
    expected = jv.fit(jv.VARMA(1), y[:55], stderr=None).forecast(3)
    np.testing.assert_allclose(result.mean[1], expected.mean, rtol=1e-5)
    frame = result.to_frame().query("variable == 'unemp'")
    np.testing.assert_array_equal(frame["actual"], y["unemp"][frame["time"]])
    scores = result.scores().query("variable == 'unemp'")
    np.testing.assert_array_equal(scores["rmse"], result.rmse[:, 1])


def test_the_plot(macro, result):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    panel = jv.plots.plot_backtest(result, macro["realgdp"], figure.subplots())
    lines = [x.get_ydata() for x in panel.lines if x.get_label() == "forecast"]
    np.testing.assert_array_equal(lines, result.mean)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("best", np.ones(9), 1), {}, "or 'auto'"),
        ((MODEL, np.ones(9), 0), {}, "horizon"),
        ((MODEL, np.ones(10), 2), {}, "need more than 10 rows"),
        ((MODEL, np.ones(9), 1), {"step": 0}, "step must be"),
        ((MODEL, np.ones(9), 1), {"level": 95}, "level"),
        ((MODEL, np.ones(9), 1), {"exog": np.ones(8)}, "exog must have shape"),
    ],
)
def test_errors_name_the_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jv.backtest(*arguments, **options)
