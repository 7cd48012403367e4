"""Tests of whether standardised residuals are uncorrelated and normal."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.checks import check_count
from .._core.linalg import matmul, matvec
from .._core.types import Data
from ..filters.general import whitener
from ..inference.hypotheses import ChiSquared, chi_squared
from .calls import center, check_lags, on_lags, read_data
from .correlations import lagged_sums


def ljung_box(
    residuals: Data, lags: int, *, fitted: int = 0, batch: bool = False
) -> ChiSquared:
    """Test each variable for autocorrelation at lags 1 to `lags`.

        Q = n (n + 2) Σ_j r[j]² / n[j]

    where r is the sample `autocorrelation`, n counts the observed values and n[j] the
    observed pairs j steps apart. Without gaps n[j] = n - j, which is Ljung and Box's
    statistic. A lag without pairs is left out, and so is its degree of freedom.

    Args:
        residuals: Standardised residuals, with NaN for missing values.
        lags: The largest lag.
        fitted: How many AR and MA coefficients were estimated; df = lags - fitted.
        batch: Whether two-dimensional residuals are (B, n) and not (n, k).

    Returns:
        Fields of shape () or (k,), after any batch axis.

    Raises:
        ValueError: For a concrete single series that is constant, empty or infinite.
            In a batch or a traced call it gives NaN.

    Examples:
        >>> import jaxvarma as jv
        >>> test = jv.diagnostics.ljung_box(jv.datasets.macro()["infl"], 8)
        >>> int(test.df), bool(test.pvalue < 0.001)
        (8, True)
    """
    y, batch = read_data(residuals, batch)
    lags = check_lags(lags, 1, y.shape[batch])
    return on_lags(_ljung_box, y, batch, lags, fitted=_check_fitted(fitted, lags))


def portmanteau(
    residuals: Data, lags: int, *, fitted: int = 0, batch: bool = False
) -> ChiSquared:
    """Test all k² auto- and cross-correlations at once: the multivariate Ljung-Box.

        Q = n² Σ_j tr(S[j]' S[0]⁻¹ S[j] S[0]⁻¹) / (n - j),    df = k² lags - fitted

    for the sample `autocovariance` S (Hosking's statistic). With gaps, S[0] comes from
    the complete rows, each row's observed cells are whitened by it, and each squared
    sum of products is divided by its own number of pairs. NaN if S[0] is singular.

    Args:
        residuals: Standardised residuals, with NaN for missing values.
        lags: The largest lag.
        fitted: How many AR and MA entries were estimated: k² (p + q) in a full VARMA.
        batch: Whether two-dimensional residuals are (B, n) and not (n, k).
    """
    y, batch = read_data(residuals, batch)
    lags, k = check_lags(lags, 1, y.shape[batch]), (*y.shape, 1)[batch + 1]
    fitted = _check_fitted(fitted, lags * k * k)
    return on_lags(_portmanteau, y, batch, lags, fitted=fitted)


def jarque_bera(residuals: Data, *, batch: bool = False) -> ChiSquared:
    """Test each variable for normality by its skewness s and kurtosis κ.

        JB = n (s² + (κ - 3)² / 4) / 6,    df = 2

    over the n observed values. Shapes and errors are those of `ljung_box`.

    Args:
        residuals: Standardised residuals, with NaN for missing values.
        batch: Whether two-dimensional residuals are (B, n) and not (n, k).
    """
    return on_lags(_jarque_bera, *read_data(residuals, batch), lags=0)


def _check_fitted(fitted: int, correlations: int) -> int:
    if check_count(fitted, "fitted", 0, "rows") >= correlations:
        raise ValueError(
            f"fitted={fitted} leaves no degree of freedom among {correlations} "
            "correlations; raise lags."
        )
    return int(fitted)


def _sums(x: Array, lags: Array, reach: int) -> Array:
    """`lagged_sums` up to `reach`, with zeros beyond `lags`."""
    wanted = jnp.arange(reach + 1, dtype=jnp.int32) <= lags
    return jnp.where(wanted[:, None, None], lagged_sums(x, reach), 0)


def _ljung_box(y: Array, lags: Array, fitted: Array, reach: int) -> ChiSquared:
    x, seen = center(y)
    own = jax.vmap(lambda x: _sums(x[:, None], lags, reach)[:, 0, 0], 1, 1)
    sums, pairs = own(x), own(seen.astype(x.dtype))
    n, r = pairs[0], sums[1:] / sums[:1]
    statistic = n * (n + 2) * jnp.sum(r**2 / jnp.maximum(pairs[1:], 1), 0)
    df = (pairs[1:] > 0).sum(0, jnp.int32) - fitted
    return chi_squared(statistic.reshape(y.shape[1:]), df.reshape(y.shape[1:]))


def _portmanteau(y: Array, lags: Array, fitted: Array, reach: int) -> ChiSquared:
    x, seen = center(y)
    complete = seen.all(1, keepdims=True)
    cov = matmul(jnp.where(complete, x, 0).T, x) / complete.sum().astype(x.dtype)
    whiteners, pivots = jax.vmap(whitener, (None, 0))(cov, seen)
    z = matvec(whiteners, x)
    # Incomplete rows had no say in cov, and an error in their scale would count twice.
    z /= jnp.sqrt(jnp.sum(z**2, 0) / seen.sum(0).astype(x.dtype))[None]
    sums = _sums(z, lags, reach)[1:]
    pairs = _sums(seen.astype(x.dtype), lags, reach)[1:]
    statistic = jnp.sum(sums**2 / jnp.maximum(pairs, 1))
    usable = jnp.isfinite(pivots).all() & complete.any()
    return chi_squared(
        jnp.where(usable, statistic, jnp.nan), (pairs > 0).sum(dtype=jnp.int32) - fitted
    )


def _jarque_bera(y: Array, *_: object) -> ChiSquared:
    x, seen = center(y)
    n = seen.sum(0).astype(x.dtype)
    z = x / jnp.sqrt(jnp.sum(x**2, 0) / n)[None]
    skewness, kurtosis = jnp.sum(z**3, 0) / n, jnp.sum(z**4, 0) / n
    statistic = n * (skewness**2 + (kurtosis - 3) ** 2 / 4) / 6
    return chi_squared(statistic.reshape(y.shape[1:]), 2)
