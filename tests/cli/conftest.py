import io
from typing import NamedTuple

import pandas as pd
import pytest

from jaxvarma.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def table(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    def error(self):
        """The message, which is the last line and the only one of its kind."""
        *notes, last = self.err.splitlines()
        assert self.code != 0 and not self.out
        assert last.startswith("jaxvarma: error: ")
        assert all(note.startswith(("Skipped", "Not ")) for note in notes)
        return last


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    """Save text or bytes as a file, and run the command on it in this process."""
    # The disk cache is a setting of the whole process, so subprocesses test it.
    monkeypatch.setattr("jaxvarma.cli.cache.use_cache", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(content, options):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "data.csv").write_bytes(data)
        options = options.split() if isinstance(options, str) else options
        return Outcome(main(["fit", "data.csv", *options]), *capsys.readouterr())

    return run
