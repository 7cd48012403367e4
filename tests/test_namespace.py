"""The public names, and what using one of them imports."""

import importlib
import pathlib
import re
import subprocess
import sys

import pytest

import jaxvarma as jv

UNNEEDED = (
    *("chex", "matplotlib", "optax", "pandas", "pyarrow", "scipy", "tqdm"),
    *("jaxvarma.ahrabi", "jaxvarma.diagnostics"),
)


def test_type_checkers_see_the_same_names():
    stub = pathlib.Path(jv.__file__).with_suffix(".pyi").read_text("utf-8")
    homes = re.findall(r"from (\S+) import (\w+) as", stub)
    assert sorted(name for _, name in homes) == jv.__all__
    for module, name in homes:
        home = importlib.import_module(module, "jaxvarma")
        assert getattr(jv, name) is getattr(home, name)


@pytest.mark.slow
def test_a_fit_to_an_array_imports_only_what_it_needs():
    code = f"""
import sys, numpy, jaxvarma as jv
assert "jax" not in sys.modules
assert jv.fit(jv.ARIMA(), numpy.arange(9.0), stderr=None).converged
loaded = set({UNNEEDED}) & set(sys.modules)
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", code], check=True)
