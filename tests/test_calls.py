"""The engine's public functions of data take tables, and are otherwise unchanged."""

import inspect
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv

PROCESS = jv.Params(ar=np.array([0.5]), cov=1.0)
Y = pd.Series(np.sin(np.arange(12.0)), pd.period_range("2000", periods=12, freq="M"))
ENGINE = "filters", "inference", "likelihood", "optimize", "process"


def functions_of_data():
    for module in jv, jv.ahrabi:
        for name in module.__all__:
            f = getattr(module, name)
            if inspect.isfunction(f) and "y" in inspect.signature(f).parameters:
                yield f


def test_no_function_of_data_comes_straight_from_the_engine():
    assert not [f for f in functions_of_data() if f.__module__.split(".")[1] in ENGINE]


def test_functions_can_be_sent_to_other_processes():
    for function in functions_of_data():
        assert pickle.loads(pickle.dumps(function)) is function


def test_a_table_is_sorted_by_position_by_keyword_and_under_grad():
    expected = jv.loglik(PROCESS, Y.to_numpy())
    shuffled = Y.sample(frac=1, random_state=0)
    assert jv.loglik(PROCESS, shuffled) == expected
    assert jv.loglik(PROCESS, y=shuffled) == expected
    with jax.enable_x64():
        value, _ = jax.value_and_grad(jv.loglik)(PROCESS, shuffled)
    assert float(value) == pytest.approx(float(expected))
