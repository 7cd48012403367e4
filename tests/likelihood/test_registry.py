import subprocess
import sys

import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.likelihood.registry import KERNELS, Algorithm, Method, method_names
from tests import oracle


@pytest.mark.parametrize("name", method_names())
def test_every_part_of_a_row_exists(name):
    method = Method(name, max_gaps=0)
    assert callable(method.kernel) and callable(method.footprint)
    assert method.information is None or callable(method.information)
    assert not method.algorithm.system or callable(method.system_kernel)
    assert isinstance(method.refusal, str)


def test_the_names_are_known_without_jax():
    program = "import sys, jaxvarma.likelihood.registry; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_one_row_adds_a_likelihood(monkeypatch):
    row = Algorithm("conditional:evaluate", exact=False)
    monkeypatch.setitem(KERNELS, "another", row)
    params, y = jv.Params([0.5], cov=1.0), np.array([1.0, 2.0, -1.0])
    expected = oracle.gaussian_logpdf(np.array([1.0, 1.5, -2.0]), np.eye(3))
    assert jv.loglik(params, y, "another") == pytest.approx(expected)
    with pytest.raises(ValueError, match="'parallel', 'another'; got"):
        jv.loglik(params, y, "unknown")
    with pytest.raises(ValueError, match="'another' is for Params"):
        jv.loglik(jv.StateSpace(Z=1.0, T=0.5, Q=1.0), y, "another")
