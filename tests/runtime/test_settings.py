"""The flags that change a trace key its program, and reach every thread."""

import re
from pathlib import Path

import numpy as np
import pytest

import jaxvarma
from jaxvarma._core.unstable import xla
from jaxvarma.runtime import keys
from jaxvarma.runtime.compilation import run_program
from jaxvarma.runtime.settings import FLAGS
from jaxvarma.runtime.workers import threads


def count_flags(_, x):
    return x + sum(flag.value is True for flag in FLAGS)


def test_every_flag_of_the_package_is_listed():
    files = Path(jaxvarma.__file__).parent.rglob("*.py")
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    assert len(re.findall(r"make_user_context\(", source)) == len(set(FLAGS))


@pytest.mark.parametrize("flag", FLAGS)
def test_a_flag_has_programs_of_its_own(flag, monkeypatch):
    # Otherwise an older JAX sets one of the flags for every program.
    monkeypatch.setattr(xla, "WHOLE_LOOPS", {})
    x = np.zeros(())
    key, plain = keys.program_key(1), run_program(count_flags, None, x)
    with flag(True):
        assert keys.program_key(1) != key
        assert run_program(count_flags, None, x) == plain + 1
    assert keys.program_key(1) == key


@pytest.mark.parametrize("flag", FLAGS)
def test_threads_share_the_callers_flags(flag):
    with flag(True), threads(2) as thread_map:
        assert all(thread_map(lambda _: flag.value, range(4)))
