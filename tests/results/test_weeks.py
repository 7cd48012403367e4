"""A catalogue that changes from week to week."""

import datetime
import multiprocessing

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvarma as jv
from jaxvarma.tables.frames import past_times
from tests import oracle

WEEKS = pd.date_range("2025-01-06", periods=70, freq="7D")
SMALL = {"max_p": 1, "max_q": 1, "period": 1}
MODEL = jv.ARIMA(0, 1, 1)


def product(name, weeks, price=None):
    rng = np.random.default_rng(list(name.encode()))
    prices = (
        rng.normal(size=len(WEEKS)) if price is None else np.full(len(WEEKS), price)
    )
    sales = (
        50 + rng.normal(size=len(WEEKS)).cumsum() + rng.normal(size=len(WEEKS)) - prices
    )
    table = pd.DataFrame({"sku": name, "week": WEEKS, "sales": sales, "price": prices})
    return table.iloc[list(weeks)]


def plain(*products):
    return pd.concat(products).drop(columns="price")


OLD = plain(product("a", range(50)), product("b", range(41)))
NEW = plain(product("a", [50]), product("b", [50]))


def assert_same(one, other):
    pd.testing.assert_frame_equal(*(x.reset_index(drop=True) for x in (one, other)))


@pytest.fixture(scope="module", params=["fits", "selections"])
def fits(request):
    if request.param == "fits":
        return jv.fit_batch(MODEL, OLD)
    return jv.select_batch(OLD, average=True, **SMALL)


def test_every_series_moves_on_to_the_last_time_of_the_table(fits, caplog):
    with caplog.at_level("DEBUG", "jaxvarma.cache"):
        moved, absent = fits.update(NEW), fits.update(NEW[:1])
    assert not caplog.records
    for x in moved, absent:
        assert x.forecast(1).to_frame()["time"].tolist() == [WEEKS[51]] * 2
    for name, table in pd.concat([OLD, NEW]).groupby("sku"):
        y = table.set_index("week")["sales"].asfreq("7D").to_numpy()
        dense = oracle.dense_loglik(moved[name].params, y)
        assert moved[name].loglik == pytest.approx(dense, abs=1e-8)
    assert_allclose(absent.forecast(1).mean[1], fits.forecast(11).mean[1, -1])


def test_unknown_ids_and_old_rows_are_named_or_passed_over(fits):
    stranger = plain(product("c", [50]))
    with pytest.raises(ValueError, match=r"series 'c'.*refit.*concat"):
        fits.update(pd.concat([NEW, stranger]))
    lenient = fits.update(pd.concat([OLD[-60:], NEW, NEW, stranger]), strict=False)
    assert_same(lenient.forecast(2).to_frame(), fits.update(NEW).forecast(2).to_frame())
    assert fits.update(OLD[:30], strict=False) is fits


def test_a_later_id_replaces_an_earlier_one(fits):
    both = jv.concat([fits, fits[["a"]].update(NEW[:1])])
    assert both.labels.series == ("a", "b")
    assert both.rows.tolist() == [51, 41]
    assert_array_equal(both[["b", "a"]].loglik, both.loglik[::-1])
    with pytest.raises(ValueError, match="concat takes"):
        jv.concat([fits, fits[0]])


def test_refit_keeps_the_orders_and_adds_new_ids(fits):
    table = plain(product("c", range(20, 60)), product("a", range(60)))
    again = fits.refit(table)
    assert again.labels.series == ("a", "b", "c")
    assert again["a"].model == fits["a"].model
    assert again["b"].loglik == fits["b"].loglik
    alone = jv.fit(fits["a"].model, table[table.sku == "a"], stderr=None)
    assert again["a"].loglik == pytest.approx(alone.loglik, abs=1e-6)
    assert type(again["c"]) is type(fits["a"])


def test_calibration_scales_each_step_and_is_kept(fits, tmp_path):
    ys = np.random.default_rng(0).standard_t(3, size=(20, 60)).cumsum(1)
    backtest = jv.backtest(MODEL, ys, h=2, windows=5)
    calibrated = fits.calibrate(backtest)
    factors = calibrated.calibration[0]
    covered = abs(backtest.errors) <= 1.96 * factors * backtest.stderr
    assert_allclose(covered.mean((0, 1)), 0.95, atol=0.011)
    calibrated.update(NEW).save(tmp_path / "fits")
    later, usual = jv.load(tmp_path / "fits"), fits.update(NEW).forecast(3)
    assert_allclose(later.forecast(3).stderr, usual.stderr * factors[[0, 1, 1]])
    assert_allclose(later["b"].forecast(3).stderr, later.forecast(3).stderr[1])
    assert_allclose(later.refit(plain(product("c", range(50)))).calibration[2], factors)
    with pytest.raises(ValueError, match="at least 10 errors"):
        fits.calibrate(backtest[0])


