from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvarma._core import types
from jaxvarma.fitting.optimizers import AHRABI
from jaxvarma.likelihood.registry import method_names


def test_one_jax_array_decides_the_namespace():
    assert types.namespace(np.ones(2), np.float64(1), 1.0, None) is np
    assert types.namespace(np.ones(2), jnp.ones(2)) is jnp
    assert jax.jit(lambda x: types.namespace(x) is jnp)(np.ones(2))


@pytest.mark.parametrize(
    ("choices", "names"),
    [
        (types.MethodName, method_names()),
        (types.OptimizerName, ["auto", "scoring", "newton", "em", *AHRABI]),
    ],
)
def test_a_literal_lists_what_the_engine_takes(choices, names):
    assert set(get_args(choices)) == set(names)
