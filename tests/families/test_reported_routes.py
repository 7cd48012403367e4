"""A fit names the kernels and the hardware that it took."""

import jax
import numpy as np
import pytest

import jaxvarma as jv
from tests.families.table import ARMA, N

MODEL, COMPLETE = jv.ARIMA(0, 0, 1), ARMA[:N]
WITH_GAPS = np.where(np.arange(N) == 20, np.nan, COMPLETE)


def taken(fit):
    return [(x.search, x.gaps, x.hardware, x.padded) for x in fit.routes]


@pytest.fixture(scope="module")
def fit():
    return jv.fit(MODEL, COMPLETE, stderr=None)


def test_a_complete_series_takes_the_kernel_of_a_shared_program(fit):
    assert taken(fit) == [("chandrasekhar", False, "cpu", True)]
    assert fit.routes[0].report == "kalman"


def test_a_series_with_gaps_takes_the_filter():
    fit = jv.fit(MODEL, WITH_GAPS, stderr=None)
    assert taken(fit) == [("kalman", True, "cpu", True)]


def test_a_named_method_is_its_own_kernel():
    fit = jv.fit(MODEL, COMPLETE, method="conditional", stderr=None)
    assert taken(fit) == [("conditional", False, "cpu", False)]
    assert fit.routes[0].report == "kalman"


def test_a_small_batch_names_each_route_once():
    fits = jv.fit_batch(MODEL, [WITH_GAPS, COMPLETE, -COMPLETE])
    assert taken(fits) == [
        ("chandrasekhar", False, "cpu", True),
        ("kalman", True, "cpu", True),
    ]
    assert fits[0].routes == fits.routes


@pytest.mark.costly
def test_a_pool_names_its_lanes():
    fits = jv.fit_batch(MODEL, [COMPLETE, -COMPLETE], vectorize=True)
    assert taken(fits) == [("scalar_css", False, "cpu lanes", False)]


def test_files_and_transformations_leave_the_routes_behind(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    assert jv.load(tmp_path / "fit.npz").routes == ()
    assert jax.jit(lambda fit: fit)(fit).routes == ()
