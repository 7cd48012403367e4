"""An analyst's first look at a data set, by jaxvarma or by statsmodels.

Nine models, with forecasts and a test of residuals. Prints the CPU seconds of each
step as JSON, imports included. statsmodels has no order selection, and skips it.
"""

import json
import sys
import time
import warnings


class Jaxvarma:
    def __init__(self):
        import jaxvarma

        self.jv, self.macro = jaxvarma, jaxvarma.datasets.macro()

    def arima(self, y, order, seasonal=None, exog=None):
        return self.jv.fit(self.jv.ARIMA(*order, seasonal=seasonal), y, exog)

    def var(self, y, p):
        return self.jv.fit(self.jv.VARMA(p), y)

    def forecast(self, fit, h):
        return fit.forecast(h).to_frame()

    def test(self, fit, y):
        return self.jv.diagnostics.ljung_box(fit.residuals(y), 10)

    def select(self, y):
        return self.forecast(self.jv.select(y, period=4), 8)


class Statsmodels:
    def __init__(self):
        import statsmodels.api

        self.sm = statsmodels.api
        self.macro = self.sm.datasets.macrodata.load_pandas().data
        warnings.simplefilter("ignore")

    def arima(self, y, order, seasonal=(0, 0, 0, 0), exog=None):
        return self.sm.tsa.ARIMA(y, exog, order, seasonal).fit()

    def var(self, y, p):
        return self.sm.tsa.VARMAX(y, order=(p, 0)).fit(disp=False)

    def forecast(self, fit, h):
        return fit.get_forecast(h).summary_frame()

    def test(self, fit, y):
        return self.sm.stats.acorr_ljungbox(fit.resid, 10)

    def select(self, y):
        pass


def steps(tool):
    """Do each step, and then yield its name."""
    y = tool.macro["unemp"]
    yield "import"
    fit = tool.arima(y, (1, 0, 1))
    yield "first fit"
    str(fit.summary()), tool.forecast(fit, 8), tool.forecast(fit, 12), tool.test(fit, y)
    yield "summary, forecasts, test"
    for order in (2, 0, 0), (2, 0, 1), (1, 1, 1):
        tool.forecast(tool.arima(y, order), 8)
    yield "three other orders"
    tool.forecast(tool.arima(y.iloc[:120], (1, 1, 1)), 8)
    yield "a shorter series"
    tool.forecast(tool.arima(y, (0, 1, 1), (0, 1, 1, 4)), 8)
    yield "seasonal"
    tool.arima(y, (2, 0, 0), exog=tool.macro[["infl"]])
    yield "a regressor"
    tool.select(y)
    yield "order selection"
    tool.forecast(tool.var(tool.macro[["unemp", "infl", "tbilrate"]], 2), 8)
    yield "VAR(2)"


if __name__ == "__main__":
    seconds, last = {}, 0.0
    for step in steps(Statsmodels() if sys.argv[1:] == ["statsmodels"] else Jaxvarma()):
        now = time.process_time()
        seconds[step], last = now - last, now
    print(json.dumps(seconds | {"total": last}))
