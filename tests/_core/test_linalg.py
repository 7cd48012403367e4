import numpy as np
import pytest

from jaxvarma._core import linalg
from tests import oracle


@pytest.mark.parametrize("m", [1, 4, 20])
def test_loops_and_library_calls_agree_with_numpy(m):
    a = np.random.default_rng(m).normal(size=(m, m))
    a[0, 0] *= m == 1  # A zero pivot.
    gram = a @ a.T + np.eye(m)
    oracle.assert_close(linalg.matmul(a, gram), a @ gram, 1e-13)
    oracle.assert_close(linalg.cholesky(gram), np.linalg.cholesky(gram), 1e-13)
    for invert, x in (linalg.invert, a), (linalg.invert_definite, gram):
        expected = np.linalg.inv(x), np.linalg.slogdet(x)[1]
        oracle.assert_close(invert(x), expected, 1e-11)
    assert np.isnan(linalg.cholesky(-gram)).any()


def test_dependent_columns_are_left_out_whatever_their_units():
    x = np.random.default_rng(0).normal(size=(9, 4)) * [1, 1e9, 1, 1e-9]
    x[:, 2] = x[:, 0] + 1e-9 * x[:, 1]
    inverse, logdet, kept = linalg.invert_semidefinite(x.T @ x)
    assert kept.tolist() == [True, True, False, True]
    part = np.ix_(kept, kept)
    np.testing.assert_allclose(inverse[part], np.linalg.inv((x.T @ x)[part]), rtol=1e-9)
    assert logdet == pytest.approx(np.linalg.slogdet((x.T @ x)[part])[1])
    assert not inverse[2].any()
