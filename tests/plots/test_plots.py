import io
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma import plots
from jaxvarma.tables.door import read_array

plt.switch_backend("agg")
Y = np.random.default_rng(0).normal(size=(40, 2))
FORECAST = jv.Forecast(np.array([1.0, 2.0]), np.array([1.0, 4.0]))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found.get_data()


def test_the_fan_continues_the_data_and_spans_the_interval():
    ax = plots.plot_forecast(FORECAST, Y[:, 0], levels=0.9, history=10)
    np.testing.assert_array_equal(line(ax, "data"), [range(30, 40), Y[30:, 0]])
    np.testing.assert_array_equal(
        line(ax, "forecast"), [[39, 40, 41], [Y[-1, 0], 1, 2]]
    )
    band = ax.collections[0].get_paths()[0].vertices
    ends = np.unique(band[band[:, 0] == 41, 1])
    np.testing.assert_allclose(ends, np.array(FORECAST.interval(0.9))[:, 1])


def test_a_table_gives_names_and_dates():
    months = pd.period_range("2020-01", periods=40, freq="M")
    frame = pd.DataFrame(Y, months, ["rain", "sun"])
    cov = np.tile(np.eye(2), (3, 1, 1))
    forecast = jv.Forecast(np.zeros((3, 2)), cov, read_array(frame)[1], vector=True)
    axes = plots.plot_forecast(forecast, frame[["sun", "rain"]])
    assert [ax.get_title("left") for ax in axes] == ["rain", "sun"]
    np.testing.assert_array_equal(line(axes[1], "data")[1], Y[:, 1])
    assert line(axes[1], "forecast")[0][-1] == np.datetime64("2023-07-01")
    axes[0].figure.savefig(io.BytesIO())


def test_an_unknown_step_is_left_blank_on_the_callers_axes():
    _, ax = plt.subplots()
    forecast = jv.Forecast(np.array([np.nan, 1.0]), np.array([np.inf, 1.0]))
    assert plots.plot_forecast(forecast, ax=ax) is ax
    assert ax.get_ylim() == pytest.approx((-1.2, 3.2), abs=0.1)


def test_residual_panels_show_the_correlations_and_quantiles():
    z = np.append(np.nan, Y[1:, 0])
    (_, correlogram), (_, quantiles) = plots.plot_residuals(z, lags=3)
    x = z[1:] - z[1:].mean()
    expected = [x[j:] @ x[:-j] / (x @ x) for j in (1, 2, 3)]
    np.testing.assert_allclose(correlogram.lines[-1].get_ydata(), expected)
    np.testing.assert_array_equal(quantiles.lines[-1].get_ydata(), np.sort(z[1:]))


def test_the_spectrum_lies_over_the_periodogram_of_the_differences():
    ax = plots.plot_spectrum(jv.Params(cov=2.0, differences=(1,)), Y[:, 0].cumsum())
    np.testing.assert_allclose(line(ax, "model")[1], 1 / np.pi)
    expected = abs(np.fft.rfft(Y[1:, 0])[1:]) ** 2 / (2 * np.pi * 39)
    np.testing.assert_allclose(line(ax, "periodogram")[1], expected)


def test_responses_have_a_row_per_variable_and_a_column_per_shock():
    params = jv.Params([[[0.5, 0.2], [0.0, 0.5]]], cov=np.eye(2))
    axes = plots.plot_impulse_response(params, 2, names=["a", "b"])
    np.testing.assert_allclose(axes[0, 1].lines[-1].get_ydata(), [0, 0.2, 0.2])
    assert axes[0, 1].get_title() == "unit shock to b"


def described(kind, mean, stderr):
    labels = read_array(pd.DataFrame(Y, columns=["rain", "sun"]))[1]
    return jv.Responses(mean, stderr, None, kind, "cholesky", (2,), (2,), True, labels)


def test_a_fits_responses_have_names_and_bands():
    responses = described("response", Y[:6].reshape(3, 2, 2), np.ones((3, 2, 2)))
    axes = plots.plot_impulse_response(responses, level=0.9)
    assert axes[0, 1].get_title() == "orthogonal shock to sun"
    assert axes[0, 0].get_ylabel() == "response\nof rain"
    band = axes[0, 1].collections[0].get_paths()[0].vertices
    ends = np.array(responses.interval(0.9))[:, 2, 0, 1]
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 2, 1]), ends)


def test_shares_are_stacked_by_shock():
    shares = described("share", np.tile([[0.75, 0.25], [0.1, 0.9]], (3, 1, 1)), None)
    bars = plots.plot_variance_decomposition(shares)[0].containers[1]
    assert bars.get_label() == "sun"
    assert (bars[0].get_y(), bars[0].get_height()) == (0.75, 0.25)


def test_history_stacks_each_sign_away_from_zero():
    parts = np.array([[1.0, -2.0, 3.0], [-1.0, -2.0, 0.5]])
    ax = plots.plot_history(
        jv.History(parts, Y[:2, 0], 0 * Y[:2, 0], parts, False, False)
    )
    assert [[bar.get_y() for bar in bars] for bars in ax.containers] == [
        [0, 0],
        [0, -1],
        [1, 0],
    ]
    np.testing.assert_allclose(line(ax, "data less baseline")[1], [2, -2.5])


def test_a_state_space_has_a_column_for_each_shock():
    model = jv.StateSpace(Z=[[1.0, 1.0]], T=np.diag([0.5, 0.0]), Q=np.eye(2))
    axes = plots.plot_impulse_response(model, 2)
    np.testing.assert_allclose(axes[0].lines[-1].get_ydata(), [1, 0.5, 0.25])
    assert axes[1].get_title() == "unit shock 1"
    density = line(plots.plot_spectrum(model), "model")[1]
    assert density[0] == pytest.approx(5 / (2 * np.pi))


def test_mismatches_are_refused():
    with pytest.raises(ValueError, match=r"fits\[i\]"):
        plots.plot_forecast(jv.Forecast(np.ones((3, 2)), np.ones((3, 2))))
    with pytest.raises(ValueError, match="y has 2 variables"):
        plots.plot_forecast(FORECAST, Y)
    with pytest.raises(ValueError, match="must hold 1 axes"):
        plots.plot_forecast(FORECAST, ax=plt.subplots(2)[1])


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.plot_forecast(FORECAST)


@pytest.mark.slow
def test_importing_loads_neither_matplotlib_nor_pandas():
    code = (
        "import sys, jaxvarma.plots; print({'matplotlib', 'pandas'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"
