"""Random tables in random dialects, whole and damaged."""

import numpy as np
import pandas as pd
import pytest

from jaxvarma.cli import _explain

# A calendar, and the ways to write its times.
TIMES = [
    ("Y", ["%Y"]),
    ("Q", ["%YQ%q", "Q%q %Y"]),
    ("M", ["%Y-%m", "%YM%m", "%Y%m", "%b %Y"]),
    ("D", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%y", "%Y%m%d"]),
    ("h", ["%Y-%m-%dT%H:%M:00", "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M"]),
]
# The decimal mark and the thousands separator.
MARKS = ".", ".,", ",", ",.", ", ", ".'"
MISSING = "", "NA", "N/A", "#N/A", "NaN", "null", "None", ".", "..", "***", ":"


def draw(rng):
    """A file's bytes, and the frame that they hold."""

    def pick(options):
        return options[rng.integers(len(options))]

    (freq, forms), n, k = pick(TIMES), rng.integers(40, 70), rng.integers(1, 4)
    first = pd.Timestamp("1965-01-01") + pd.Timedelta(days=int(rng.integers(3000)))
    times = pd.period_range(
        first + pd.Timedelta(days=9000 * (freq in "Dh")), periods=n, freq=freq
    )
    values = np.round(pick([1, 100, 1e5]) * rng.normal(size=(n, k)), 2)
    values[1:-1][rng.random((n - 2, k)) < 0.05] = np.nan
    frame = pd.DataFrame(values, times, ["sales", "prix réel", "x 2"][:k])

    delimiter, (point, *group), missing = pick(",;\t|"), pick(MARKS), pick(MISSING)
    marks = str.maketrans({".": point, ",": "".join(group)})
    unit, quoted, space = (
        pick(["", "", "%", " kg"]),
        rng.random() < 0.3,
        pick(["", " "]),
    )

    def number(x):
        return missing if np.isnan(x) else f"{x:,.2f}".translate(marks) + unit

    def line(cells):
        own = (f'"{x}"' if quoted or delimiter in x else x for x in cells)
        return (delimiter + space).join(own)

    cells = zip(times.strftime(pick(forms)), values, strict=True)
    rows = [line([time, *map(number, row)]) for time, row in cells][:: pick([1, -1])]
    above, below = (
        pick([[], ["# made up"], ["A title", ""]]),
        pick([[], ["", "Source: none"]]),
    )
    text = pick(["\n", "\r\n", "\r"]).join(
        [*above, line(["date", *frame]), *rows, *below]
    )
    return text.encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), frame


@pytest.mark.parametrize("seed", range(60))
def test_a_regular_table_reads_back_as_itself(read, seed):
    content, frame = draw(np.random.default_rng(seed))
    series, _ = read(content)
    assert list(series) == list(frame)
    for name, own in series.items():
        np.testing.assert_array_equal(own, frame[name])
        times = own.index.astype(str) if frame.index.freqstr[0] == "Y" else own.index
        assert pd.PeriodIndex(times, freq=frame.index.freq).equals(frame.index)


@pytest.mark.filterwarnings("ignore:Time jumps")
@pytest.mark.parametrize("seed", range(100))
def test_a_damaged_table_reads_or_gives_one_line(read, seed):
    rng = np.random.default_rng([1, seed])
    content = np.frombuffer(draw(rng)[0], np.uint8).copy()
    places = rng.integers(len(content), size=rng.integers(1, 12))
    content[places] = rng.choice(content if seed % 2 else 256, len(places))
    try:
        series, _ = read(content.tobytes())
    except ValueError as error:
        assert hasattr(error, "for_command"), repr(error)
        assert len(_explain(error).splitlines()) == 1
    else:
        assert series
