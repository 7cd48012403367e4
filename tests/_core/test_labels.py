import numpy as np
import pytest

from jaxvarma._core.labels import Calendar, Labels

LABELS = Labels(
    series=("a", 7, "c"),
    regressors=("price",),
    calendars=(Calendar("month", 3, (0, 31, "")), Calendar("integer", 5)),
    calendar=[0, 1, 0],
    last=[10, 20, 30],
)


def test_one_series_takes_its_name_as_its_variable():
    one = LABELS[LABELS.position("7")]
    assert (one.series, one.variables, one.last, one.step) == (None, ("7",), 20, 5)
    with pytest.raises(KeyError, match="No series is called 'd'"):
        LABELS.position("d")


@pytest.mark.parametrize("index", [slice(None, None, 2), [0, -1], [True, False, True]])
def test_several_series_stay_a_batch(index):
    assert LABELS[index].series == ("a", "c")
    np.testing.assert_array_equal(LABELS[index].last, [10, 30])


def test_each_series_moves_on_by_its_own_step():
    np.testing.assert_array_equal(LABELS.extended(2).last, [16, 30, 36])


@pytest.mark.parametrize("labels", [LABELS, LABELS[1], Labels()])
def test_json_round_trip(labels):
    back = Labels.from_json(labels.to_json())
    assert back == labels
    assert (back.series, back.calendars) == (labels.series, labels.calendars)


@pytest.mark.parametrize("text", ["{", "[]", '{"calendars": [], "colour": 1}'])
def test_damaged_json_is_refused(text):
    with pytest.raises(ValueError):
        Labels.from_json(text)
