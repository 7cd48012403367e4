"""NumPy and shared programs give what the filters give at the model's own size."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.process.params import FilterState
from jaxvarma.results import mapping, postestimation
from tests.oracle import random_params

ROWS, HORIZON = 40, 7
slow = pytest.mark.slow


def made_up(model, row, rng):
    """A fit with two regressors, arbitrary estimates and an arbitrary last state."""
    layout = model.bind(row, 2)
    coef = 0.15 * rng.normal(size=len(layout.names))
    cov = np.atleast_2d(random_params(rng, 0, 0, layout.k).cov)
    coef[layout.parts["cov"]] = cov[np.tril_indices(layout.k)]
    params = jax.tree.map(np.asarray, jax.jit(layout.process)(coef))
    m = layout.k * max(len(params.ar) + sum(params.differences), len(params.ma) + 1)
    root = rng.normal(size=(m, m))
    fields = dict.fromkeys(field.name for field in dataclasses.fields(jv.Fit))
    state = FilterState(root[0], root @ root.T, 0 * root)
    numbers = {"status": np.int32(0), "rows": np.int32(ROWS), "state": state}
    return jv.Fit(
        **fields | numbers | {"params": params, "coef": coef, "layout": layout}
    )


@pytest.mark.parametrize(
    ("model", "row"),
    [
        (jv.ARIMA(2, 1, 1, mean=True), ()),
        pytest.param(jv.ARIMA(0, 0, 0), (), marks=slow),
        pytest.param(jv.ARIMA(1, 1, 0, seasonal=(0, 1, 1, 4)), (), marks=slow),
        pytest.param(jv.VARMA(1, 2, d=1, mean=True), (2,), marks=slow),
    ],
    ids=str,
)
@pytest.mark.grid
@pytest.mark.costly
def test_numpy_and_shared_programs_match_the_filters(model, row):
    rng = np.random.default_rng(0)
    fit = made_up(model, row, rng)
    y, exog = rng.normal(size=(ROWS, *row)).cumsum(0), rng.normal(size=(ROWS, 2))
    y[[0, 2, 17, -1]] = np.nan
    assert_same_as_own_program(fit, y, exog)


@pytest.mark.slow
def test_any_family_whose_process_is_a_params_takes_the_same_route():
    rng = np.random.default_rng(1)
    fit = made_up(jv.VARMA(1, 1, d=1), (2,), rng)
    params = dataclasses.replace(fit.params, mean=np.float64(0.3))
    model = jv.Custom(lambda _: params, np.zeros(1))
    fit = dataclasses.replace(
        fit, params=params, layout=model.bind((2,), 2), coef=rng.normal(size=5)
    )
    y, exog = rng.normal(size=(2, ROWS, 2))
    assert_same_as_own_program(fit, y, exog)

    alone = mapping.without_own_program(postestimation.forecast, fit, exog)
    fits, exogs = jax.tree.map(lambda x: np.stack([x, x]), (fit, exog))
    with jax.no_tracing():
        both = mapping.without_own_program(postestimation.forecast, fits, exogs)
    for one, two in zip(alone, both, strict=True):
        np.testing.assert_allclose(two, [one, one], rtol=1e-12)


def assert_same_as_own_program(fit, y, exog):
    for function, arrays, options in [
        (postestimation.forecast, (exog[:HORIZON],), {}),
        (postestimation.one_step, (y, exog), {}),
        (postestimation.smooth, (y, exog), {"states": True}),
    ]:
        ours = mapping.without_own_program(function, fit, *arrays, **options)
        exact = jax.jit(function, static_argnames=list(options))(
            fit, *arrays, **options
        )
        assert jax.tree.structure(ours) == jax.tree.structure(exact)
        for pair in zip(*map(jax.tree.leaves, (ours, exact)), strict=True):
            np.testing.assert_allclose(*pair, rtol=1e-8, atol=1e-9, strict=True)