@pytest.mark.slow
def test_the_past_and_the_paths_of_an_average():
    fits = jv.select_batch(OLD, average=True, **SMALL)
    fitted, y = fits.fitted(OLD), OLD["sales"].to_numpy()[:50]
    assert_allclose(fitted[0, -1], fits["a"].apply(y[:-1]).forecast(1).mean[0])
    assert_allclose(fits.residuals(OLD, standardized=False)[0], y - fitted[0])
    assert np.nanstd(fits.residuals(OLD)) == pytest.approx(1, abs=0.15)
    paths, ahead = fits.simulate(jax.random.key(0), 3, 4000), fits.forecast(3)
    assert_allclose((paths.mean(1) - ahead.mean) / ahead.stderr, 0, atol=0.06)
    assert_allclose(paths.std(1), ahead.stderr, rtol=0.05)


def test_a_regressor_that_never_changes_is_left_out():
    table = pd.concat([product("a", range(50)), product("b", range(9, 50), price=2.0)])
    fits = jv.select_batch(table, "price", **SMALL)
    assert fits.to_frame()["left_out"].tolist() == ["", "price"]
    alone = jv.select(plain(table[table.sku == "b"]), stderr=None, **SMALL)
    assert fits["b"].aicc == pytest.approx(alone.aicc, abs=1e-6)
    future = product("a", [50, 51])
    frame = fits.forecast(1, future, strict=False).to_frame([0.9])
    assert frame["status"].tolist() == ["converged", "bad_regressor"]


def test_a_weekly_table_of_unequal_lengths_needs_no_period():
    assert jv.select_batch(OLD, max_p=0, max_q=0).converged.all()


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_go_out_as_they_came_in(library):
    table = OLD.assign(shop=np.int16(7), week=OLD["week"].dt.date)
    if library is pl:
        table = pl.from_pandas(table).with_columns(pl.col("sku").cast(pl.Categorical))
    forecast = jv.fit_batch(MODEL, table, id=["shop", "sku"]).forecast(2)
    frame = forecast.to_frame([0.8, 0.95], like=table[:3])
    assert type(frame) is type(table)
    assert list(frame.columns)[:3] == ["shop", "sku", "week"]
    assert all(frame[x].dtype == table[x].dtype for x in ("shop", "sku", "week"))
    assert list(frame["sku"]) == ["a", "a", "b", "b"]
    assert frame["week"][0] == datetime.date(2025, 12, 22)
    assert_allclose(frame["lower_80"], forecast.interval(0.8)[0].ravel())
    assert set(frame["status"]) == {"converged"}


def test_a_chosen_power_gives_finite_forecasts():
    rng = np.random.default_rng(0)
    soaring = 1 / (1 - np.arange(20) / 22 + rng.normal(0, 0.01, 20))
    ys = [soaring, np.r_[0, 5 + rng.normal(size=30)], 5 + rng.normal(size=4)]
    fits = jv.select_batch(ys, boxcox="auto", **SMALL)
    assert fits.boxcox.tolist() == [0, 1, 1]
    assert np.isfinite(fits.forecast(6).interval()).all()
    alone = jv.select(ys[1], stderr=None, **SMALL).forecast(6).interval()
    assert_allclose(fits[1].forecast(6).interval(), alone, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn():
    y = OLD["sales"].to_numpy()
    jv.fit(MODEL, y, stderr=None)
    pool = multiprocessing.get_context("fork").Pool(1)
    with pool, pytest.raises(RuntimeError, match="spawn"):
        pool.apply_async(jv.fit, (MODEL, y)).get(60)


@pytest.mark.slow
@pytest.mark.every_part
def test_twelve_weeks_equal_each_series_alone(tmp_path):
    lives = {"steady": range(70), "closed": range(53), "launched": range(38, 70)}
    lives["returns"] = [*range(46), *range(56, 70)]
    whole = [product(name, weeks) for name, weeks in lives.items()]
    whole = pd.concat([*whole, product("fixed", range(10, 70), price=3.0)])
    known = whole[(whole.week < WEEKS[50]) & (whole.sku != "launched")]
    options = {"exog": "price", "average": True, **SMALL}
    fits = jv.select_batch(known, **options)
    alone = {x: jv.select_batch(own, **options) for x, own in known.groupby("sku")}
    for t in range(50, 62):
        sent = whole[whole.week.isin(WEEKS[t - 2 : t + 1])]
        fits = fits.update(sent, strict=False)
        for name, fit in alone.items():
            own = whole[whole.sku == name].set_index("week")[["sales", "price"]]
            own = own.reindex(WEEKS[WEEKS[t] >= WEEKS])
            new = own.iloc[list(WEEKS).index(past_end(fit)) + 1 :].to_numpy()
            alone[name] = fit.update(new[None, :, 0], new[None, :, 1:])
        if t == 56:
            history = whole[
                (whole.week <= WEEKS[t]) & whole.sku.isin(["launched", "steady"])
            ]
            fits, own = fits.refit(history), dict(list(history.groupby("sku")))
            alone["steady"] = alone["steady"].refit(own["steady"])
            alone["launched"] = jv.select_batch(own["launched"], **options)
        fits.save(tmp_path / "fits")
        fits = jv.load(tmp_path / "fits")
        future = pd.DataFrame({"price": 1.0}, WEEKS[t + 1 : t + 4])
        frame = fits.forecast(3, future).to_frame()
        assert np.isfinite(frame["upper"]).all()
        for name, fit in alone.items():
            assert_same(frame[frame.series == name], fit.forecast(3, future).to_frame())


def past_end(fits):
    return past_times(fits.labels, 1)[0]
