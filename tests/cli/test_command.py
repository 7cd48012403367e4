"""The command's options, results and behaviour as a process."""

import io
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxvarma import backtest, select_batch
from jaxvarma.api import fit, fit_batch
from jaxvarma.cli import main
from jaxvarma.cli.arguments import parse
from jaxvarma.likelihood.registry import method_names
from jaxvarma.models.arma.model import ARIMA, VARMA

AR = "--order 1,0,0 "
TIMES = pd.period_range("2010Q1", periods=42, freq="Q", name="date")
ALL = pd.DataFrame(np.random.default_rng(3).normal(size=(42, 3)), TIMES, list("abx"))
WIDE = ALL[["a", "b"]][:40]
CLEAN = WIDE.to_csv()


def test_the_terminal_gets_estimates_and_dated_forecasts(command):
    code, out, err = command(CLEAN, AR + "--forecast 2 --level 80")
    fits = fit_batch(ARIMA(1, 0, 0), WIDE)
    forecast, rows = fits.forecast(2), [line.split() for line in out.splitlines()]
    assert code == 0 and err.splitlines() == [
        "Read 2 series from columns 'a', 'b' (time 'date'), quarterly from 2010Q1 to "
        "2019Q4; no gaps, no skipped rows.",
        "2 series: 2 converged, 0 failed.",
    ]
    assert rows[5][:4] == ["b", "converged", "40", f"{fits.loglik[1]:.2f}"]
    numbers = forecast.mean, forecast.stderr, *forecast.interval(0.8)
    assert rows[-1] == ["b", "2020Q2", *(f"{x[1, 1]:.4f}" for x in numbers)]
    assert "80% intervals" in out


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
def test_files_hold_forecasts_and_estimates(suffix, command):
    options = f"--forecast 2 --output f.{suffix} --estimates e.{suffix}"
    assert command(CLEAN, AR + options).code == 0
    read = {"csv": pd.read_csv, "tsv": pd.read_table, "parquet": pd.read_parquet}[
        suffix
    ]
    forecasts, fits = read(f"f.{suffix}"), fit_batch(ARIMA(1, 0, 0), WIDE)
    assert_allclose(read(f"e.{suffix}")[list(fits.names)], fits.coef)
    assert_allclose(forecasts["mean"], fits.forecast(2).mean.ravel())
    assert list(forecasts["time"].astype(str)) == ["2020Q1", "2020Q2"] * 2
    assert list(forecasts["status"]) == ["converged"] * 4


def test_failed_series_are_counted_and_keep_their_rows(command):
    outcome = command(WIDE.assign(flat=7, none=np.nan).to_csv(), AR + "-o -")
    statuses = ["converged", "converged", "degenerate", "empty"]
    assert list(outcome.table()["status"]) == statuses
    assert (
        "2 converged, 2 failed" in outcome.err and "'flat': degenerate" in outcome.err
    )
    assert command(WIDE.assign(a=1, b=2).to_csv(), AR).code == 1


def test_columns_are_chosen_by_name_or_position(command):
    frame = ALL[:40].reset_index().melt("date").assign(other=1.5)
    text = frame.set_axis(["when", "what", "how much", "other"], axis=1).to_csv(
        index=False
    )
    options = ["--id", "What", "--time", "1", "--columns", "how much"]
    table = command(text, [*AR.split(), "-o", "-", *options]).table()
    assert_allclose(table["loglik"], fit_batch(ARIMA(1, 0, 0), ALL[:40]).loglik)
    table = command(ALL.to_csv(), AR + "-o - --columns x,2").table()
    assert list(table["series"]) == ["x", "a"]


@pytest.mark.slow
def test_a_vector_model_with_regressors_forecasts_from_the_last_rows(command):
    options = AR + "--vector --exog x --starts 1 --forecast 2 "
    text = WIDE.join(ALL["x"], how="outer").to_csv()
    table = command(text, options + "-o -").table()
    result = fit(VARMA(1, 0), WIDE, ALL["x"], starts=1)
    expected = result.forecast(2, ALL["x"][40:]).to_frame()
    assert list(table["variable"] + table["time"]) == [
        "a2020Q1",
        "a2020Q2",
        "b2020Q1",
        "b2020Q2",
    ]
    assert_allclose(table[["mean", "stderr"]], expected[["mean", "stderr"]])
    assert str(result.summary()) in command(text, options + "--plot v.svg").out
    assert "<svg" in Path("v.svg").read_text()
    error = command(text, options + "--forecast 3").error()
    assert "Regressor 'x' has no value for 2020Q3" in error


