import dataclasses
import errno
import functools
import os
import pickle
import stat
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest

import jaxvarma as jv
from jaxvarma.process.polynomials import difference
from jaxvarma.runtime import compilation, keys, store
from jaxvarma.runtime.compilation import forget_programs, run_program

X = np.arange(4.0) ** 2
KEY, OTHER = "a" * 64, "b" * 64
posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


def lagged(lags, x):
    return {"differences": difference(x, lags)}


@pytest.fixture
def run(folder, monkeypatch):
    """Run a program that passes for the package's own, as a new process would."""
    monkeypatch.setattr(lagged, "__module__", compilation.__name__)
    monkeypatch.setattr(compilation, "lagged", lagged, raising=False)

    def run(lags=(1,), x=X):
        forget_programs()
        return run_program(lagged, lags, x)["differences"].tolist()

    return run


def test_a_kept_program_is_loaded_without_tracing(run, compiled, monkeypatch):
    assert run() == [1, 3, 5] and run((2,)) == [4, 8] and run(x=X[:2]) == [1]
    assert len(compiled()) == 3
    monkeypatch.setattr(compilation, "_lower", lambda *_: pytest.fail("traced"))
    assert run() == [1, 3, 5] and run((2,)) == [4, 8] and run(x=X[:2]) == [1]


def test_the_key_covers_source_machine_and_settings(monkeypatch):
    found = [keys.program_key(difference)]
    with jax.default_matmul_precision("highest"):
        found.append(keys.program_key(difference))
    with jax.enable_x64(False):
        found.append(keys.program_key(difference))
    with jax.log_compiles(True):
        assert keys.program_key(difference) == found[0]
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    found.append(keys.program_key(difference))
    monkeypatch.setattr(keys, "_machine", lambda: "another")
    found.append(keys.program_key(difference))
    monkeypatch.setattr(keys, "_source_at_import", "edited")
    found.append(keys.program_key(difference))
    assert None not in found and len(set(found)) == len(found)


def test_the_key_tells_apart_models_that_print_or_compare_alike():
    models = [jv.ARIMA(1, 1, 0), jv.ARIMA(0, 1, 1), jv.ARIMA(1, fixed={"ar1": 0.5})]
    models += [jv.ARIMA(1, fixed={"ar1": 0.5 + 1e-15})]
    parts = [model.bind((), 0) for model in models] + [1, 1.0, True, (1,), [1]]
    found = [keys.program_key(part) for part in parts]
    assert None not in found and len(set(found)) == len(parts)
    assert parts[0].outline is not None and keys.program_key(parts[0]) == found[0]


def test_a_users_code_has_no_key():
    @functools.wraps(difference)
    def disguised(*arguments):
        return 2 * difference(*arguments)

    class Mine(jv.ARIMA):
        pass

    layout = jv.ARIMA(1).bind((), 0)
    prior = dataclasses.replace(layout, prior=lambda process: 0.0)
    for part in lagged, disguised, Mine(1).bind((), 0), prior, optax.sgd(0.1):
        assert keys.program_key((1, part)) is None


def test_a_program_traced_from_edited_source_is_not_kept(run, folder, monkeypatch):
    monkeypatch.setattr(keys, "_source", lambda: "edited since the import")
    assert run() == [1, 3, 5] and not list(folder.iterdir())


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[: len(b) // 2],
        lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:],
        lambda b: b[:32] + pickle.dumps(Bomb()),
    ],
)
def test_a_damaged_entry_is_mended_by_the_next_run(run, folder, compiled, damage):
    run()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert run() == run() == [1, 3, 5] and len(compiled()) == 2


def test_an_entry_cannot_pass_for_another(folder):
    store.write(KEY, b"code")
    (folder / f"{KEY}.program").rename(folder / f"{OTHER}.program")
    assert store.read(OTHER) is None


@posix
def test_the_cache_is_private(folder, monkeypatch):
    store.write(KEY, b"code")
    (file,) = folder.iterdir()
    assert [stat.S_IMODE(x.stat().st_mode) for x in (folder, file)] == [0o700, 0o600]
    for path, mode in (file, 0o602), (folder, 0o770), (folder, 0o1777):
        assert store.read(KEY) == b"code"
        before = path.stat().st_mode
        path.chmod(mode)
        assert store.read(KEY) is None
        if path == folder:
            store.write(OTHER, b"more")
        path.chmod(before)
    assert list(folder.iterdir()) == [file]
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    assert store.read(KEY) is None


def test_the_least_recently_used_make_way_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "CAPACITY", 300)
    for age, key in enumerate([KEY, OTHER]):
        store.write(key, bytes(100))
        os.utime(folder / f"{key}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(1000))
    assert store.read(KEY)
    store.write("c" * 64, bytes(100))
    assert sorted(x.name[0] for x in folder.iterdir()) == ["a", "c", "n"]


def test_a_reader_sees_a_whole_entry_whatever_writers_do(folder):
    contents = [bytes([i]) * 200_000 for i in range(4)]
    store.write(KEY, contents[0])

    def turn(i):
        store.write(KEY, contents[i % 4])
        return store.read(KEY)

    with ThreadPoolExecutor(4) as threads:
        assert all(found in contents for found in threads.map(turn, range(40)))
    assert len(list(folder.iterdir())) == 1


def test_a_full_disk_changes_no_result_and_leaves_nothing(run, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert run() == [1, 3, 5] and not list(folder.iterdir())


@pytest.mark.parametrize("setting", ["off", "OFF", "file", "file/below"])
def test_the_cache_is_optional(run, tmp_path, compiled, monkeypatch, setting):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXVARMA_CACHE", setting)
    (tmp_path / "file").touch()
    assert run() == run() == [1, 3, 5] and len(compiled()) == 2
    assert [x.name for x in tmp_path.iterdir()] == ["file"]


INVERSE = """
import jax, numpy as np
before = dict(jax.config.values)
from jaxvarma._core import linalg
from jaxvarma.runtime import compilation
def inverse(_, a):
    return jax.numpy.linalg.inv(a)
inverse.__module__, linalg.inverse = linalg.__name__, inverse
print(compilation.run_program(inverse, None, 4 * np.eye(20, dtype="f")).max())
assert before.items() <= jax.config.values.items()
"""


@pytest.mark.slow
def test_a_new_process_runs_a_kept_call_of_lapack(script):
    assert script(INVERSE).startswith("Compiled")
    assert script(INVERSE).split() == ["Loaded", "inverse.", "0.25"]


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_kept_without_its_code(script, tmp_path):
    jax_cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    script(INVERSE, JAXVARMA_CACHE="off", **jax_cache)
    for _ in range(2):
        assert script(INVERSE, **jax_cache).endswith("0.25\n")
