"""The Wald test of Granger causality, for any process with a shock for each variable.

Write the process as y[t] = Σ π[j] y[t-j] + e[t]. One set of variables does not help to
predict another if that block of every π[j] is zero (Boudjellaba, Dufour and Roy,
"Testing causality between two vectors in multivariate autoregressive moving average
models"). In a VAR the π[j] are the coefficients. With an MA part they go on for ever,
but the first p + (k - 1) q imply the rest.

Even those few repeat one another where the hypothesis holds, though not at the
estimate, which would give the statistic too many degrees of freedom (Lütkepohl and
Burda, "Modified Wald tests under nonregular conditions"). So the estimate is first
moved onto the hypothesis, and the test keeps the restrictions independent there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import (
    diagonal,
    invert,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
    sandwich,
)
from ..models.layout import Layout
from ..process.params import Params, dimension
from ..process.responses import Dynamics, responses, to_dynamics
from ..process.statespace import Process, state_size
from .hypotheses import ChiSquared, chi_squared

# Newton's method doubles the digits at each of these steps, once it is near.
_STEPS = 12
# A standardised restriction whose variance is below eps to this power is rounding.
_ROUNDING = 1.5


def noncausality(
    layout: Layout,
    coef: Float[Array, " h"],
    cov: Float[Array, "h h"],
    cause: tuple[int, ...],
    effect: tuple[int, ...],
) -> ChiSquared:
    """The test; NaN if it involves a coefficient that has no variance."""
    Z, _, R, Q, _ = to_dynamics(layout.process(coef))
    size = jnp.sqrt(diagonal(sandwich(matmul(Z, R), Q)))
    unknown, floor = jnp.isnan(cov), float(jnp.finfo(coef.dtype).eps) ** _ROUNDING
    cov = jnp.where(unknown, 0, cov)

    def restrictions(coef: Array) -> tuple[Array, Array]:
        pi = autoregression(layout.process(coef)) * outer(1 / size, size)[None]
        block = pi[:, np.array(effect)][:, :, np.array(cause)].ravel()
        return block, block

    def newton(coef: Array, _: object) -> tuple[Array, tuple]:
        J, excess = jax.jacfwd(restrictions, has_aux=True)(coef)
        V = sandwich(J, cov)
        moves = diagonal(V) > floor
        inverse, _, kept = invert_semidefinite(jnp.where(outer(moves, moves), V, 0))
        moved = coef - matvec(cov, matvec(J.T, matvec(inverse, excess)))
        involved = jnp.any((J != 0).any(0) & diagonal(unknown))
        return moved, (excess, V, kept, involved)

    excess, V, kept, involved = lax.scan(newton, coef, length=_STEPS)[1]
    # Far from the hypothesis the steps may diverge; the nearest of them then decides.
    distances = jnp.nan_to_num(jnp.sum(excess**2, axis=1), nan=jnp.inf)
    kept = kept[jnp.argmin(distances)]
    excess, V = excess[0], V[0]
    inverse, _, kept = invert_semidefinite(jnp.where(outer(kept, kept), V, 0))
    statistic = jnp.sum(excess * matvec(inverse, excess))
    # A fixed coefficient can rule the hypothesis out.
    excluded = jnp.any((diagonal(V) <= floor) & (excess**2 > floor**0.5))
    statistic = jnp.where(excluded, jnp.inf, statistic)
    test = chi_squared(jnp.where(involved[0], jnp.nan, statistic), kept.sum())
    return test._replace(pvalue=jnp.where(test.statistic == jnp.inf, 0, test.pvalue))


def autoregression(process: Process) -> Float[Array, "lags k k"]:
    """As many of the π[j] as imply the rest, for the differences if there are any.

    The shocks are (Z R)⁻¹ times the prediction errors, so the state is the sum of
    ((I - K Z) T)ʲ K y[t-j] with K = R (Z R)⁻¹.
    """
    lags = state_size(process)
    if isinstance(process, Params):
        lags = max(len(process.ar) + (dimension(process) - 1) * len(process.ma), 1)
    Z, T, R, Q, S = to_dynamics(process, levels=False)
    ZT, K = matmul(Z, T), matmul(R, invert(matmul(Z, R))[0])
    inverse = Dynamics(ZT, T - matmul(K, ZT), K, Q, S)
    return responses(inverse, jnp.eye(len(Z), dtype=Z.dtype), lags)
