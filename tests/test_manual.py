"""The manual's examples and the notebooks run. As a script, refreshes the notebooks."""

import pathlib
import re
import shutil
import subprocess
import sys

import pytest

import jaxvarma as jv

ROOT = pathlib.Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The README runs from an installed copy, and the recipes have their results checked.
RUN_ELSEWHERE = "README.md", "pipelines.md"


def examples(page):
    return "\n".join(EXAMPLE.findall(page.read_text("utf-8")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page.name not in RUN_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path):
    command = [sys.executable, "-c", examples(page)]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, tmp_path):
    copy = pathlib.Path(shutil.copy(path, tmp_path))
    result = subprocess.run(
        [sys.executable, __file__, copy], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "image/png" in copy.read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([\w./-]+)[)#]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_is_in_the_reference():
    table = (ROOT / "docs" / "api.md").read_text("utf-8").split("## ")[0]
    cells = "".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", cells)) == sorted(jv.__all__)


if __name__ == "__main__":
    import nbclient
    import nbformat

    for path in sys.argv[1:] or NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        nbclient.execute(notebook, timeout=1800, record_timing=False)
        nbformat.write(notebook, path)
