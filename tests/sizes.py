"""Every public size, made absurd. Run as a script, it tries each under a cap on memory."""

import resource

import jax
import numpy as np

import jaxvarma as jv
from jaxvarma import ahrabi, diagnostics

RNG, KEY, AR = np.random.default_rng(0), jax.random.key(0), jv.ARIMA(1, 0, 0)
PAIR = RNG.normal(size=(120, 2))
Y, PROCESS = PAIR[:, 0], jv.Params(ar=[0.5], cov=1.0)
# ruff: noqa: E501
# Each is tried with n past every limit.
PAST_A_LIMIT = """
jv.fit(jv.ARIMA(n, 0, 0), Y); jv.ARIMA(0, n, 0); jv.fit(jv.ARIMA(0, 0, [1, n]), Y)
jv.fit(jv.VARMA(1, n), PAIR); jv.fit_batch(jv.ARIMA(seasonal=(n, 0, 0, 4)), PAIR.T)
jv.backtest(jv.ARIMA(n, 0, 0), Y, 1); jv.ARIMA(seasonal=(0, n, 0, 4)); jv.ARIMA(seasonal=(0, 0, 1, n))
jv.Structural(period=n); jv.VARX(n); jv.VARX(1, n); jv.VECM(n); jv.VECM(1, n)
jv.Echelon((n, 1)); jv.Echelon((1, 1), d=n); jv.DynamicFactor(n); jv.DynamicFactor(1, n)
jv.DynamicFactor(error_order=n); jv.Transform(n); jv.Transform(0, n); jv.Transform(1, 0, n)
jv.Params(cov=1.0, differences=(n,)); jv.fit(AR, Y, starts=n); jv.fit(AR, Y, max_steps=n)
jv.fit_batch(AR, PAIR.T, starts=n); jv.select(Y, period=n); jv.select(Y, d=n)
jv.select(Y, max_d=n); jv.select(Y, max_p=n); jv.select(Y, max_Q=n); jv.select(Y, starts=n)
jv.select(Y, max_steps=n); jv.backtest(AR, Y, n); jv.backtest(AR, Y, 1, n)
jv.backtest(AR, Y, 1, 2, n); jv.backtest(AR, Y, 1, history=n); jv.backtest(AR, Y, 1, period=n)
fit.forecast(n); fit.simulate(KEY, n); fit.simulate(KEY, 1, n); fit.bootstrap(KEY, Y, draws=n)
fit.impulse_response(n); fit.variance_decomposition(n); fits.forecast(n); fits.simulate(KEY, 1, n)
jv.forecast(PROCESS, Y, n); jv.simulate(KEY, PROCESS, n); jv.simulation_smoother(KEY, PROCESS, Y, h=n)
jv.fourier(n, 7, 1); jv.fourier(9, 1e15, n); jv.fourier(9, 7, 1, h=n)
diagnostics.autocorrelation(PROCESS, n); diagnostics.partial_autocorrelation(Y, n); diagnostics.ljung_box(Y, n)
diagnostics.johansen(PAIR, n); diagnostics.impulse_response(PROCESS, n)
diagnostics.kronecker_indices(PAIR, n); diagnostics.kronecker_indices(PAIR, d=n)
ahrabi.yule_walker(Y, n, 0); ahrabi.information(ahrabi.CovarianceParams(covariances=[1.0]), n)
"""
# These are within the limits, but too much for the data or for memory.
TOO_MUCH = """
jv.fit(jv.ARIMA(2020, 0, 0), Y); jv.fit(jv.ARIMA(100, 0, 100), Y)
jv.fit_batch(jv.ARIMA(seasonal=(0, 1, 1, 8760)), PAIR.T); jv.select(Y, period=8760, D=1)
jv.fit(jv.Structural(period=8760), Y); jv.fit(jv.VARX(2020), PAIR); jv.fit(jv.VECM(100), PAIR)
jv.fit(jv.Echelon((200, 200)), PAIR); jv.fit(jv.DynamicFactor(1, 2020), PAIR)
fit.simulate(KEY, 10**5, 10**7); fits.simulate(KEY, 10**5, 10**7); jv.fourier(10**8, 400, 99)
jv.simulate(KEY, jv.Params(ma=np.zeros(99), cov=1.0), 10**8); diagnostics.johansen(PAIR, 2020); ahrabi.yule_walker(Y, 2020, 0)
"""
REASONS = "the limit is", "too short", "usable values", "of memory"


def calls(text):
    return [call for line in text.strip().splitlines() for call in line.split("; ")]


def main():
    resource.setrlimit(resource.RLIMIT_AS, (16 << 30, 16 << 30))
    names = globals() | {"ahrabi": ahrabi, "diagnostics": diagnostics}
    names["fit"] = jv.fit(AR, Y)
    names["fits"] = jv.select_batch([Y], max_p=0, max_q=0)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.extend(
            ["compile"] * ("backend_compile" in event)
        )
    )
    cases = [(call, n) for n in (10**10, 10**30) for call in calls(PAST_A_LIMIT)]
    for call, n in cases + [(call, None) for call in calls(TOO_MUCH)]:
        try:
            eval(call, names | {"n": n})
        except ValueError as error:
            assert any(x in str(error) for x in REASONS), f"{call}: {error}"
        else:
            raise AssertionError(f"{call} was accepted")
        assert not compiled, call
    print("refused")


if __name__ == "__main__":
    main()
