"""Published data and results that statsmodels ships."""

import pathlib

import numpy as np
import pandas as pd
from statsmodels.datasets import interest_inflation
from statsmodels.tsa.statespace.tests import results
from statsmodels.tsa.statespace.tests.results import results_varmax

FOLDER = pathlib.Path(results.__file__).parent

# From Lütkepohl, "New introduction to multiple time series analysis": E1 as growth
# rates up to 1978, and E6, which is German inflation and an interest rate.
E1 = pd.DataFrame(
    np.diff(np.log(results_varmax.lutkepohl_data), axis=0)[:75],
    pd.period_range("1960Q2", periods=75, freq="Q"),
    ["invest", "income", "cons"],
)
E6 = interest_inflation.load().data[["Dp", "R"]].to_numpy(float)
