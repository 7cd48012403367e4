"""How busy the lanes of a pool are."""

import jax
import numpy as np
import pytest

from bench import ours
from bench.workloads import WORKLOADS
from jaxvarma.fitting.solve import Plan, Task, estimate_many
from jaxvarma.likelihood.registry import Method

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["arma11", "arma22", "varma11-k2"])
def test_most_turns_advance_a_descent(name):
    workload, count = WORKLOADS[name], 256
    ys = np.stack(workload.series(0, count))
    layout = ours.model(workload).bind(ys.shape[2:], 0)
    plan = Plan(layout, Method(max_gaps=0), "auto", None, None)
    rows, steps = (np.full(count, x, np.int32) for x in (workload.n, 2000))
    tasks = Task(ys, np.zeros((*ys.shape[:2], 0)), rows, None, steps)
    estimates, usage = jax.jit(lambda tasks: estimate_many(plan, tasks, 8))(tasks)
    assert (estimates.status <= 1).all()
    useful, total = map(int, usage)
    assert int(estimates.steps.sum()) < useful <= total
    assert useful >= 0.75 * total
