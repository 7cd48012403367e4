"""Small data sets for examples."""

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["macro"]


def macro() -> "pd.DataFrame":
    """Twelve quarterly series of the US economy, from 1959Q1 to 2009Q3.

    | column   | meaning                                                       |
    |----------|---------------------------------------------------------------|
    | realgdp  | gross domestic product, billions of 2005 dollars a year       |
    | realcons | personal consumption, in the same unit                        |
    | realinv  | gross private domestic investment, in the same unit           |
    | realgovt | federal consumption and gross investment, in the same unit    |
    | realdpi  | disposable personal income, in the same unit                  |
    | cpi      | consumer prices at the end of the quarter, 1982-84 = 100      |
    | m1       | M1 money stock at the end of the quarter, billions of dollars |
    | tbilrate | three-month Treasury bill rate, percent                       |
    | unemp    | unemployment rate, percent                                    |
    | pop      | population at the end of the quarter, millions                |
    | infl     | inflation, 400 times the change in log cpi                    |
    | realint  | real interest rate, tbilrate less infl                        |

    The data are in the public domain. Skipper Seabold compiled them for statsmodels
    on 15 December 2009 from FRED (Federal Reserve Bank of St. Louis) and, for
    unemployment, the US Bureau of Labor Statistics. The first infl and realint are
    zero in the source, which has no earlier prices.

    Returns:
        A frame with a quarterly PeriodIndex, read from `macro.csv` in this package.
    """
    import pandas as pd

    with (resources.files(__name__) / "macro.csv").open("rb") as file:
        frame = pd.read_csv(file, index_col="date")
    return frame.set_axis(pd.PeriodIndex(frame.index, freq="Q"))
