"""The manual's examples, the docstrings and the notebooks say what the code does."""

import doctest
import inspect
import pathlib
import re
import shutil
import subprocess
import sys

import pytest

import jaxvarma as jv
from tests import manual

# The recipes there have their results checked by test_pipelines.
RUN_ELSEWHERE = ("pipelines.md",)
CONSTRUCTED = jv.Model, jv.Minnesota, jv.Params, jv.StateSpace, jv.Transform

# Methods of a model that stay callable, and have left the reference.
LEGACY = "bind", "layout", "size", "problem", "initial"


def public():
    """Every public function, class and method, by name."""
    found = {name: getattr(jv, name) for name in jv.__all__}
    for name, module in [*found.items()]:
        if inspect.ismodule(module):
            found |= {f"{name}.{x}": getattr(module, x) for x in module.__all__}
    for name, kind in [*found.items()]:
        if inspect.isclass(kind):
            methods = inspect.getmembers(kind, inspect.isroutine)
            found |= {
                f"{name}.{x}": f
                for x, f in methods
                if x[0] != "_"
                and x not in LEGACY
                and "jaxvarma" in (getattr(f, "__module__", None) or "")
            }
    return {name: x for name, x in found.items() if not inspect.ismodule(x)}


def test_every_argument_is_documented():
    lacking = {}
    for name, thing in public().items():
        doc = inspect.getdoc(thing) or ""
        named = re.findall(r"^ +\**([\w, ]+):", doc, re.MULTILINE)
        named = {"self", "cls", *", ".join(named).split(", ")}
        # Users receive the other classes, and do not call them.
        called = not inspect.isclass(thing) or issubclass(thing, CONSTRUCTED)
        missing = inspect.signature(thing).parameters.keys() - named if called else ()
        if missing or not doc:
            lacking[name] = sorted(missing)
    assert not lacking, str(lacking)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(
        r"^::: jaxvarma\.(\w+)",
        (manual.ROOT / "docs" / "reference.md").read_text("utf-8"),
        re.M,
    )
    assert sorted({*listed} - {"integrations"}) == sorted(jv.__all__)
    table = (manual.ROOT / "docs" / "api.md").read_text("utf-8").split("## ")[0]
    cells = "".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", cells)) == sorted(jv.__all__)


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([\w./-]+)[)#]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
def test_docstring_examples_print_what_they_show():
    docs = {
        x.__doc__: name for name, x in public().items() if ">>>" in (x.__doc__ or "")
    }
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for doc, name in docs.items():
        runner.run(parser.get_doctest(doc, {"__name__": __name__}, name, None, 0))
    assert runner.tries and not runner.failures


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [x for x in manual.PAGES if manual.examples(x) and x.name not in RUN_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_examples_print_and_draw_what_the_page_shows(page, tmp_path):
    outputs = manual.run(page, tmp_path)
    for example, printed in zip(manual.examples(page), outputs, strict=True):
        assert example.output is None or manual.agree(example.output, printed), printed
    shown = re.findall(r"pictures/([\w-]+\.png)", page.read_text("utf-8"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))


@pytest.mark.slow
@pytest.mark.grid
@pytest.mark.parametrize("path", manual.NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, tmp_path):
    copy = pathlib.Path(shutil.copy(path, tmp_path))
    command = [sys.executable, manual.__file__, copy]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "image/png" in copy.read_text("utf-8")
