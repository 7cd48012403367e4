"""Every kind of frame, with its rows and columns shuffled, agrees with tidy pandas."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxvarma as jv
from jaxvarma.tables import adapter
from jaxvarma.tables.continuation import future_values, later_rows
from jaxvarma.tables.frames import future_times
from jaxvarma.tables.inputs import tabulate
from jaxvarma.tables.layout import Roles

TIMES = pd.date_range("2015-01-01", periods=44, freq="MS", name="date")
ALL = pd.DataFrame(np.random.default_rng(0).normal(size=(44, 4)), TIMES, list("abxz"))
FULL, X, X_NEW = ALL[["a", "b"]][:40], ALL[["x", "z"]][:40], ALL[["x", "z"]][40:]
# A time that is absent must become a gap in every library.
Y, Y_NEW = FULL.drop(TIMES[7]), ALL[["a", "b"]][40:].drop(TIMES[41])
KEY, MODEL = jax.random.key(0), jv.VARMA(1, 0)

KINDS = {
    "pandas": lambda frame: frame,
    "pandas with a column of dates": lambda frame: frame.reset_index(),
    "Polars": lambda frame: pl.from_pandas(frame.reset_index()),
    "lazy Polars": lambda frame: pl.from_pandas(frame.reset_index()).lazy(),
    "Arrow": lambda frame: pa.Table.from_pandas(frame.reset_index()),
    "Dataset": lambda frame: frame.to_xarray(),
    "DataArray": lambda frame: xr.DataArray(frame.rename_axis(columns="name")).T,
}


def shuffler(kind, columns=True):
    def convert(frame):
        frame = frame.sample(frac=1, random_state=1)
        return KINDS[kind](frame.iloc[:, ::-1] if columns else frame)

    return convert


def tidy(frame):
    return frame


def assert_same(found, expected):
    found, expected = jax.tree.leaves(found), jax.tree.leaves(expected)
    assert len(found) == len(expected) > 0
    for one, other in zip(found, expected, strict=True):
        if isinstance(other, pd.DataFrame):
            pd.testing.assert_frame_equal(one, other, check_freq=False)
        else:
            assert_allclose(one, other, rtol=1e-12)


def drawn(plot, *data):
    """The heights of the lines of a picture with two panels."""
    axes = plot(*data, Figure().subplots(2))
    return [np.asarray(line.get_ydata(), float) for ax in axes for line in ax.lines]


@pytest.fixture(scope="module")
def fit():
    return jv.fit(MODEL, Y, X, starts=1, stderr=None)


METHODS = {
    "forecast": lambda fit, f: fit.forecast(4, f(X_NEW)).to_frame(),
    "update": lambda fit, f: fit.update(f(Y_NEW), f(X_NEW)),
    "residuals": lambda fit, f: fit.residuals(f(Y), f(X), as_frame=True),
    "fitted": lambda fit, f: fit.fitted(f(Y), f(X), as_frame=True),
    "given": lambda fit, f: fit.forecast(4, f(X_NEW), given=f(Y_NEW)),
    "given one": lambda fit, f: fit.forecast(4, f(X_NEW), given=f(Y_NEW[["b"]])),
    "simulate": lambda fit, f: fit.simulate(KEY, 4, 2, f(X_NEW)),
    "update with regressors among the columns": lambda fit, f: fit.update(f(ALL[40:])),
    "apply": lambda fit, f: fit.apply(f(Y), f(X)),
    "smooth": lambda fit, f: fit.smooth(f(Y), f(X)),
    "history": lambda fit, f: fit.historical_decomposition(f(Y), f(X)),
    "profile": lambda fit, f: fit.profile_confint(f(Y), f(X), names="ar1[a,b]"),
    "bootstrap": lambda fit, f: fit.bootstrap(KEY, f(Y), f(X), draws=2).coef,
    "plot": lambda fit, f: drawn(jv.plots.plot_forecast, fit.forecast(4, X_NEW), f(Y)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.grid
def test_methods_match_columns_by_name_and_rows_by_time(name, fit):
    method = METHODS[name]
    expected = method(fit, tidy)
    for kind in KINDS:
        assert_same(method(fit, shuffler(kind)), expected)


@pytest.mark.slow
def test_tidy_pandas_agrees_with_arrays(fit):
    y, y_new = Y.reindex(TIMES[:40]).to_numpy(), Y_NEW.reindex(TIMES[40:]).to_numpy()
    assert_same(fit.update(Y_NEW, X_NEW), fit.update(y_new, X_NEW.to_numpy()))
    assert_same(fit.residuals(Y, X), fit.residuals(y, X.to_numpy()))


OPTIONS = {"starts": 1, "stderr": None}
WALK, LEVEL = jv.ARIMA(0, 1, 0), jv.Structural(trend="level")
SMALL = {"max_p": 0, "max_q": 0, "period": 1, "d": 0, "stderr": None}
# A process has no names, so these take variables in the order of the columns.
FUNCTIONS = {
    "fit": lambda p, f: jv.fit(MODEL, f(Y), f(X), **OPTIONS).coef,
    "select": lambda p, f: jv.select(f(Y[["a"]]), **SMALL).coef,
    "components": lambda p, f: (
        jv.fit(LEVEL, Y["a"], **OPTIONS).components(f(Y[["a"]])).to_frame()
    ),
    "loglik": lambda p, f: jv.loglik(p, f(Y)),
    "score": lambda p, f: jv.score(p, f(Y)),
    "observation_scores": lambda p, f: jv.observation_scores(p, f(Y)),
    "forecast": lambda p, f: jv.forecast(p, f(Y), 2).to_frame(),
    "smooth": lambda p, f: jv.smooth(p, f(Y)),
    "simulation_smoother": lambda p, f: jv.simulation_smoother(KEY, p, f(Y)),
    "prediction_errors": lambda p, f: jv.prediction_errors(p, f(Y)),
    "estimate_missing": lambda p, f: jv.estimate_missing(p, f(Y)),
    "em_step": lambda p, f: jv.em_step(p, f(FULL)),
    "scoring_step": lambda p, f: jv.scoring_step(p, f(Y)),
    "yule_walker": lambda p, f: jv.ahrabi.yule_walker(f(FULL), 1, 0),
    "autocorrelation": lambda p, f: jv.diagnostics.autocorrelation(f(Y), 2),
    "periodogram": lambda p, f: jv.diagnostics.periodogram(f(FULL)),
    "portmanteau": lambda p, f: jv.diagnostics.portmanteau(f(Y), 3),
    "johansen": lambda p, f: jv.diagnostics.johansen(f(FULL), 1, exog=f(X)).trace,
    "kronecker_indices": lambda p, f: jv.diagnostics.kronecker_indices(f(FULL), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.grid
def test_functions_match_rows_by_time(name, fit):
    expected = FUNCTIONS[name](fit.params, tidy)
    for kind in KINDS:
        assert_same(FUNCTIONS[name](fit.params, shuffler(kind, False)), expected)


def by_series(frame):
    return frame.reset_index().sort_values("series", kind="stable", ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_batches_match_series_by_name(kind):
    def results(f):
        fits, chosen = jv.fit_batch(WALK, f(Y)), jv.select_batch(f(Y), **SMALL)
        tables = [
            *(x.update(f(Y_NEW)).forecast(2).to_frame() for x in (fits, chosen)),
            jv.backtest(WALK, f(Y), 2, 2).to_frame(),
        ]
        return [by_series(table).drop(columns="index") for table in tables]

    assert_same(results(shuffler(kind)), results(tidy))
    fits = jv.fit_batch(WALK, Y)
    for method in fits.residuals, lambda y: fits.apply(y).loglik:
        assert_same(method(shuffler(kind)(Y)), method(Y))
    assert_same(fits.update(shuffler(kind)(Y_NEW)), fits.update(Y_NEW))


def read(data, batch=True):
    return tabulate(data, None, Roles(), None, batch, None)


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_becomes_the_arrays_of_its_times(kind):
    y, _, labels = read(shuffler(kind)(Y))
    assert labels.series == ("b", "a")
    assert_array_equal(y[::-1], Y.reindex(TIMES[:40]).T)
    assert list(future_times(labels[0], 4)) == list(TIMES[40:])


@pytest.mark.parametrize("kind", KINDS)
def test_regressors_and_later_rows_line_up(kind):
    f, later = shuffler(kind), Y_NEW.reindex(TIMES[40:])
    _, exog, labels = tabulate(Y, f(X), Roles(), None, False, True)
    assert_array_equal(exog, X[list(labels.regressors)])
    labels = tabulate(Y, X, Roles(), None, False, True).labels
    assert_array_equal(later_rows(labels, f(Y_NEW), f(X_NEW))[:2], [later, X_NEW])
    assert_array_equal(future_values(labels, f(Y_NEW), 4), later)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_a_long_frame_and_a_list_of_frames(convert):
    frame = Y.reset_index().melt("date", var_name="shop")
    expected = Y.reindex(TIMES[:40]).T
    assert_array_equal(
        read(convert(frame.sort_values("date", kind="stable"))).y, expected
    )
    assert_array_equal(read([convert(Y[c].reset_index()) for c in Y]).y, expected)


def test_polars_needs_no_arrow(monkeypatch):
    frame = pl.from_pandas(Y.tz_localize("Asia/Tokyo").reset_index())
    expected = read(frame)
    monkeypatch.setattr(adapter.importlib.util, "find_spec", lambda _: None)
    assert_array_equal(read(frame).y, expected.y)
    assert read(frame).labels == expected.labels


@pytest.mark.parametrize("convert", [tidy, pl.from_pandas])
def test_a_frame_may_have_a_series_in_each_row(convert):
    frame = FULL.set_axis(TIMES[:40].strftime("%Y-%m")).T.rename_axis("name")
    y, _, labels = read(convert(frame.reset_index()))
    assert_array_equal(y, FULL.T)
    assert (labels.series, str(future_times(labels, 1)[0])) == (("a", "b"), "2018-05")
    assert_array_equal(read(FULL.T).y, FULL.T)


@pytest.mark.slow
def test_results_keep_names_and_dates(fit):
    residuals = fit.residuals(Y, X, as_frame=True)
    assert list(residuals) == ["a", "b"] and list(residuals.index) == list(TIMES[:40])
    assert_array_equal(residuals, fit.residuals(Y, X))
    sentence = "40 rows, monthly from 2015-01-01 to 2018-04-01, with 2 gaps"
    assert sentence in " ".join(str(fit.summary()).split())


@pytest.mark.slow
def test_a_printed_name_works_wherever_a_name_does():
    fit = jv.fit(MODEL, Y, starts=1)
    assert "ar1[a,b]" in str(fit.summary())
    assert fit.wald_test("ar1[a,b]").statistic == fit.wald_test("ar1[0,1]").statistic
    fixed = jv.fit(jv.VARMA(1, 0, fixed={"ar1[a,b]": 0.25}), Y, **OPTIONS)
    assert fixed.params.ar[0, 0, 1] == pytest.approx(0.25)
