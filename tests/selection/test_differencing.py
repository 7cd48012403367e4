import numpy as np
import pytest
from statsmodels.tsa import seasonal, stattools

from jaxvarma.selection.differencing import (
    choose_differences,
    decompose,
    differenced,
    kpss,
    seasonal_strength,
)


def choose(y, period=1, exog=None, orders=(None, None), limits=(2, 1)):
    exog = np.zeros((len(y), 0)) if exog is None else exog
    return choose_differences(y.reshape(len(y), -1), exog, period, orders, limits)


def season(n, period):
    return 4 * np.sin(2 * np.pi * np.arange(n) / period + 1)


@pytest.mark.filterwarnings("ignore:The test statistic is outside")
@pytest.mark.parametrize("n", [12, 60, 700])
def test_kpss_matches_statsmodels(n):
    x = np.random.default_rng(n).normal(size=n).cumsum()
    expected = stattools.kpss(x, nlags=int(3 * n**0.5 / 13), result_object=False)[0]
    assert kpss(x) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("n", "period"), [(9, 4), (44, 4), (63, 4), (25, 12), (200, 12), (90, 7), (31, 2)]
)
def test_decomposition_matches_statsmodels(n, period):
    x = np.random.default_rng(n).normal(size=n).cumsum() + season(n, period)
    stl = seasonal.STL(x, period, seasonal=11, seasonal_deg=0)
    # statsmodels insists on a low-pass span above an odd period; STL allows equality.
    tolerance = 0.05 if period % 2 else 1e-9
    expected = stl.fit(inner_iter=2, outer_iter=0)
    parts = decompose(x, period)
    np.testing.assert_allclose(parts[0], expected.trend, atol=tolerance)
    np.testing.assert_allclose(parts[1], expected.seasonal, atol=tolerance)
    strength = 1 - expected.resid.var() / (x - expected.trend).var()
    assert seasonal_strength(x, period) == pytest.approx(strength, abs=tolerance)


def test_gaps_barely_change_the_strength():
    rng = np.random.default_rng(0)
    x = season(240, 4) + 1.5 * rng.normal(size=240)
    holed = np.where(rng.random(240) < 0.25, np.nan, x)
    expected = seasonal_strength(x, 4)
    assert seasonal_strength(holed, 4) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize(("d", "D"), [(0, 0), (1, 0), (2, 0), (0, 1)])
def test_finds_the_differences_of_most_series(d, D, gaps):
    rng, right = np.random.default_rng(d + 3 * D), 0
    for _ in range(40):
        y = rng.normal(size=150)
        for _ in range(d):
            y = y.cumsum()
        y = np.where(rng.random(150) < gaps, np.nan, y + D * season(150, 12))
        right += choose(y, 12) == (d, D)
    assert right >= 33


def test_units_padding_and_given_orders():
    y = np.random.default_rng(1).normal(size=120).cumsum().cumsum()
    y += 20 * season(120, 12)
    found = choose(y, 12)
    assert found == (1, 1)
    for same in 1e-150 * y, 1e150 * y, y + 1e8, np.r_[[np.nan] * 30, y, np.nan]:
        assert choose(same, 12) == found
    assert choose(y, 12, orders=(0, None)) == (0, 1)
    assert choose(y, 12, orders=(2, 0)) == (2, 0)
    assert choose(y, 12, limits=(0, 0)) == (0, 0)
    assert choose(y[:24], 12)[1] == 0


def test_tests_see_what_the_regressors_leave():
    rng = np.random.default_rng(2)
    x = np.column_stack([rng.normal(size=200).cumsum(), 1e9 * season(200, 4)])
    y = x @ [3, 1e-9] + rng.normal(size=200)
    assert choose(y, 4) != (0, 0)
    assert choose(y, 4, x) == (0, 0)
    assert choose(x @ [3, 1e-9], 4, x) == (0, 0)


def test_several_variables_are_differenced_only_if_all_need_it():
    e = np.random.default_rng(3).normal(size=(300, 2))
    assert choose(e.cumsum(0)) == (1, 0)
    assert choose(np.column_stack([e[:, 0].cumsum(), e[:, 1]])) == (0, 0)


def test_exact_patterns():
    line = 5 + 0.1 * np.arange(50)
    assert choose(np.zeros(50), 4) == choose(np.full(50, 0.7), 4) == (0, 0)
    assert choose(line, 4) == (1, 0)
    assert choose(np.tile([1.0, 5, 2, 3], 12), 4) == (0, 1)
    assert np.ptp(np.diff(line)) > 0 == np.ptp(differenced(line, (1,)))
    assert not differenced(line, (1, 1)).any()
