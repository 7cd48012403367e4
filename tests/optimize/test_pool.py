"""How busy the lanes of a pool are."""

import numpy as np
import pytest

from bench.routes import lane_use
from bench.workloads import WORKLOADS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["arma11", "arma22", "varma11-k2"])
@pytest.mark.grid
def test_most_steps_advance_a_run(name):
    workload = WORKLOADS[name]
    estimates, usage = lane_use(workload, np.stack(workload.series(0, 256)), 8)
    assert (estimates.status <= 1).all()
    useful, total = map(int, usage)
    assert int(estimates.steps.sum()) < useful <= total
    assert useful >= 0.75 * total
