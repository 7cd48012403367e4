"""The manual's recipe for Dask, on a cluster of two processes."""

import pathlib
import re

import numpy as np
import pytest

import jaxvarma as jv
from tests.results.test_weeks import SMALL, plain, product

PAGE = pathlib.Path(__file__).parents[2] / "docs" / "weekly.md"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.every_part
def test_partitions_join_to_the_whole_with_two_workers_or_one():
    distributed = pytest.importorskip("distributed")
    names = {"jv": jv}
    exec(re.search(r"```py\n(.*?)```", PAGE.read_text(), re.DOTALL)[1], names)
    table = plain(*(product(name, range(40 + i)) for i, name in enumerate("abcde")))
    whole = jv.select_batch(table, **SMALL)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.Client(n_workers=2, **local) as client:
        parts = names["select_on"](client, table, 3, **SMALL)
        client.retire_workers(n=1, close_workers=True)
        again = names["select_on"](client, table, 2, **SMALL)
    for fits in parts, again:
        assert fits[list("abcde")].models == whole.models
        np.testing.assert_allclose(fits[list("abcde")].loglik, whole.loglik, atol=1e-6)
