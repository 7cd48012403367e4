"""Frames become the arrays that one would have built by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxvarma.tables.continuation import later_rows
from jaxvarma.tables.frames import future_times
from jaxvarma.tables.inputs import tabulate
from jaxvarma.tables.layout import Roles

TIMES = pd.date_range("2020-01-31", periods=16, freq="ME", name="month")
ALL = pd.DataFrame(np.random.default_rng(0).normal(size=(16, 3)), TIMES, list("abx"))
WIDE, X, LATER = ALL[["a", "b"]][:12], ALL[["x"]], ALL[12:]


def long(wide, id="unique_id", time="ds", value="y"):
    frame = wide.rename_axis(time).reset_index()
    return frame.melt(time, var_name=id, value_name=value)[[id, time, value]]


def arrays(y, exog=None, batch=True, vector=False, **roles):
    return tabulate(y, exog, Roles(**roles), None, batch, vector)


FORMS = {
    "wide": WIDE,
    "reversed": WIDE[::-1],
    "date column": WIDE.reset_index(),
    "date column last": WIDE.reset_index()[["a", "b", "month"]],
    "text index": WIDE.set_axis(TIMES[:12].strftime("%b %Y")),
    "year and month": WIDE.reset_index(drop=True).assign(Year=2020, Month=range(1, 13)),
    "years": WIDE.reset_index(drop=True).assign(when=range(1990, 2002)),
    "long": long(WIDE),
    "long by time": long(WIDE).sort_values("ds", kind="stable"),
    "long with other names": long(WIDE, "shop", "when", "sales"),
    "long with no times": long(WIDE, "shop").drop(columns="ds"),
    "long and categorical": long(WIDE).astype({"unique_id": "category"}),
    "long with ids as index": long(WIDE).set_index("unique_id"),
    "two levels": long(WIDE).set_index(["unique_id", "ds"]),
    "stacked": WIDE.stack(),
    "list": [WIDE["a"], WIDE["b"][::-1]],
    "list with a frequency": [WIDE["a"], WIDE["b"]],
    "list with none": [WIDE[c].set_axis(list(TIMES[:12]))[::-1] for c in "ab"],
    "dict": {"a": WIDE["a"].to_numpy(), "b": WIDE["b"].tolist()},
    "nullable": WIDE.astype("Float64"),
    "objects": WIDE.astype(object),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_batch(name):
    ys, exog, labels = arrays(FORMS[name])
    assert_array_equal(ys, WIDE.T)
    assert (labels.series, exog) == (("a", "b"), None)


@pytest.mark.parametrize("name", ["wide", "date column", "long by time", "stacked"])
def test_a_vector_model_takes_columns_or_ids_as_variables(name):
    y, _, labels = arrays(FORMS[name], batch=False, vector=True)
    assert_array_equal(y, WIDE)
    assert labels.variables == ("a", "b")


def test_a_panel_is_a_batch_of_vectors_or_of_each_column():
    panel = pd.concat({7: WIDE, 3: 2 * WIDE[2:]}, names=["shop"]).reset_index()
    ys, _, labels = arrays(panel, vector=True)
    assert (labels.series, labels.variables) == ((7, 3), ("a", "b"))
    assert_array_equal(ys[1], 2 * WIDE[2:])
    ys, _, labels = arrays(panel)
    assert labels.series == ("7/a", "7/b", "3/a", "3/b")
    assert_array_equal(ys[3], 2 * WIDE["b"][2:])


def test_series_in_a_list_keep_their_own_ends():
    ys, _, labels = arrays([ALL["a"][2:9], ALL["b"][:12]])
    assert_array_equal(ys[0], ALL["a"][2:9])
    assert list(future_times(labels, 1)) == [TIMES[9], TIMES[12]]


def test_several_id_columns_make_one_name():
    frame = pd.concat([long(WIDE, "item").assign(shop=s) for s in ("east", "west")])
    assert arrays(frame).labels.series == ("a/east", "b/east", "a/west", "b/west")


def test_the_callers_frame_is_unchanged_and_not_shared():
    frame = FORMS["long by time"].drop(index=3)
    before = frame.copy(deep=True)
    arrays(frame).y[:] = 0
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("dtype", ["uint8", "Int64", "Float32", object])
def test_integers_and_nullable_values_become_float64(dtype):
    y = arrays(pd.Series([5, 200, 3], [0, 1, 3], dtype), batch=False).y
    assert_array_equal(y, np.array([5, 200, np.nan, 3]), strict=True)
    if dtype != "uint8":
        y = arrays(pd.Series([5, pd.NA, 3], dtype=dtype), batch=False).y
        assert_array_equal(y, [5, np.nan, 3])


def test_columns_that_are_left_out_are_reported():
    with pytest.warns(UserWarning, match="Not fitted: 'year', 'store_id', 'note'"):
        ys = arrays(WIDE.assign(year=2020, store_id=range(12), note="checked")).y
    assert_array_equal(ys, WIDE.T)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (WIDE, {"batch": False}, "holds 2 series.*fit_batch"),
        (long(WIDE), {"batch": False}, "holds 2 series"),
        ([WIDE["a"], WIDE["b"]], {"batch": False}, "collection of 2 series"),
        (WIDE, {"vector": True}, "needs a column that tells the series apart"),
        (WIDE, {"value": "c"}, "no column 'c'"),
        (WIDE[:0], {}, "no rows"),
        (WIDE[["a", "a"]], {}, "Two columns are called 'a'"),
        (long(WIDE).iloc[[*range(24), 14]], {}, "2020-03-31 .* in series 'b'"),
        (long(WIDE).replace({"ds": {TIMES[2]: pd.NaT}}), {}, "Row 2 has no time"),
        (pd.Series([1.0, "oops", 2.0], name="v"), {}, "Row 1, column 'v': 'oops'"),
        (pd.Series([1j, 2]), {}, "not a number"),
        ([WIDE["a"], WIDE["b"].iloc[[0, 0]]], {}, "In series 'b': Duplicate"),
        (WIDE, {"exog": X[1:]}, "no row for 2020-01-31"),
        (WIDE, {"exog": X.shift(1, "D")}, "no row for 2020-01-31"),
        (WIDE, {"exog": X.tz_localize("UTC")}, "not the same kind of time"),
        (WIDE, {"exog": np.ones(11)}, "11 rows.*12 rows"),
        (long(WIDE), {"exog": long(WIDE, value="x")[:-1]}, "2020-12-31 in series 'b'"),
    ],
)
def test_faults_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        arrays(y, **options)


@pytest.mark.parametrize(
    ("y", "exog"),
    [
        (WIDE, X),
        (WIDE, X["x"][::-1]),
        (WIDE, X.reset_index()),
        (WIDE[::-1], X.to_numpy()[:12][::-1]),
        (WIDE.reset_index(), X[:12].reset_index(drop=True)),
        (ALL[:12], "x"),
        (long(WIDE), X),
        (long(WIDE), long(WIDE.assign(a=X, b=X), value="x")[::-1]),
        (long(WIDE).join(X, on="ds"), ["x"]),
        (FORMS["list"], X),
        (FORMS["list"], [X, X[:12][::-1]]),
    ],
)
def test_regressors_line_up_by_time(y, exog):
    ys, exog, _ = arrays(y, exog)
    assert_array_equal(ys, WIDE.T)
    assert_array_equal(np.broadcast_to(exog, (2, 12, 1)), [X[:12]] * 2)


def test_a_trend_or_a_month_may_be_a_regressor():
    exog = pd.DataFrame({"t": range(16), "month": TIMES.month}, TIMES.rename(None))
    _, values, labels = arrays(WIDE.rename_axis(None), exog)
    assert labels.regressors == ("t", "month")
    assert_array_equal(values, exog[:12])


def test_unequal_series_get_their_own_part_of_shared_regressors():
    _, exog, _ = arrays(long(WIDE)[3:-2], X)
    assert_array_equal(exog[0], X[3:12])
    assert_array_equal(exog[1], X[:10])


@pytest.mark.parametrize(
    "form", [lambda x: x[["b", "a"]], lambda x: long(x[["a", "b"]])]
)
@pytest.mark.parametrize("vector", [False, True])
def test_later_rows_follow_the_calendar(form, vector):
    labels = arrays(form(WIDE), X, batch=not vector, vector=vector).labels
    y, exog, _ = later_rows(labels, form(LATER.iloc[[3, 0, 2]]), X)
    expected = LATER[list(labels.variables or labels.series)].copy()
    expected.iloc[1] = np.nan
    assert_array_equal(y, expected if vector else expected.T)
    assert_array_equal(exog, LATER[["x"]])
    with pytest.raises(ValueError, match=r"2020-12-31.* is not a later time"):
        later_rows(labels, form(ALL[11:]), X)


def test_future_regressors_are_matched_by_name_and_date():
    labels = arrays(ALL["a"][:12], ALL[["b", "x"]], batch=False).labels
    expected = LATER[["b", "x"]]
    for exog in LATER[::-1], LATER[["x", "b"]].reset_index(drop=True):
        assert_array_equal(later_rows(labels, None, exog, 4)[1], expected)
    for exog, message in [
        (LATER[1:], "no row for 2021-01-31"),
        (ALL, "2020-01-31 is not among the next 4 times"),
        (LATER[["x"]], "'b' is not among 'x'"),
    ]:
        with pytest.raises(ValueError, match=message):
            later_rows(labels, None, exog, 4)


def test_each_series_takes_the_future_regressors_of_its_own_dates():
    frame = long(WIDE).join(X, on="ds")[:-1]
    labels = arrays(frame, "x").labels
    future = pd.DataFrame({"unique_id": list("aabb"), "ds": future_times(labels, 2)})
    _, exog, _ = later_rows(labels, None, future.join(X, on="ds")[::-1], 2)
    assert_array_equal(exog, [X[12:14], X[11:13]])
