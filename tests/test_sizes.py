"""Absurd sizes are refused before anything is compiled or allocated."""

import os
import pathlib
import signal
import subprocess
import sys

import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core.atomic import replacing
from jaxvarma._core.limits import LIMITS
from jaxvarma.cli import main, run

ROOT = pathlib.Path(__file__).parents[1]
Y = np.random.default_rng(0).normal(size=120)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.every_part
def test_every_size_under_a_cap_on_memory():
    command = sys.executable, "-m", "tests.sizes"
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.stdout == "refused\n", result.stderr


def test_the_manual_has_the_table_of_limits():
    section = (ROOT / "docs/limits.md").read_text().split("## Sizes")[1].split("##")[0]
    rows = [line.split("|")[2] for line in section.splitlines() if line[:1] == "|"]
    assert [int(x.replace(",", "")) for x in rows[2:]] == list(LIMITS.values())


def test_the_limits_of_a_search_are_cut_to_the_data():
    assert (
        jv.select(Y, max_p=1000, stderr=None).model == jv.select(Y, stderr=None).model
    )


@pytest.mark.skipif(sys.platform == "win32", reason="has no such signal")
def test_a_terminated_command_leaves_no_draft(tmp_path, monkeypatch):
    def write(frame, path):
        with replacing(path):
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(run, "write_table", write)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "y.csv").write_text("\n".join(map(str, ["y", *Y])))
    with pytest.raises(SystemExit, match="143"):
        main(["fit", "y.csv", "--order", "1,0,0", "-o", "out.csv"])
    assert os.listdir() == ["y.csv"]
