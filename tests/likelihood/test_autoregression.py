"""The shortcuts of an autoregression, against the dense density and the filter."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

from jaxvarma.filters import arma, autoregression
from jaxvarma.filters.series import prepare
from jaxvarma.likelihood.autoregression import complete, spliced
from jaxvarma.likelihood.cross_products import lag_gram
from jaxvarma.likelihood.kernel import kernel_loglik
from jaxvarma.process.params import mean_rows, to_arma
from tests import oracle

TRUTH = oracle.random_params(np.random.default_rng(0), 2, 0, 3)
Y = oracle.sample(np.random.default_rng(1), TRUTH, 40)
MISSING = {
    "none": [],
    "padding": [np.s_[:3], np.s_[-4:]],
    "one row": [np.s_[1:]],
    "ragged edge": [np.s_[-1, :2], np.s_[-2, 0]],
    "late start": [np.s_[:7, 1]],
    "scattered": [np.s_[3, 0], np.s_[6], np.s_[15, 2], np.s_[21, 1], np.s_[30:33]],
}


@functools.partial(jax.jit, static_argnums=2)
@jax.value_and_grad
def value_and_score(process, y, gaps):
    series = prepare(y, mean_rows(process, len(y)), (), False)
    return kernel_loglik(spliced if gaps else complete, to_arma(process), series, True)


@pytest.mark.parametrize("pattern", MISSING)
@pytest.mark.costly
def test_value_and_score_are_the_dense_ones(pattern):
    y = Y.copy()
    for cells in MISSING[pattern]:
        y[cells] = np.nan
    dense = functools.partial(oracle.dense_loglik, y=y)
    slopes = oracle.finite_differences(dense, TRUTH)
    for gaps in {True, pattern not in ("none", "padding", "one row")}:
        value, score = value_and_score(TRUTH, y, gaps)
        assert value == pytest.approx(dense(TRUTH), rel=1e-11)
        oracle.assert_close(score, slopes, 1e-7)


@pytest.mark.parametrize("rows", [2, 3, 25, 40])
def test_cross_products_are_those_of_the_stacked_lags(rows):
    x = np.where(np.arange(40)[:, None] < rows, Y, 0)
    lags = [x[3 - j : max(rows, 3) - j] for j in range(4)]
    stacked = np.column_stack([*lags, np.ones(len(lags[0]))])
    gram = jax.jit(lag_gram, static_argnums=2)(x.T, np.int32(rows), 3)
    np.testing.assert_allclose(gram, stacked.T @ stacked, atol=1e-11)


@pytest.mark.slow
def test_the_ends_of_a_series_give_the_state_of_the_whole_filter():
    process = dataclasses.replace(TRUTH, differences=(1,))
    y = np.pad(Y.cumsum(0), ((2, 5), (0, 0)), constant_values=np.nan)
    short = jax.jit(autoregression.final_state)
    whole = jax.jit(functools.partial(arma.final_state, gaps=False))
    for rows in np.int32([42, 45]):  # At the last value, and three rows later.
        terms, state = short(process, y, rows)
        assert terms.loglik == pytest.approx(oracle.dense_loglik(process, y[2:42]))
        oracle.assert_close(state, whole(process, y, rows)[1], 1e-11)
