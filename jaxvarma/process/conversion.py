"""An ARMA process in state-space form."""

import jax
import jax.numpy as jnp
import numpy as np

from .._core.checks import is_traced
from .._core.linalg import pad_to, sandwich
from .._core.precision import precision
from .._core.sharding import on_any_mesh
from .params import Params, check_shapes, mean_rows, mean_varies, to_arma
from .polynomials import integrate, with_unit_roots
from .statespace import Process, StateSpace, state_size
from .stationary import companion, presample_cov, stack_blocks


def to_state_space(params: Params, n: int | None = None) -> StateSpace:
    """An ARMA process as a model of the data in levels, with the same likelihood.

    The state has max(p + d, q + 1) blocks of k, and its first block is y less its
    mean. T has the AR coefficients, unit roots included, as its first block column
    and identities above the diagonal; R = (I; ma) and Q = cov. The d starting levels
    of a differenced process are diffuse, through `A0`.

    Args:
        params: The process.
        n: The number of rows. A differenced process with a constant mean needs it,
            unless that mean is known to be zero, because it integrates to a trend.

    Raises:
        ValueError: For wrong shapes, or if n is needed and not given.
    """
    row = np.shape(params.cov)[:1]
    check_shapes(params, None if n is None else (n, *row))
    if mean_varies(params):
        n = len(params.mean)
    elif not params.differences:
        n = None
    elif n is None and (is_traced(params.mean) or np.any(np.asarray(params.mean))):
        raise ValueError(
            "The mean of a differenced process integrates to a trend; pass the number "
            "of rows, as in to_state_space(params, n)."
        )
    with precision(params) as call:
        return call.result(_compiled(call.cast(params), n))


def as_state_space(process: Process, n: int | None) -> StateSpace:
    """Either kind of process over n rows, for checked JAX arrays of one dtype.

    With n = None, d is the constant mean as it stands, without any trend.
    """
    if isinstance(process, StateSpace):
        return process
    timed = mean_varies(process) or process.differences
    return _from_params(process, n if timed else None)


def _from_params(params: Params, n: int | None) -> StateSpace:
    arma, d = to_arma(params), sum(params.differences)
    k, dtype = len(arma.cov), arma.cov.dtype
    r = state_size(params) // k
    identity = jnp.eye(k, dtype=dtype)[None]
    R = stack_blocks(jnp.concatenate([identity, arma.ma]), r)
    # A starting level enters the state through a shifted copy of ar(L).
    phi = stack_blocks(jnp.concatenate([identity, -arma.ar])[:r], r)
    levels = [jnp.pad(phi[: (r - j) * k], ((j * k, 0), (0, 0))) for j in range(d)]
    mean = mean_rows(params, 1)[0] if n is None else mean_rows(params, n)
    if n is not None and d:
        mean = integrate(
            jnp.pad(mean[d:], ((min(d, n), 0), (0, 0))), params.differences
        )
    return StateSpace(
        d=mean,
        Z=jnp.eye(k, r * k, dtype=dtype),
        T=companion(stack_blocks(with_unit_roots(arma.ar, params.differences), r)),
        R=R,
        Q=arma.cov,
        P0=sandwich(R, arma.cov) + pad_to(presample_cov(arma)[0], r * k, r * k),
        A0=jnp.concatenate(levels, axis=1) if d else None,
    )


_compiled = jax.jit(on_any_mesh(_from_params), static_argnames="n")
