import collections
import os
import pathlib
import random
import tempfile

import jax
import jaxtyping
import pytest

# Tests spend their time compiling, and unoptimised machine code halves that. These
# modules test the code that users run, and so does every module under --optimize.
OPTIMIZED = "fitting/test_against_r.py", "likelihood/test_kalman.py", "test_manual.py"

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--optimize", action="store_true", help="compile as users do")
    parser.addoption("--shapes", action="store_true", help="check shape annotations")
    parser.addoption("--thin", action="store_true", help="a quarter of each wide grid")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("thin"):
        return
    grids = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("grid") and item.get_closest_marker("slow"):
            grids[item.function].append(item)
    # A stride would keep only one value of a parameter that has two or four.
    dropped = [
        item
        for cases in grids.values()
        for item in random.Random(0).sample(cases, 3 * len(cases) // 4)
    ]
    config.hook.pytest_deselected(items=dropped)
    items[:] = [item for item in items if item not in dropped]


def pytest_configure(config):
    if config.getoption("shapes"):
        jaxtyping.install_import_hook("jaxvarma", "tests.shapes.check")
        import tests.shapes  # noqa: F401
    # A run keeps its programs in a folder of its own, which its workers share.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxvarma-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXVARMA_CACHE"] = folder.name


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    from jaxvarma.runtime.compilation import forget_programs

    module = request.path.relative_to(pathlib.Path(__file__).parent).as_posix()
    quick = not (module in OPTIMIZED or request.config.getoption("optimize"))
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(quick))
    yield
    # Each compiled program holds memory maps, of which a process has few.
    jax.clear_caches()
    forget_programs()
