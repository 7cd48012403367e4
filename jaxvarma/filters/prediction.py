"""One-step predictions and their errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.care import variance_ratio
from .._core.linalg import diagonal, matmul, matvec, sandwich, symmetrize
from .._core.precision import Tree
from .._core.types import AnyArray, Data
from ..process.conversion import as_state_space
from ..process.statespace import Process
from ..process.system import to_system
from .calls import analyze, read_series
from .diffuse import estimate
from .general import begin_process, marginalize, plus_constant, step, whitener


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

    errors: AnyArray
    variances: AnyArray
    predictions: AnyArray
    standardized: AnyArray
    cov: AnyArray


def prediction_errors(process: Process, y: Data) -> PredictionErrors:
    """The one-step prediction errors of a series, on the scale of the data.

    Costs O(n m³) for a state of size m, and keeps no state covariance.

    Args:
        process: A `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k), with NaN for missing values.

    Raises:
        ValueError: For wrong shapes, and in a concrete call for an invalid process or
            unusable data, which give NaN in a traced one.
    """
    return analyze(run_errors, process, read_series(process, y), care="branch")


def run_errors(
    process: Process, y: Array, careful: bool = False
) -> tuple[PredictionErrors, Array]:
    """`prediction_errors` for checked JAX arrays of one dtype, and `cancellation`."""

    def standardize(mean: Array, cov: Array, y: Array) -> tuple[Array, tuple]:
        known = ~jnp.isnan(y) & ~jnp.isnan(mean)
        z = matvec(whitener(cov, known)[0], jnp.where(known, y - mean, 0))
        return y, (mean, cov, jnp.where(known, z, jnp.nan))

    rows = y.reshape(len(y), math.prod(y.shape[1:]))
    (mean, cov, z), ratio = scan_predictions(
        standardize, process, rows, careful=careful
    )
    variances, mean, z = (x.reshape(y.shape) for x in (cov.diagonal(0, 1, 2), mean, z))
    cov = cov.reshape(y.shape + y.shape[1:])
    return PredictionErrors(y - mean, variances, mean, z, cov), ratio


def scan_predictions(
    respond: Callable[..., tuple[Array, Tree]],
    process: Process,
    *rows: Array,
    careful: bool = False,
    states: bool = False,
) -> tuple[Tree, Float[Array, ""]]:
    """Run the filter on values that may depend on their own predictions.

    At each time, `respond(mean, cov, *row)` gets the prediction from the earlier rows.
    It returns the values to filter, with NaN in gaps, and an output. The result is
    those outputs, or the moments of the filtered `states`, and the filter's
    `cancellation`.
    """
    model = as_state_space(process, len(rows[0]))
    system = to_system(model)
    belief, widths, precisions = begin_process(process, model, careful)

    def body(carry: tuple, data: tuple) -> tuple[tuple, tuple]:
        (belief, gram, seen), now = carry, system._replace(**data[0])
        columns = plus_constant(matmul(now.Z, belief.a), now.d)
        F = symmetrize(sandwich(now.Z, belief.P)) + now.S
        known = estimate(gram, seen, precisions)
        mean, cov = marginalize(columns, F, known, widths, F)
        y, output = respond(mean, cov, *data[1:])
        belief, row = step(now, belief, jnp.where(jnp.isnan(y), 0, y), ~jnp.isnan(y))
        carry = belief, gram + matmul(row.z[:, 1:].T, row.z), seen | row.sees
        if states:
            PZ = matmul(row.P, now.Z.T)
            columns = row.a + matmul(PZ, matmul(row.omega, row.v))
            V = row.P - sandwich(PZ, row.omega)
            known = estimate(carry[1], carry[2], precisions)
            output = marginalize(columns, V, known, widths, row.P)
        return carry, (output, diagonal(F), row.pivots**2, ~jnp.isnan(y))

    j = len(widths)
    carry = belief, jnp.zeros((j, j + 1), widths.dtype), jnp.zeros(j, bool)
    outputs, *variances = lax.scan(body, carry, (system.varying(), *rows))[1]
    return outputs, variance_ratio(*variances)
