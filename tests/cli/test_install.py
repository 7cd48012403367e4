"""Installed away from the checkout, the command and the README's example run."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    env = os.environ | {"XDG_CACHE_HOME": str(cwd), "MPLBACKEND": "agg"}
    env.pop("PYTHONPATH", None)
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.every_part
def test_an_installed_copy_works(source, tmp_path):
    pip = sys.executable, "-m", "pip"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", ROOT, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("This copy is not a git checkout.")
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    scripts = Path(sysconfig.get_path("scripts", "venv", {"base": tmp_path / "env"}))
    site = Path(sysconfig.get_path("purelib", "venv", {"base": tmp_path / "env"}))
    python = scripts / "python"
    run(*pip, "--python", python, "install", "--no-deps", package, cwd=tmp_path)
    # The dependencies are borrowed. A folder named in a .pth file has its own .pth
    # files ignored, so an editable checkout does not come with them.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    where = run(python, "-c", "import jaxvarma as j; print(j.__file__)", cwd=tmp_path)
    assert Path(where).is_relative_to(site)

    data = site / "jaxvarma" / "datasets" / "macro.csv"
    options = "--order", "1,1,1", "--forecast", "4"
    out = run(scripts / "jaxvarma", "fit", data, *options, cwd=tmp_path)
    assert re.search(r"realgdp +converged", out) and re.search(r"unemp +2010Q3", out)
    examples = re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S
    )
    assert examples
    run(python, "-c", examples[0], cwd=tmp_path)
