import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from tests import oracle
from tests import statespace_oracle as dense

slow = pytest.mark.slow
AR1 = jv.Params([0.5], cov=2.0, mean=1.0)
Y = np.array([0.0, np.nan, 2.0, 5.0])


def dense_forecast(model, y, h):
    future = np.full((h, *y.shape[1:]), np.nan)
    mean, cov = dense.posterior(model, np.concatenate([y, future]), "y")
    return mean[-h:], cov[-h:]


def test_an_autoregression_decays_to_its_mean():
    result = jv.forecast(AR1, Y, 3)
    np.testing.assert_allclose(result.mean, [3, 2, 1.5])
    np.testing.assert_allclose(result.cov, [2, 2.5, 2.625])
    assert isinstance(result.mean, np.ndarray)
    # Missing rows at the end are rows all the same.
    later = jv.forecast(AR1, [2.0, 5.0, np.nan, np.nan], 3)
    np.testing.assert_allclose(later.mean, [1.5, 1.25, 1.125])


def test_a_table_lends_its_dates():
    dated = pd.Series(Y, pd.date_range("2020-01-01", periods=4, freq="MS"))
    table = jv.forecast(AR1, dated[::-1], 3).to_frame()
    assert list(table["time"]) == list(pd.date_range("2020-05", periods=3, freq="MS"))
    np.testing.assert_allclose(table["mean"], [3, 2, 1.5])


@pytest.mark.parametrize(
    ("varying", "start"), [("dZT", "mixed"), pytest.param("", "stationary", marks=slow)]
)
def test_a_state_space_model_is_dense(varying, start):
    model, y = dense.random_case(0, varying, start)
    result = jv.forecast(model, y[:9], 3)
    oracle.assert_close(
        (result.mean, result.cov), dense_forecast(model, y[:9], 3), 1e-9
    )


@slow
@pytest.mark.parametrize(
    ("k", "differences", "missing", "varying"),
    [
        (2, (), [0, 4, 11], True),
        (2, (1,), [0, 4, 11], False),
        (1, (1, 3), [0, 1, 11], True),
        (1, (1, 3), [5], True),
    ],
)
def test_an_arma_process_is_dense(k, differences, missing, varying):
    rng = np.random.default_rng(0)
    params = oracle.random_params(rng, 1, 2, k, differences)
    y = oracle.sample(rng, params, 12)
    y[missing] = np.nan
    if varying:
        params = dataclasses.replace(params, mean=rng.normal(size=(15, *y.shape[1:])))
    result = jv.forecast(params, y, 3)
    expected = dense_forecast(jv.to_state_space(params, 15), y, 3)
    oracle.assert_close((result.mean, result.cov), expected, 1e-9)


@slow
def test_too_few_rows_leave_some_seasons_unknown():
    seasonal, nan = jv.Params(cov=1.0, mean=0.5, differences=(4,)), np.nan
    for y in [1.0, 2.0], [nan, nan, nan, nan, 1.0, 2.0]:
        result = jv.forecast(seasonal, y, 4)
        np.testing.assert_allclose(result.mean, [nan, nan, 1.5, 2.5])
        np.testing.assert_allclose(result.cov, [np.inf, np.inf, 1, 1])
    for empty in np.zeros(0), np.full(2, nan):
        result = jv.forecast(AR1, empty, 1)
        np.testing.assert_allclose([result.mean, result.cov], [[1], [8 / 3]])


@slow
@pytest.mark.parametrize("kind", ["arima", "system"])
@pytest.mark.grid
def test_forecasts_are_differentiable_and_mappable(kind):
    rng = np.random.default_rng(1)
    process = {
        "arima": oracle.random_params(rng, 1, 1, differences=(1,)),
        "system": dense.local_level(1.0, 0.3),
    }[kind]
    y = np.array([1.0, 0.2, np.nan, 2.0, 1.5])

    @jax.jit
    def upper(process, y):
        return jv.forecast(process, y, 3).interval()[1].sum()

    slope = jax.grad(upper, (0, 1))(process, y)
    expected = oracle.finite_differences(lambda x: upper(*x), (process, y))
    oracle.assert_close(slope, expected, 1e-7)
    both = jax.vmap(lambda y: jv.forecast(process, y, 3))(np.stack([y, y + 1]))
    np.testing.assert_allclose(both.mean[1] - both.mean[0], 1)
    assert both.stderr.shape == (2, 3)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="horizon h must be"):
        jv.forecast(AR1, Y, 0)
    with pytest.raises(ValueError, match="over 4 rows, but needs 7"):
        jv.forecast(jv.Params(cov=1.0, mean=np.zeros(4)), Y, 3)
    with pytest.raises(ValueError, match="y must have shape"):
        jv.forecast(AR1, np.zeros((4, 2)), 3)
    with pytest.raises(ValueError, match="Params or a StateSpace"):
        jv.forecast(jv.ARIMA(1, 0, 0), Y, 3)
    explosive = jv.Params([1.5], cov=2.0, mean=1.0)
    with pytest.raises(ValueError, match="not stationary"):
        jv.forecast(explosive, Y, 3)
    assert np.isnan(jax.jit(jv.forecast, static_argnums=2)(explosive, Y, 3).mean).all()
