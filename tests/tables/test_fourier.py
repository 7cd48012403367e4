import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv


def test_the_columns_are_waves_that_continue():
    angles = 2 * np.pi * np.arange(30)[:, None] * [1, 2] / 52.18
    waves = np.stack([np.sin(angles), np.cos(angles)], 2).reshape(30, 4)
    np.testing.assert_allclose(jv.fourier(30, 52.18, 2), waves, atol=1e-14)
    for later in jv.fourier(20, 52.18, 2, h=10), jv.fourier(range(20, 30), 52.18, 2):
        np.testing.assert_allclose(later, waves[20:], atol=1e-14)


def test_no_column_is_zero_or_repeated():
    x = jv.fourier(400, [24, 168], [12, 8])
    assert x.shape[1] == np.linalg.matrix_rank(x) == 23 + 14


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-05", periods=40, freq="W"),
        pd.date_range("2020-03-28", periods=40, freq="h", tz="Europe/Paris"),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.RangeIndex(40),
    ],
    ids=["weeks", "hours", "months", "rows"],
)
def test_an_index_is_matched_by_time(index):
    whole = jv.fourier(index, 7.5, 2)
    assert (
        np.abs(
            np.diff(np.unwrap(np.arctan2(*whole.to_numpy().T[:2]))) - 2 * np.pi / 7.5
        ).max()
        < 1e-9
    )
    np.testing.assert_allclose(jv.fourier(index[:30], 7.5, 2, h=10), whole[30:])
    assert jv.fourier(index[:30], 7.5, 2, h=10).index.equals(index[30:])
    some = [35, 31, 30, 32, 33, 36, 37]
    np.testing.assert_allclose(jv.fourier(index[some], 7.5, 2), whole.iloc[some])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((10, 12, 7), "at most 6"),
        ((10, 1, 1), "at least 2"),
        ((10, [7, 30], [1]), "each period"),
        ((np.ones((3, 2)), 7, 1), "a count"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jv.fourier(*arguments)