@pytest.mark.slow
def test_each_series_of_a_long_file_has_its_own_future_regressors(command):
    frame = ALL.melt("x", ignore_index=False, var_name="id").iloc[:-3]
    past = frame.groupby("id").cumcount(ascending=False).to_numpy() >= 2
    text = frame.assign(value=frame["value"].where(past)).to_csv()
    table = command(text, AR + "--exog x --forecast 2 -o -").table()
    fits = fit_batch(ARIMA(1, 0, 0), frame[past], "x")
    assert_allclose(table["mean"], fits.forecast(2, frame[~past]).mean.ravel())


@pytest.mark.slow
def test_the_model_options_reach_the_model(command):
    options = "--order 0,0,1 --seasonal 0,1,1 --drift --method whittle --stderr -o -"
    model = ARIMA(0, 0, 1, seasonal=(0, 1, 1, 4), mean=True)
    expected = fit_batch(model, WIDE, method="whittle", stderr="observed")
    table = command(CLEAN, options).table()
    assert_allclose(table[list(expected.names)], expected.coef)
    assert_allclose(table["drift_stderr"], expected.stderr[:, 2])


@pytest.mark.slow
def test_auto_chooses_orders_for_each_series(command):
    expected = select_batch(WIDE, period=1, criterion="bic")
    options = "--auto --period 1 --criterion bic --forecast 2 --estimates e.csv"
    assert "Orders chosen by bic" in command(CLEAN, options + " -o f.csv --plot").out
    table = pd.read_csv("e.csv")
    assert_allclose(table[list("pdqPDQ")], expected.orders)
    assert_allclose(table["bic"], expected.bic)
    assert_allclose(pd.read_csv("f.csv")["mean"], expected.forecast(2).mean.ravel())
    assert Path("forecast.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "keywords"),
    [("--boxcox log --point mean", {"boxcox": 0}), ("--prior weak", {"prior": "weak"})],
)
def test_priors_and_transformations_reach_the_fit(options, keywords, command):
    table = command((WIDE + 9).to_csv(), f"{AR} {options} --forecast 2 -o -").table()
    fits = fit_batch(ARIMA(1, 0, 0), WIDE + 9, **keywords)
    assert_allclose(table["mean"], fits.forecast(2, point="mean").mean.ravel())


@pytest.mark.slow
def test_auto_may_average_models_that_all_have_a_mean(command):
    table = command(CLEAN, "--average --mean --period 1 --forecast 2 -o -").table()
    fits = select_batch(WIDE, period=1, average=True, mean=True)
    assert_allclose(table["mean"], fits.forecast(2).mean.ravel())


@pytest.mark.slow
def test_a_backtest_takes_the_same_options(command, capsys):
    command(CLEAN, AR)
    assert main(["backtest", "data.csv", *f"{AR} --horizon 2 -o -".split()]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table["mean"], backtest(ARIMA(1, 0, 0), WIDE, 2).mean.ravel())


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(command, monkeypatch):
    monkeypatch.setattr(
        "jaxvarma.cli.fit.run", lambda _: warnings.warn("Look.", stacklevel=1)
    )
    assert command(CLEAN, AR).err == "Note: Look.\n"


@pytest.mark.parametrize("name", method_names())
def test_every_method_of_the_registry_is_offered(name):
    assert parse(["fit", "data.csv", "--method", name]).method == name


def test_the_picture_names_each_series(command):
    text = WIDE.assign(none=np.nan).rename(columns={"a": "apples"}).to_csv()
    assert "2 of 3 series" in command(text, AR + "--forecast 2 --plot f.svg").err
    assert "apples" in Path("f.svg").read_text()


def test_transformed_series_are_drawn(command):
    options = AR + "--boxcox log --forecast 2 --plot f.svg"
    assert "with 2 of 2 series" in command(np.exp(WIDE).to_csv(), options).err


