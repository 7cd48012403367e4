import logging
import os
import subprocess
import sys

import pytest

from jaxvarma.runtime.compilation import forget_programs

_LOG = """
import logging, sys
logging.getLogger("jaxvarma.cache").addHandler(logging.StreamHandler(sys.stdout))
logging.getLogger("jaxvarma.cache").setLevel(logging.DEBUG)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache for this test alone."""
    monkeypatch.setenv("JAXVARMA_CACHE", str(tmp_path / "cache"))
    forget_programs()
    return tmp_path / "cache"


@pytest.fixture
def compiled(caplog):
    """A function that lists the programs compiled since it was last called."""
    caplog.set_level(logging.INFO, "jaxvarma.cache")

    def since():
        found = [line for line in caplog.messages if line.startswith("Compiled")]
        caplog.clear()
        return found

    return since


@pytest.fixture
def script(tmp_path):
    """A function that runs code in a new process, and returns its output and log."""

    def run(code, **variables):
        env = os.environ | {"JAXVARMA_CACHE": str(tmp_path / "cache")}
        env.pop("JAX_COMPILATION_CACHE_DIR", None)
        done = subprocess.run(
            [sys.executable, "-c", _LOG + code],
            capture_output=True,
            text=True,
            env=env | variables,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
