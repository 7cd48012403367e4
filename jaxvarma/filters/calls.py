"""The validation and precision of public calls on a process and data."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.care import Care, is_benign
from .._core.checks import check_no_infinity, is_traced
from .._core.lanes import rarely
from .._core.precision import Tree, as_array, precision
from .._core.sharding import on_any_mesh
from .._core.types import AnyArray, Data
from ..process.statespace import Process, check_shapes
from ..process.timing import check_horizon
from ..process.validation import check_valid, is_valid
from .series import count_gaps

NO_DENSITY = (
    "if an observed cell is an exact function of earlier ones it has no density, so "
    "give it some noise or mark it NaN"
)


def analyze(
    core: Callable[..., tuple[Tree, Array]],
    process: Process,
    y: AnyArray,
    *static: Hashable,
    care: Care = "never",
    **arrays: PyTree,
) -> Tree:
    """Run `core(process, y, *static, **arrays)` as a public call, after `read_series`.

    The core returns its result, and numbers such as the filter's pivots that are
    finite if the data have a density. An invalid process, or data without a density,
    raises ValueError in a concrete call and gives NaN if traced.

    With any `care`, the core takes the keyword `careful`, and its number is a
    `variance_ratio`. A concrete call compiles the careful version only if it must.
    """
    with precision(y, process, arrays) as call:
        process, y = call.cast((process, y))
        run = functools.partial(_guarded, core, process, y, static, arrays)
        if not call.concrete:
            return run(care)[0]
        result, sound = run("check" if care == "branch" else care)
        if not sound:
            check_valid(process)
        if not sound and care == "branch":
            result, sound = run("always")
        if not sound:
            raise ValueError(f"The filter met a singular variance: {NO_DENSITY}.")
        return call.result(result)


def read_series(process: Process, y: Data, h: int = 0) -> AnyArray:
    """Data as an array that suits the process; ValueError if it does not.

    Fields that vary in time must go on for h rows after the data.
    """
    y = as_array(y)
    if h:
        check_horizon(process, y.shape, h)
    else:
        check_shapes(process, y.shape)
    check_no_infinity(y, "y")
    return y


def observed_cells(y: AnyArray) -> np.ndarray:
    """Which cells of concrete data hold a value, with one column per variable."""
    observed = ~np.isnan(np.asarray(y))
    return observed[:, None] if observed.ndim == 1 else observed


def known_gaps(y: AnyArray) -> int | None:
    """The missing inner cells of concrete data, or None if the data are traced."""
    return None if is_traced(y) else int(count_gaps(observed_cells(y)))


@functools.partial(jax.jit, static_argnames=["core", "static", "care"])
@on_any_mesh
def _guarded(
    core: Callable[..., tuple[Tree, Array]],
    process: Process,
    y: Array,
    static: tuple,
    arrays: dict,
    care: Care,
) -> tuple[Tree, Array]:
    if care == "branch":
        run = functools.partial(_guarded, core, process, y, static, arrays)
        result, sound = run("check")
        return rarely(~sound, lambda: run("always"), (result, sound))
    options = {} if care == "never" else {"careful": care == "always"}
    result, numbers = core(process, y, *static, **options, **arrays)
    sound = is_benign(numbers) if care == "check" else jnp.isfinite(numbers).all()
    sound &= is_valid(process, care == "always")
    return jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), result), sound
