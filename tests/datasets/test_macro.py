import numpy as np
from statsmodels.datasets import macrodata

from jaxvarma.datasets import macro


def test_macro_is_the_source_data_by_quarter():
    source, frame = macrodata.load_pandas().data, macro()
    assert list(frame.columns) == list(source.columns[2:])
    np.testing.assert_allclose(frame, source[frame.columns], rtol=1e-15)
    np.testing.assert_array_equal(frame.index.year, source["year"])
    np.testing.assert_array_equal(frame.index.quarter, source["quarter"])
