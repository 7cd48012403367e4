"""`refit` gives what a first fit with the same options would."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

SMALL = {"max_p": 1, "max_q": 1, "period": 1}
MODEL = jv.ARIMA(0, 1, 1)
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    50 + RNG.normal(size=(50, 4)).cumsum(0) + RNG.normal(size=(50, 4)),
    pd.DatetimeIndex(pd.bdate_range("2025-01-06", periods=50), freq=None),
    list("abcd"),
)


def batch(kind, table, **options):
    if kind == "fits":
        return jv.fit_batch(MODEL, table, **options)
    return jv.select_batch(table, **SMALL | options)


both_kinds = pytest.mark.parametrize("kind", ["fits", "selections"])


@both_kinds
@pytest.mark.costly
def test_a_named_calendar_is_kept(kind):
    table = TABLE[["a", "b"]]
    fits = batch(kind, table, freq="D")
    again = fits.refit(table)
    assert again.rows.tolist() == [68, 68]
    days = table["a"].asfreq("D").to_numpy()
    assert again["a"].loglik == pytest.approx(
        oracle.dense_loglik(again["a"].params, days), abs=1e-6
    )


@both_kinds
def test_joined_series_keep_their_transformations(kind):
    logs, plain = batch(kind, TABLE[["a"]], boxcox=0), batch(kind, TABLE[["b"]])
    fits = jv.concat([logs, plain])
    with pytest.raises(ValueError, match="different values of boxcox"):
        fits.refit(TABLE[["a", "b"]])
    again = fits.refit(TABLE[["a"]]).refit(TABLE[["b"]])
    assert again.boxcox.tolist() == [0, 1]
    assert_allclose(again.loglik, fits.loglik, atol=1e-5)
    assert fits.refit(TABLE[["a", "b"]], boxcox=0).boxcox.tolist() == [0, 0]


def test_joined_selections_keep_their_orders():
    first = jv.select_batch(TABLE[["a"]], **SMALL | {"max_p": 0, "max_q": 0})
    fits = jv.concat([first, jv.select_batch(TABLE[["b"]], **SMALL)])
    assert fits.orders[1, [0, 2]].any()
    assert fits.refit(TABLE[["a", "b"]]).models == fits.models


@pytest.mark.costly
def test_a_batch_that_is_wholly_replaced_may_change_its_prior():
    again = jv.fit_batch(MODEL, TABLE).refit(TABLE[list("dcba")], prior="weak")
    assert again.labels.series == tuple("abcd")
    assert_allclose(again.coef, jv.fit_batch(MODEL, TABLE, prior="weak").coef)
    with pytest.raises(ValueError, match="refit takes no freq="):
        again.refit(TABLE, freq="D")


@pytest.mark.slow
def test_every_member_of_an_average_passes_over_a_wild_value():
    y = TABLE["a"].to_numpy().copy()
    y[30] = 0
    fit = jv.select(y, average=True, outliers=True, stderr=None, **SMALL)
    again, y[30] = fit.refit(y), np.nan
    assert again.outliers.tolist() == [30] and len(again.members) > 1
    for member in again.members:
        dense = oracle.dense_loglik(member.params, y)
        assert member.loglik == pytest.approx(dense, abs=1e-6)
    assert_allclose(again.forecast(3).mean, fit.forecast(3).mean, rtol=1e-5)


def test_a_single_refit_fails_as_a_fit_does():
    fit = jv.fit(MODEL, TABLE["a"], stderr=None)
    assert fit.refit(TABLE["b"]).loglik == jv.fit(MODEL, TABLE["b"], stderr=None).loglik
    with pytest.raises(ValueError, match="Cannot fit"):
        fit.refit(TABLE["a"][:2])


def test_ids_that_only_partly_match_draw_a_warning():
    fits = jv.fit_batch(MODEL, TABLE[list("abc")])
    with pytest.warns(UserWarning, match="'a' is not in both"):
        fits.apply(TABLE[list("bcd")])


def test_methods_take_the_lagged_regressor_that_a_fit_took():
    y, x = TABLE["a"], TABLE["b"].shift()
    fit = jv.fit(MODEL, y, x, stderr=None)
    assert fit.refit(y, x).loglik == pytest.approx(fit.loglik)
    assert fit.apply(y, x).loglik == pytest.approx(fit.loglik)


def test_a_numpy_period_is_saved(tmp_path):
    jv.select_batch(TABLE[["a"]], **SMALL | {"period": np.int64(1)}).save(
        tmp_path / "fits"
    )
    assert jv.load(tmp_path / "fits").period == 1
