"""How shocks travel through a process: roots, responses and shares of variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.checks import check_count
from .._core.linalg import cholesky, matmul
from ..process.autocovariance import impulse_responses
from ..process.params import Params, to_arma
from ..process.polynomials import integrate
from ..process.stationary import companion, stack_blocks
from .calls import on_process


class Roots(NamedTuple):
    """Complex roots by rising modulus; infinite where a polynomial loses degree.

    Attributes:
        ar: The p·k roots of det(I - Σ ar[i] zⁱ).
        ma: The q·k roots of det(I + Σ ma[j] zʲ).
    """

    ar: Any
    ma: Any


def roots(params: Params) -> Roots:
    """The roots of the lag polynomials, without the unit roots of `differences`.

    The process is stationary if all AR roots lie outside the unit circle, and
    invertible if all MA roots do; it need be neither here. They are the reciprocal
    eigenvalues of a companion matrix, which accelerators may not be able to find.
    """
    return on_process(_roots, params)


def impulse_response(
    params: Params,
    steps: int,
    *,
    orthogonal: bool = False,
    cumulative: bool = False,
    levels: bool = True,
) -> Any:
    """ψ[j] for j = 0, …, steps: the change in y[t+j] from a unit change in e[t].

    Args:
        params: The process, or a batch of them. It need not be stationary.
        steps: The largest j.
        orthogonal: Use uncorrelated shocks of one standard deviation, ψ[j] L with L
            the lower Cholesky factor of cov. The order of the variables then matters:
            a shock has no instant effect on earlier ones.
        cumulative: Sum the responses up to each step.
        levels: For a differenced process, whether the data respond or their
            differences do. The first accumulates the second.

    Returns:
        Shape (steps + 1,) or (steps + 1, k, k), after any batch axis. Entry [j, a, b]
        is the response of variable a to shock b.
    """
    steps = check_count(steps, "steps", 0)
    options = map(bool, (orthogonal, cumulative, levels))
    return on_process(_responses, params, steps + 1, *options)


def variance_decomposition(params: Params, steps: int, *, levels: bool = True) -> Any:
    """The share of each orthogonal shock in the variance of forecast errors.

    With θ the orthogonal `impulse_response`, entry [h - 1, a, b] is Σ θ[j, a, b]² over
    j < h, divided by its sum over b.

    Returns:
        Shape (steps, k, k) for horizons 1 to `steps`, after any batch axis. One
        variable has one shock, and so shape (steps,) and shares of 1.
    """
    return on_process(_shares, params, check_count(steps, "steps", 1), bool(levels))


def _roots(params: Params) -> Roots:
    arma = to_arma(params)
    return Roots(_polynomial_roots(arma.ar), _polynomial_roots(-arma.ma))


def _polynomial_roots(blocks: Float[Array, "p k k"]) -> Complex[Array, " r"]:
    if not len(blocks):
        return lax.complex(blocks, blocks).ravel()
    T, finite = companion(stack_blocks(blocks, len(blocks))), jnp.isfinite(blocks).all()
    values = jnp.linalg.eigvals(jnp.where(finite, T, 0))
    values = values[jnp.argsort(-jnp.abs(values))]
    inverse = jnp.where(values == 0, jnp.inf, 1 / jnp.where(values == 0, 1, values))
    return jnp.where(finite, inverse, jnp.nan)


def _responses(
    params: Params, count: int, orthogonal: bool, cumulative: bool, levels: bool
) -> Array:
    arma = to_arma(params)
    psi = impulse_responses(arma, count)
    psi = matmul(psi, cholesky(arma.cov)) if orthogonal else psi
    psi = integrate(psi, params.differences * levels + (1,) * cumulative)
    # A failed fit has no response, not even the instant one.
    psi = jnp.where(jnp.isnan(psi).any() | jnp.isnan(arma.cov).any(), jnp.nan, psi)
    return psi.reshape(count, *np.shape(params.cov))


def _shares(params: Params, steps: int, levels: bool) -> Array:
    parts = jnp.cumsum(_responses(params, steps, True, False, levels) ** 2, axis=0)
    return parts / (parts.sum(-1, keepdims=True) if parts.ndim > 1 else parts)
