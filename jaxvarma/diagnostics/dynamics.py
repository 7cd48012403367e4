"""How shocks travel through a process: roots, responses and shares of variance."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.checks import is_traced
from .._core.device import host_device
from .._core.types import AnyArray
from ..process.params import Params, to_arma
from ..process.responses import has_own_shocks, inverse_transition, to_dynamics
from ..process.statespace import Process
from ..process.stationary import companion, stack_blocks
from ..results.shocks import Impact, Question, answer, identify
from .calls import on_process
from .processes import lacks_result, read_process


class Roots(NamedTuple):
    """Complex roots by rising modulus; infinite where a polynomial loses degree.

    Attributes:
        ar: The p·k roots of det(I - Σ ar[i] zⁱ), or the m of det(I - T z).
        ma: The q·k roots of det(I + Σ ma[j] zʲ), or the m of the same determinant for
            a `StateSpace` as driven by its prediction errors.
    """

    ar: AnyArray
    ma: AnyArray


def roots(params: Process) -> Roots:
    """The roots of the lag polynomials, without the unit roots of `differences`.

    The process is stationary if all AR roots lie outside the unit circle, and
    invertible if all MA roots do; it need be neither here. They are the reciprocal
    eigenvalues of a companion matrix, which a concrete call finds on the CPU.

    Args:
        params: A `Params` or a `StateSpace`, or a batch of them. A state that shocks
            never reach, or that the data never show, has a root in both parts.

    Raises:
        ValueError: In a concrete call on one `StateSpace`, if some combination of its
            variables gets neither a shock nor noise in each row.

    Examples:
        >>> import jaxvarma as jv
        >>> level = jv.StateSpace(Z=1.0, S=2.0, T=1.0, Q=1.0, diffuse=True)
        >>> [abs(x).round(3) for x in jv.diagnostics.roots(level)]
        [array([1.]), array([2.])]
    """
    if is_traced(params):
        return on_process(_roots, params)
    # Not every accelerator can find eigenvalues.
    placed, host = _is_placed(params), host_device()
    with jax.default_device(host):
        result = on_process(_roots, jax.device_put(params, host) if placed else params)
    if lacks_result(params, result.ma):
        raise ValueError(
            "MA roots need a new shock or noise in every variable of each row, but "
            "Z R Q R' Z' + S is singular. The AR roots are 1 / eigvals(T)."
        )
    return result


def impulse_response(
    params: Process,
    steps: int,
    *,
    orthogonal: bool = False,
    impact: Impact | None = None,
    order: Sequence[int] | None = None,
    cumulative: bool = False,
    levels: bool = True,
) -> AnyArray:
    """ψ[j] for j = 0, …, steps: the change in y[t+j] from a unit change in e[t].

    For a `StateSpace`, ψ[j] = Z Tʲ R: step 0 is the row that a shock first reaches.
    `Fit.impulse_response` adds names and bands.

    Args:
        params: The process, or a batch of them. It need not be stationary.
        steps: The largest j.
        orthogonal: Use uncorrelated shocks of one standard deviation, ψ[j] L with L
            the lower Cholesky factor of their covariance. The order of the variables
            then matters: a shock has no instant effect on earlier ones.
        impact: "cholesky", "long-run" or a matrix, as in `Fit.impulse_response`.
        order: The positions of all shocks, in their order for `impact`.
        cumulative: Sum the responses up to each step.
        levels: For a differenced process, whether the data respond or their
            differences do. The first accumulates the second.

    Returns:
        Shape (steps + 1,) or (steps + 1, k, g) for g shocks, after any batch axis.
        Entry [j, a, b] is the response of variable a to shock b.

    Examples:
        >>> import jaxvarma as jv
        >>> jv.diagnostics.impulse_response(jv.Params(ar=[0.5], cov=1.0), 2)
        array([1.  , 0.5 , 0.25])
    """
    question = Question.responses(steps, cumulative, levels)
    return _ask(params, question, orthogonal, impact, order)


def variance_decomposition(
    params: Process,
    steps: int,
    *,
    impact: Impact | None = None,
    order: Sequence[int] | None = None,
    levels: bool = True,
) -> AnyArray:
    """The share of each orthogonal shock in the variance of forecast errors.

    With θ the orthogonal `impulse_response`, entry [h - 1, a, b] is Σ θ[j, a, b]² over
    j < h, divided by its sum over b plus the variance of any observation noise.

    Args:
        params: The process, or a batch of them.
        steps: The last horizon.
        impact, order, levels: As in `impulse_response`.

    Returns:
        Shape (steps, k, g) for horizons 1 to `steps`, after any batch axis. One
        variable with one shock has shape (steps,).
    """
    return _ask(params, Question.shares(steps, levels), True, impact, order)


def _ask(
    process: Process,
    question: Question,
    orthogonal: bool,
    impact: Impact | None,
    order: Sequence[int] | None,
) -> AnyArray:
    shocks, given = identify(read_process(process)[0], orthogonal, impact, order)
    return on_process(answer, process, shocks, question, shared=(given,))


def _is_placed(process: Process) -> bool:
    """Whether a field is on some device other than a CPU."""
    arrays = (x for x in jax.tree.leaves(process) if isinstance(x, jax.Array))
    return any(device.platform != "cpu" for x in arrays for device in x.devices())


def _roots(process: Process) -> Roots:
    if isinstance(process, Params):
        ar, ma, _ = to_arma(process)
        return Roots(_polynomial_roots(ar), _polynomial_roots(-ma))
    dynamics = to_dynamics(process)
    inverse = inverse_transition(dynamics, has_own_shocks(process))
    return Roots(_polynomial_roots(dynamics.T[None]), _polynomial_roots(inverse[None]))


def _polynomial_roots(blocks: Float[Array, "p k k"]) -> Complex[Array, " r"]:
    if not len(blocks):
        return lax.complex(blocks, blocks).ravel()
    T, finite = companion(stack_blocks(blocks, len(blocks))), jnp.isfinite(blocks).all()
    values = jnp.linalg.eigvals(jnp.where(finite, T, 0))
    values = values[jnp.argsort(-jnp.abs(values))]
    inverse = jnp.where(values == 0, jnp.inf, 1 / jnp.where(values == 0, 1, values))
    return jnp.where(finite, inverse, jnp.nan)
