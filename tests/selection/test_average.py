import json
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from tests import oracle
from tests.selection.conftest import SEASONAL, dense_forecast, draw

OPTIONS = {"average": True, **SEASONAL}


def dense_mixture(fit, y, h):
    means, variances = np.stack(
        [dense_forecast(x.params, y, h) for x in fit.members], 1
    )
    mean = fit.weights @ means
    return mean, fit.weights @ (variances + means**2) - mean**2


def version(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))["version"]


@pytest.fixture(scope="module")
def ys():
    pattern = np.tile([9.0, -3, -8, 2], 20)
    return [
        draw(0, 80, ar=[0.3], mean=30.0),
        draw(1, 80, ma=[0.6], mean=0.8, differences=(1,)) + 50,
        draw(2, 80, ar=[0.5], mean=2.0, differences=(4,)) + pattern + 50,
    ]


@pytest.fixture(scope="module")
def fits(ys):
    return jv.select_batch(ys, **OPTIONS)


@pytest.fixture(scope="module")
def dated(ys):
    y = pd.Series(ys[0], pd.period_range("2000Q1", periods=80, freq="Q"), name="sales")
    return y, jv.select(y, stderr=None, **OPTIONS)


def test_forecasts_are_the_mixture_of_the_dense_ones(ys, fits):
    forecast = fits.forecast(6)
    for i, (y, fit) in enumerate(zip(ys, fits, strict=True)):
        expected, own = dense_mixture(fit, y, 6), fit.forecast(6)
        np.testing.assert_allclose((forecast.mean[i], forecast.cov[i]), expected, 1e-6)
        np.testing.assert_allclose((own.mean, own.cov), expected, 1e-6)


def test_the_table_holds_the_weights(ys, fits):
    for fit, single in zip(fits, jv.select_batch(ys, **SEASONAL), strict=True):
        table, count = fit.candidates.to_frame(), len(fit.members)
        assert isinstance(fit, jv.Average) and not isinstance(single, jv.Average)
        assert fit.model == single.model and fit.loglik == single.loglik
        assert table["weight"].sum() == pytest.approx(1)
        assert table["weight"][1:].is_monotonic_decreasing  # after the winner
        np.testing.assert_array_equal(table["weight"][table["weight"] > 0], fit.weights)
        assert fit.candidates.models[:count] == tuple(x.model for x in fit.members)
        np.testing.assert_allclose(table["aicc"][:count], [x.aicc for x in fit.members])
        assert single.candidates.weight.tolist()[:2] == [1, 0]
    assert "weight" in str(fit.candidates) and "member" in str(fit.summary())


def test_a_rival_difference_joins_unless_d_is_given(ys, fits):
    assert [{x.model.d for x in fit.members} for fit in fits] == [{0, 1}, {1}, {0, 1}]
    for given in {"d": 0}, {"max_d": 0}:
        assert not jv.select_batch(ys[:1], **given, **OPTIONS)[0].candidates.d.any()


def test_a_random_walk_counts_little_for_a_series_that_is_mostly_noise():
    y = draw(3, 80, ma=[-0.8], mean=0.3, differences=(1,))
    fit = jv.select(y, d=1, stderr=None, **OPTIONS)
    place = [x.model for x in fit.members].index(jv.ARIMA(0, 1, 0, mean=True))
    walk, weight = fit.members[place], fit.weights[place]
    own, theirs = (dense_forecast(x.params, y, 8)[1][-1] for x in (fit, walk))
    share = np.exp((fit.aicc - walk.aicc) / 100) * own / theirs
    assert weight == pytest.approx(share / (1 + share)) and weight < 0.2


def test_units_change_no_weight(ys, fits):
    scaled = jv.select_batch([1e6 * ys[0]], **OPTIONS)[0]
    np.testing.assert_allclose(scaled.weights, fits[0].weights, atol=1e-5)


@pytest.mark.slow
def test_intervals_cover_an_autoregression():
    data = np.array([draw(seed, 76, ar=[0.6], mean=5.0) for seed in range(60)])
    lower, upper = jv.select_batch(data[:, :70], **OPTIONS).forecast(6).interval(0.9)
    assert 0.85 < np.mean((lower < data[:, 70:]) & (data[:, 70:] < upper)) < 0.95


@pytest.mark.slow
def test_update_and_apply_move_every_member(ys, fits):
    some, new = fits[:1], np.array([[31.0, np.nan, 29.5]])
    whole = np.r_[ys[0], new[0]]
    expected = dense_mixture(some[0], whole, 4)
    for moved in some.update(new), some.apply([whole]):
        np.testing.assert_array_equal(moved[0].weights, some[0].weights)
        for forecast in moved.forecast(4), moved[0].forecast(4):
            actual = forecast.mean.ravel(), forecast.cov.ravel()
            np.testing.assert_allclose(actual, expected, 1e-6)
        for member in moved[0].members:
            dense = oracle.dense_loglik(member.params, whole)
            assert member.loglik == pytest.approx(dense, abs=1e-6)


def test_an_average_is_saved_whole(dated, fits, tmp_path):
    for result in dated[1], fits:
        result.save(tmp_path / "fit")
        loaded = jv.load(tmp_path / "fit")
        assert type(loaded) is type(result) and version(tmp_path / "fit") == 2
        pd.testing.assert_frame_equal(
            *(x.forecast(4).to_frame() for x in (loaded, result))
        )


def test_one_model_is_saved_in_the_first_format(ys, tmp_path):
    jv.select_batch(ys, **SEASONAL).save(tmp_path / "fit")
    assert version(tmp_path / "fit") == 1


@pytest.mark.costly
def test_a_transformation_is_undone_after_averaging(ys):
    logs = jv.select_batch(np.log(ys), **OPTIONS)
    fits = jv.select_batch([*ys, -ys[0]], boxcox=0, **OPTIONS)
    assert fits.status[3] == jv.Status.NOT_POSITIVE
    plain, median = logs.forecast(4), fits[:3].forecast(4)
    np.testing.assert_allclose(median.interval(), np.exp(plain.interval()), 1e-6)
    np.testing.assert_allclose(median.mean[0], fits[0].forecast(4).mean, 1e-10)
    mean = fits[:3].forecast(4, point="mean").mean
    np.testing.assert_allclose(mean, np.exp(plain.mean + plain.cov / 2), 1e-6)
    table, count = fits[0].candidates, len(fits[0].members)
    jacobian = [-np.log(ys[0][d:]).sum() for d in table.d]
    expected = logs[0].candidates.loglik + jacobian
    np.testing.assert_allclose(table.loglik[:count], expected[:count], atol=1e-5)
    np.testing.assert_allclose(table.aic[:count], [x.aic for x in fits[0].members])


@pytest.mark.slow
def test_a_single_average_updates_simulates_and_is_a_pytree(dated):
    y, fit = dated
    later = fit.update(pd.Series([31.0], y.index[-1:] + 1, name="sales"))
    forecast = later.forecast(3)
    expected = dense_mixture(fit, np.r_[y, 31], 3)
    np.testing.assert_allclose((forecast.mean, forecast.cov), expected, 1e-6)
    assert str(forecast.to_frame()["time"][0]) == "2020Q2"
    paths = later.simulate(jax.random.key(0), 3, 20_000)
    np.testing.assert_allclose(paths.mean(0), forecast.mean, atol=0.04)
    np.testing.assert_allclose(paths.var(0), forecast.cov, rtol=0.04)
    traced = jax.jit(lambda fit: fit.forecast(3).cov)(later)
    np.testing.assert_allclose(traced, forecast.cov, 1e-8)
