import io
from typing import NamedTuple

import pandas as pd
import pytest

from jaxvarma.cli import main
from jaxvarma.cli.arguments import parse
from jaxvarma.cli.files import blocks, text
from jaxvarma.cli.reading import load
from jaxvarma.tables.frames import past_times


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
        assert not any(note.startswith(("jaxvarma", "Traceback")) for note in notes)
        return last


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    """Save text or bytes as a file, and run the command on it in this process."""
    monkeypatch.chdir(tmp_path)

    def run(content, options):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "data.csv").write_bytes(data)
        options = options.split() if isinstance(options, str) else options
        return Outcome(main(["fit", "data.csv", *options]), *capsys.readouterr())

    return run


@pytest.fixture
def read(tmp_path, capsys):
    """Read text or bytes as the command does: {name: Series}, and standard error."""

    def run(content, options=""):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        ys, _, labels = load(parse(["fit", str(path), *options.split()]))
        series = {
            name: pd.Series(y, past_times(labels[i], len(y)))
            for i, (name, y) in enumerate(zip(labels.series, ys, strict=True))
        }
        return series, capsys.readouterr().err

    return run


@pytest.fixture(params=["arrow", "pandas"])
def in_blocks(request, monkeypatch):
    """Read a small file as a large one is read, with pyarrow and without."""
    monkeypatch.setattr(text, "HEAD", 400)
    monkeypatch.setattr(text, "HEAD_LINES", 12)
    monkeypatch.setattr(text, "BLOCK", 200)
    if request.param == "pandas":
        monkeypatch.setattr(blocks, "_by_arrow", lambda *_: None)
