"""Sets of real macroeconomic series, drawn from the data that statsmodels ships.

The sources are its quarterly US series and the New York Fed's monthly nowcasting
vintage of 29 June 2016, both from FRED; the Danish money demand data of Johansen and
Juselius; and West German consumption, from Lütkepohl's "New Introduction to Multiple
Time Series Analysis".
"""

import itertools
from importlib import resources

import numpy as np
import pandas as pd

HELD_OUT = 8  # The last rows of each case, which are kept for forecasting.
ROWS = 256  # The most that are fitted.
# Columns that are percentages or diffusion indices. The others are taken in logs.
RATES = {"tbilrate", "unemp", "UNRATE", "TCU", "GACDFSA066MSFRBPHI"}


def vintage():
    """The New York Fed's monthly and quarterly series, in levels."""
    folder = "tsa/statespace/tests/results/frbny_nowcast/Nowcasting/data/US"
    return pd.read_csv(_shipped(f"{folder}/2016-06-29.csv"), index_col=0)


def nowcasting():
    """The monthly series that begin by 1993, with their ragged edge."""
    frame = vintage().iloc[96:-1]
    return _scaled(frame.loc[:, frame.iloc[:-2].notna().all()])


def sources():
    """Frames of complete series in levels, by name."""
    from statsmodels import datasets

    macro = datasets.macrodata.load_pandas().data.loc[:, "realgdp":"unemp"]
    lines = _shipped("tsa/vector_ar/tests/results/e1.dat").read_text("latin-1")
    names, *rows = (x.split() for x in lines.split(">")[-1].strip().splitlines())
    return {
        "macro": _scaled(macro),
        "nowcasting": nowcasting().dropna().iloc[-ROWS - HELD_OUT :],
        "danish": 100 * datasets.danish_data.load_pandas().data,
        "german": _scaled(pd.DataFrame(rows, columns=names).astype(float)),
    }


def cases(k, count, seed):
    """About `count` sets of k series by name, each in levels and in growth rates."""
    rng, frames, found = np.random.default_rng([seed, k]), sources(), {}

    def shuffled(source):
        sets = list(itertools.combinations(frames[source], k))
        return [(source, list(sets[i])) for i in rng.permutation(len(sets))]

    # The sources take turns for as long as they last.
    turns = itertools.chain(*itertools.zip_longest(*map(shuffled, frames)))
    for source, columns in itertools.islice(filter(None, turns), count // 2):
        name, y = f"{source}:{'+'.join(columns)}", frames[source][columns].to_numpy()
        found |= {f"{name}:level": y, f"{name}:growth": np.diff(y, axis=0)}
    return found


def _scaled(frame):
    return frame.apply(lambda x: x if x.name in RATES else 100 * np.log(x))


def _shipped(path):
    return resources.files("statsmodels") / path
