"""Joint draws of whatever is not observed, given the data.

After Durbin and Koopman, "A simple and efficient simulation smoother for state space
time series analysis". The error x - E(x | y) of any Gaussian x is independent of y, and
its law depends neither on the model's means nor on a diffuse start. So draw x⁺ and y⁺
from the model without those, and borrow their error:

    x = E(x | y) + x⁺ - E(x⁺ | y⁺) = x⁺ + E(x | y - y⁺),

since the smoother is affine in the data. The future is a run of missing rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._core.checks import check_count, check_key
from .._core.linalg import pad_to
from .._core.types import AnyArray, Data
from ..process.conversion import as_state_space
from ..process.simulate import simulate_system
from ..process.statespace import Process
from ..process.system import to_start, to_system
from .calls import analyze, read_series
from .smoother import check_smoother, run_smoother


class Draw(NamedTuple):
    """One joint draw given the data. What they leave diffuse is NaN.

    Attributes:
        values: y with its missing cells drawn, and the others as they were.
        future: The h rows after y, of shape (h,) or (h, k).
        states: The states of y's rows and then of the future's, shape (n + h, m); for
            `Params`, those of `to_state_space`. None if they were not asked for.
    """

    values: AnyArray
    future: AnyArray
    states: AnyArray | None = None


def simulation_smoother(
    key: Array, process: Process, y: Data, h: int = 0, *, states: bool = True
) -> Draw:
    """Draw the missing values, the states and the future together, given the data.

    The draw is exact, also under a diffuse start, and differentiable in the process
    and the data. For many draws, `jax.vmap` over keys: they then share the covariance
    recursion of O(n m³), and each costs O(n m²).

    Args:
        key: A JAX random key.
        process: A `Params` or a `StateSpace`. Fields that vary in time have a row for
            each row of y and of the future.
        y: Shape (n,) or (n, k), with NaN for missing values.
        h: The number of future rows.
        states: False leaves `states` as None, which cuts the memory from O(n m²) to
            O(n m).

    Raises:
        ValueError: For wrong shapes or sizes too large for memory, and in a concrete
            call for an invalid process or unusable data, which give NaN if traced.

    Examples:
        >>> import jax, numpy as np, jaxvarma as jv
        >>> y = np.array([1.0, np.nan, 2.0])
        >>> process = jv.Params(ar=[0.8], cov=1.0)
        >>> draw = jv.simulation_smoother(jax.random.key(0), process, y, h=4)
        >>> draw.values[::2], draw.future.shape, draw.states.shape
        (array([1., 2.]), (4,), (7, 1))
    """
    check_key(key)
    h = check_count(h, "The horizon h", 0, "horizon")
    y = read_series(process, y, h)
    check_smoother(process, y, len(y) + h, states)
    return analyze(_draw, process, y, h, bool(states), care="branch", key=key)


def _draw(
    process: Process, y: Array, h: int, states: bool, *, careful: bool, key: Array
) -> tuple[Draw, Array]:
    n, model = len(y), as_state_space(process, len(y) + h)
    system, start = to_system(model), to_start(model)
    centred = system._replace(d=jnp.zeros_like(system.d), c=jnp.zeros_like(system.c))
    y_plus, states_plus = simulate_system(key, centred, 0, start.P, n + h)
    y_plus = y_plus.reshape(n + h, *y.shape[1:])
    observed, y = pad_to(~jnp.isnan(y), n + h), pad_to(y, n + h)
    rest = jnp.where(observed, y - y_plus, jnp.nan)
    smoothed, ratio = run_smoother(process, rest, states, careful=careful)
    values = jnp.where(observed, y, y_plus + smoothed.values)
    path = states_plus + smoothed.states if smoothed.states is not None else None
    return Draw(values[:n], values[n:], path), ratio
