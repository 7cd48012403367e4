import os
import pathlib
import tempfile
import zlib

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
    parser.addoption("--part", type=int, help="one of 16 samples of the slow tests")


def in_part(item, part):
    """A part has a sixteenth of each grid, and a quarter of the other slow tests."""
    if not item.get_closest_marker("slow") or item.get_closest_marker("every_part"):
        return True
    if item.get_closest_marker("grid") and hasattr(item, "callspec"):
        # By the case alone, so that the tests that share its fixture stay together.
        name, parts = item.path.name + item.callspec.id, 16
    else:
        name, parts = item.path.name + item.name, 4
    return zlib.crc32(name.encode()) % parts == part % parts


def pytest_collection_modifyitems(config, items):
    if (part := config.getoption("part")) is not None:
        config.hook.pytest_deselected(items=[x for x in items if not in_part(x, part)])
        items[:] = [x for x in items if in_part(x, part)]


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
