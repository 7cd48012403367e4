"""One-step predictions and their errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.linalg import matmul, matvec
from ..process.conversion import as_state_space
from ..process.statespace import Process, sizes
from ..process.system import to_start, to_system
from .calls import analyze, read_series
from .diffuse import estimate
from .general import begin, marginalize, plus_constant, step, whitener
from .series import split_gaps


class PredictionErrors(NamedTuple):
    """Each row of a series against what the rows before it predict.

    All but `cov` are shaped like y. Until the data have absorbed a diffuse start, a
    cell that depends on it has a NaN prediction and an infinite variance.

    Attributes:
        errors: y less the predictions; NaN in gaps.
        variances: The variances of the errors, given in gaps too.
        predictions: The fitted values E(y[t] | y[:t]), given in gaps too.
        standardized: The errors of a row, times the inverse of the lower Cholesky
            factor of their covariance: independent standard normal under the model.
        cov: The errors' covariances, shape (n, k, k), or (n,) if y has that shape.
    """

    errors: Any
    variances: Any
    predictions: Any
    standardized: Any
    cov: Any


def prediction_errors(process: Process, y: Any) -> PredictionErrors:
    """The one-step prediction errors of a series, on the scale of the data.

    Costs O(n m³) for a state of size m, and keeps no state covariance.

    Args:
        process: A `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k), with NaN for missing values.

    Raises:
        ValueError: For wrong shapes, and in a concrete call for an invalid process or
            unusable data, which give NaN in a traced one.
    """
    return analyze(run_errors, process, read_series(process, y))


def run_errors(process: Process, y: Array) -> tuple[PredictionErrors, Array]:
    """`prediction_errors` for checked JAX arrays of one dtype, and the pivots."""
    model = as_state_space(process, len(y))
    system = to_system(model)
    belief, widths = begin(system, to_start(model))

    def body(carry: tuple, data: tuple) -> tuple[tuple, tuple]:
        (belief, gram, seen), (varying, y, observed) = carry, data
        belief, row = step(system._replace(**varying), belief, y, observed)
        columns = plus_constant(-row.v, y)
        mean, cov = marginalize(columns, row.F, estimate(gram, seen), widths, row.F)
        known = observed & ~jnp.isnan(mean)
        z = matvec(whitener(cov, known)[0], jnp.where(known, y - mean, 0))
        carry = belief, gram + matmul(row.z[:, 1:].T, row.z), seen | row.sees
        return carry, (mean, cov, jnp.where(known, z, jnp.nan), row.pivots)

    j = len(widths)
    carry = belief, jnp.zeros((j, j + 1), y.dtype), jnp.zeros(j, bool)
    data = system.varying(), *split_gaps(y, sizes(model)["k"])
    mean, cov, z, pivots = lax.scan(body, carry, data)[1]
    variances, mean, z = (x.reshape(y.shape) for x in (cov.diagonal(0, 1, 2), mean, z))
    cov = cov.reshape(y.shape + y.shape[1:])
    return PredictionErrors(y - mean, variances, mean, z, cov), pivots
