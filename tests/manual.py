"""Running the manual's examples and the notebooks.

    python -m tests.manual [PAGE or NOTEBOOK]...

runs them again, and saves their outputs and pictures. A text block right after a Python
block is what that block prints. A picture is a PNG file that the page's code saves.
"""

import json
import os
import pathlib
import re
import shutil
import subprocess
import sys
import tempfile
from typing import NamedTuple

ROOT = pathlib.Path(__file__).parents[1]
PICTURES = ROOT / "docs" / "pictures"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

_EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n+```text\n(.*?)```)?", re.DOTALL)
_NUMBER = re.compile(r"(-?\d+\.\d*)")
_RUN = """
import contextlib, io, json, sys, types
page = sys.modules["page"] = types.ModuleType("page")
outputs = []
for code in json.load(sys.stdin):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, vars(page))
    outputs.append(output.getvalue())
print(json.dumps(outputs))
"""


class Example(NamedTuple):
    code: str
    output: str | None


def examples(page):
    return [Example(*x.groups()) for x in _EXAMPLE.finditer(page.read_text("utf-8"))]


def run(page, folder):
    """What each example prints, in a new process with JAX's default settings."""
    done = subprocess.run(
        [sys.executable, "-c", _RUN],
        input=json.dumps([example.code for example in examples(page)]),
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def agree(shown, printed):
    """Whether two outputs differ only in spacing, and in numbers' last digits."""
    ours, theirs = (_NUMBER.split(re.sub(r"--+", "", x)) for x in (shown, printed))
    words = ([part.split() for part in x[::2]] for x in (ours, theirs))
    return next(words) == next(words) and all(
        abs(float(a) - float(b))
        <= 1.5 * 0.1 ** len(a.partition(".")[2]) + 1e-4 * abs(float(a))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def refresh_page(page):
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(page, folder))
        for picture in pathlib.Path(folder).glob("*.png"):
            shutil.copy(picture, PICTURES)

    def replace(match):
        output = re.sub(r" +\n", "\n", next(outputs))
        return (
            match[0]
            if match[2] is None
            else f"```python\n{match[1]}```\n\n```text\n{output}```"
        )

    page.write_text(_EXAMPLE.sub(replace, page.read_text("utf-8")), "utf-8")


def refresh_notebook(path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    # Pictures need the kernel's own backend, and notices of compiling are no result.
    os.environ.pop("MPLBACKEND", None)
    nbclient.execute(notebook, timeout=1800, record_timing=False)
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in list(map(pathlib.Path, sys.argv[1:])) or PAGES + NOTEBOOKS:
        (refresh_page if path.suffix == ".md" else refresh_notebook)(path)