def test_names_cannot_act_in_a_spreadsheet_or_a_terminal(command):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", "-5", "a=b", "\x1b[2J"]
    text = pd.DataFrame(dict.fromkeys(names, WIDE["a"])).to_csv()
    written = ["'" + name for name in names[:4]] + names[4:]
    assert list(command(text, AR + "-o -").table()["series"]) == written
    assert (
        list(command(text, AR + "-o - --forecast 2").table()["series"][::2]) == written
    )
    assert "\x1b" not in command(text, AR).out
    text = WIDE.assign(**{"=x": 1.0}).to_csv()
    table = command(text, "--exog =x --auto --period 1 -o -").table()
    assert list(table["left_out"]) == ["'=x"] * 2


@pytest.mark.parametrize(("stop", "code"), [(KeyboardInterrupt, 130), (OSError, 1)])
def test_an_interrupted_write_leaves_the_earlier_file(stop, code, command, monkeypatch):
    def half(self, file, **_):
        file.write(b"series,sta")
        raise stop

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", half)
    assert command(CLEAN, AR + "-o out.csv").code == code
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(os.listdir()) == ["data.csv", "out.csv"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--order 1,1", "expected whole numbers p,d,q"),
        ("--order 1,0,0 --auto", "not both"),
        ("--order 1,2,0 --drift", "drift"),
        ("--seasonal 1,0,0,4", "needs --order"),
        (AR + "--seasonal 1,0,0 --no-time", "imply no season"),
        (AR + "--forecast 0", "from 1"),
        (AR + "--forecast 1 --level 100", "a level such as"),
        (AR + "--forecast 1000000000", "the limit is 100,000"),
        (AR + "--starts 100000000", "the limit is 10,000"),
        (AR + "--boxcox nan", "a number, log or auto"),
        (AR + "--average", "is for --auto"),
        (AR + "--method fast", "invalid choice"),
        (AR + "--columns c", "no column 'c'; the columns are 'date', 'a', 'b'"),
        (AR + "--columns a --exog a", "named twice"),
        (AR + "--freq fortnight", "'fortnight'"),
        (AR + "--encoding klingon", "unknown encoding"),
        (AR + "--plot", "needs --forecast"),
        (AR + "--forecast 1 --plot f.txt", ".png, .svg or .pdf"),
        (AR + "-o data.csv", "would replace the data"),
        (AR + "-o nowhere/out.csv", "folder does not exist"),
        (AR + "-o .", "is a folder"),
    ],
)
def test_wrong_options_are_one_line(options, message, command):
    assert message in command(CLEAN, options).error()


def test_an_absent_file_is_one_line(capsys):
    assert main(["fit", "absent.csv"]) == 1
    assert (
        capsys.readouterr().err
        == "jaxvarma: error: absent.csv: No such file or directory.\n"
    )


def process(*argv, cache="off", **options):
    env = os.environ | {"JAXVARMA_CACHE": str(cache), "PYTHONIOENCODING": "ascii"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    return subprocess.run(
        [sys.executable, *argv], capture_output=True, env=env, **options
    )


@pytest.mark.parametrize("argv", [["--help"], ["fit", "--help"]])
def test_help_has_examples_and_imports_nothing_heavy(argv):
    done = process("-X", "importtime", "-m", "jaxvarma", *argv, text=True, check=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "argparse" in imported and not {"jax", "pandas", "numpy"} & imported
    assert "jaxvarma fit data.csv --order 1,1,1" in done.stdout


def piped(cache):
    data = CLEAN.replace(",a,", ",café,").encode()
    done = process(
        "-m", "jaxvarma", "fit", "-", "--order", "0,0,0", cache=cache, input=data
    )
    assert done.returncode == 0
    assert done.stderr.splitlines()[1:] == [b"2 series: 2 converged, 0 failed."]
    assert f"{WIDE['a'].mean():.4f}".encode() in done.stdout
    return done.stdout


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.mark.slow
def test_a_second_process_finds_the_compiled_code_or_mends_it(tmp_path):
    first, stored = piped(tmp_path), entries(tmp_path)
    assert stored and piped(tmp_path) == first and entries(tmp_path) == stored
    for entry in stored:
        entry.write_bytes(b"damaged")
    assert piped(tmp_path) == first
    assert any(entry.read_bytes() != b"damaged" for entry in stored)
