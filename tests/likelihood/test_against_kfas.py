"""Exact diffuse likelihoods from R's KFAS, as statsmodels ships them."""

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from tests.published import FOLDER

ONES, NAN = [1.0] * 7, np.nan
TREND = {"Z": [[1, 0]], "S": 1.993, "T": [[1, 1], [0, 1]], "Q": np.diag([8.253, 2.334])}
LEVELS = np.array([[10.2394, 8.2304]] + [[1, 1]] * 9)
MACRO = 400 * np.diff(np.log(jv.datasets.macro()[["realgdp", "realcons"]][:21]), axis=0)
HOLES = MACRO.copy()
HOLES[:5, 0] = HOLES[8:12] = NAN
VAR = {"Z": np.eye(2), "T": [[0.5, 0.3], [0.2, 0.4]], "Q": np.diag([2, 3])}
VAR["S"] = np.zeros((2, 2))
COMMON = {"S": np.eye(2), "Q": 3.2324}
FACTOR = {"Z": [[0.5, 0], [1, 0]], "S": np.diag([1.5, 2]), "T": [[0.9, 0.1], [1, 0]]}

CASES = {
    "local_linear_trend": (TREND, [10.2394, 4.2039, 6.123123, *ONES]),
    "local_linear_trend_missing": (TREND, [10.2394, NAN, 6.123123, *ONES]),
    "var1": (VAR, MACRO),
    "var1_missing": (VAR, HOLES),
    "var1_measurement_error": (VAR | {"S": np.diag([4, 5])}, MACRO),
}
SLOW = {
    "var1_mixed": (VAR | {"diffuse": [0], "P0": np.diag([0, 25 / 7])}, MACRO),
    "common_level": (
        COMMON | {"Z": [[1, 0], [0.1111, 1]], "T": np.eye(2), "R": [[1], [0]]},
        LEVELS,
    ),
    "common_level_restricted": (COMMON | {"Z": [[1], [0.1111]], "T": 1.0}, LEVELS),
    "dfm": (FACTOR | {"R": [[1], [0]], "Q": 1.0}, MACRO),
}


@pytest.mark.parametrize(
    "name", [*CASES, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)]
)
def test_the_likelihood(name):
    fields, y = (CASES | SLOW)[name]
    expected = pd.read_csv(FOLDER / f"results_exact_initial_{name}_R.csv")["llf"][0]
    model = jv.StateSpace(**{"diffuse": True} | fields)
    assert jv.loglik(model, y) == pytest.approx(expected, abs=1e-5)
