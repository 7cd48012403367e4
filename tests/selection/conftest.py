import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.selection import driver
from tests import oracle

# With 65 to 128 rows, these limits are the one search that the quick tests compile.
SEASONAL = {"period": 4, "max_p": 2, "max_q": 2, "max_P": 1, "max_Q": 1}
MANY = driver._MANY
# These take the route of an ordinary call, whose programs other tests compile too.
ORDINARY = ("test_average.py",)


@pytest.fixture(autouse=True, scope="module")
def own_programs(request):
    """Elsewhere even one series takes a search's own, the quickest to compile."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.name not in ORDINARY:
            patch.setattr(driver, "_MANY", 0)
        yield


@pytest.fixture
def general(monkeypatch):
    """Small jobs take the general programs, as a user's do and other tests have."""
    monkeypatch.setattr(driver, "_MANY", MANY)


def draw(seed, n=120, gaps=0.0, cov=1.0, **process):
    rng = np.random.default_rng(seed)
    return oracle.sample(rng, jv.Params(cov=cov, **process), n, gaps)


def dense_forecast(params, y, h):
    """The mean and variance of h more values, as unknowns in the dense density."""
    y = np.r_[y, [np.nan] * h]
    unknown, D = np.isnan(y), np.eye(len(y))
    for lag in params.differences:
        D = D[lag:] - D[:-lag]
    weighted = np.linalg.solve(oracle.dense_cov(params, len(D)), D[:, unknown]).T
    cov = np.linalg.inv(weighted @ D[:, unknown])
    mean = -cov @ weighted @ (D[:, ~unknown] @ y[~unknown] - params.mean)
    return mean[-h:], np.diag(cov)[-h:]
