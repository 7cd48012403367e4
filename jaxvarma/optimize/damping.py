"""What scoring, Newton and EM share: the step J⁻¹ score, damped until it is sound.

Levenberg and Marquardt's (J + λ M)⁻¹ score shortens with λ and turns uphill. That one
device serves for a singular J, an indefinite one, and a step that goes too far.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import diagonal, invert_semidefinite, matvec, outer
from .._core.precision import Tree


def with_directions(
    build: Callable[[Array], Tree], u: Float[Array, " h"]
) -> tuple[Tree, Tree]:
    """`build(u)`, and its derivatives in each entry of u stacked on a first axis."""
    built, push = jax.linearize(build, u)
    return built, jax.vmap(push)(jnp.eye(len(u), dtype=u.dtype))


def damped_step(
    J: Float[Array, "h h"],
    metric: Float[Array, "h h"],
    score: Float[Array, " h"],
    damping: Array,
) -> tuple[Float[Array, " h"], Bool[Array, ""]]:
    """The step, and whether J + λ M is definite. Entries that M ignores stay still."""
    free = diagonal(metric) > 0
    matrix = jnp.where(outer(free, free), J + damping * metric, 0)
    inverse, _, kept = invert_semidefinite(matrix)
    return matvec(inverse, score), jnp.all(kept == free)


def first_sound_step(
    J: Float[Array, "h h"],
    metric: Float[Array, "h h"],
    score: Float[Array, " h"],
    accept: Callable[[Array], Array],
) -> tuple[Float[Array, " h"], Float[Array, ""], Bool[Array, ""]]:
    """The first definite step to be accepted for λ = 0, √eps, 4 √eps, 16 √eps, ….

    Returns the step, its λ, and whether there was one. Has no reverse derivative.
    """
    info = jnp.finfo(score.dtype)
    least, most = float(info.eps) ** 0.5, float(info.max) ** 0.5

    def attempt(state: tuple) -> tuple:
        damping = jnp.where(state[1] < 0, 0, jnp.maximum(4 * state[1], least))
        step, definite = damped_step(J, metric, score, damping)
        return step, damping, definite & accept(step)

    state = jnp.zeros_like(score), jnp.array(-1, score.dtype), jnp.array(False)
    finite = jnp.isfinite(J).all() & jnp.isfinite(score).all()
    return lax.while_loop(
        lambda state: finite & ~state[2] & (state[1] < most), attempt, state
    )
