"""The value that a search sees."""

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.filters.series import Series
from jaxvarma.likelihood.dispatch import value_and_score
from jaxvarma.likelihood.registry import Method
from jaxvarma.process.params import to_arma
from tests import oracle


@jax.jit
def searched(params, y):
    series = Series(jax.numpy.nan_to_num(y), y == y)
    return value_and_score(Method("auto"), to_arma(params), series, False)[0]


@pytest.mark.parametrize(
    ("dtype", "variances", "rel"),
    [(np.float64, [1e-36, 1, 1e36], 1e-12), (np.float32, [1e-8, 1, 1e8], 1e-5)],
)
def test_it_is_the_dense_density_over_a_wide_range_of_variances(dtype, variances, rel):
    y = np.random.default_rng(0).normal(size=(45, 1))
    y[[3, 20, 43, 44]] = np.nan
    for cov in variances:
        params, scaled = jv.Params(ar=[0.6], ma=[0.3], cov=float(cov)), y * cov**0.5
        expected = oracle.dense_loglik(params, scaled[:, 0])
        narrow = jax.tree.map(lambda x: np.asarray(x, dtype), (params, scaled))
        assert searched(*narrow) == pytest.approx(expected, rel=rel)


def test_negative_variances_do_not_cancel_in_pairs():
    params = jv.Params(ar=[0.6], ma=[0.3], cov=1.0)
    negative = jax.tree.map(np.negative, params)
    assert np.isfinite(searched(params, np.ones((16, 1))))
    assert np.isnan(searched(negative, np.ones((16, 1))))
