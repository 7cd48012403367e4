"""The search for the Kronecker indices of an echelon form.

Every candidate has its own shape, so exact fits would each be compiled. These are
conditional ones in NumPy, in the three stages of Hannan and Kavalieris, "Multivariate
linear time series models": a long autoregression estimates the shocks, a regression on
them the coefficients, and Gauss-Newton steps then climb the conditional likelihood.
"""

import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from ..models.echelon import pattern
from ..models.effects import lagged

Indices = tuple[int, ...]

# An equation has at least this many complete rows for each of its coefficients.
_ROWS_PER_COEFFICIENT = 3
# A climb ends after this many steps, or with a gain in -2 log-likelihood that is far
# below the BIC's price for one coefficient. A step is halved at most this often.
_STEPS, _GAIN, _HALVINGS = 20, 0.05, 6
# How often the gaps are filled from an autoregression, which is then fitted again.
_FILLS = 3
# The least eigenvalue of the correlations of variables that are not collinear.
_COLLINEAR = 1e-10


def search(x: Float[np.ndarray, "n k"], max_index: int) -> Indices | None:
    """The indices at a local minimum of the BIC, or None if the data are unusable."""
    k, complete = x.shape[1], ~np.isnan(x).any(1)
    rows = int(complete.sum())
    if rows < _ROWS_PER_COEFFICIENT * k or np.isinf(x).any() or _collinear(x[complete]):
        return None
    span = slice(complete.argmax(), len(x) - complete[::-1].argmax())
    x, complete = x[span], complete[span]
    x = (x - np.nanmean(x, 0)) / np.nanstd(x, 0)
    most = rows // (_ROWS_PER_COEFFICIENT * k)
    max_index = min(max_index, most // 2)
    lags = min(max(round(math.log(rows)), 2 * max_index), most)
    x, shocks = _long_autoregression(x, lags)
    # The first rows only start the recursion, so that all candidates explain the same.
    used = complete & (np.arange(len(x)) >= max_index)
    scores: dict[Indices, float] = {}
    candidates = [(p,) * k for p in range(max_index + 1)]
    while True:
        for indices in candidates:
            least = min(scores.values(), default=math.inf)
            scores[indices] = _bic(x, shocks, used, indices, least)
        best = min(scores, key=scores.__getitem__)
        candidates = sorted(_neighbours(best, max_index) - scores.keys(), key=sum)
        if not candidates:
            return best


def _neighbours(indices: Indices, max_index: int) -> set[Indices]:
    """The indices with one or two of them moved by 1."""
    axes = np.eye(len(indices), dtype=int)
    moves = [*axes, *-axes]
    moves += [a + b for a, b in itertools.combinations(moves, 2)]
    moved = [np.add(indices, move) for move in moves]
    return {tuple(p.tolist()) for p in moved if p.min() >= 0 and p.max() <= max_index}


def _collinear(x: Float[np.ndarray, "n k"]) -> bool:
    if not np.ptp(x, axis=0).all():
        return True
    x = (x - x.mean(0)) / x.std(0)
    return bool(np.linalg.eigvalsh(x.T @ x / len(x))[0] < _COLLINEAR)


def _long_autoregression(
    x: Float[np.ndarray, "n k"], lags: int
) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, "n k"]]:
    """x with each gap at its expectation under an autoregression, and the residuals."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    (n, k), gaps, x = x.shape, np.isnan(x), np.nan_to_num(x)
    for iteration in range(_FILLS * gaps.any(), -1, -1):
        past = lagged(x, range(1, lags + 1))
        slopes = np.linalg.lstsq(past[lags:], x[lags:])[0]
        e = x - past @ slopes
        if iteration:
            whiten = _whitener(e)
            terms = whiten @ np.array([np.eye(k), *-slopes.reshape(lags, k, k).mT])
            parts = [sparse.kron(sparse.eye(n, k=-j), A) for j, A in enumerate(terms)]
            effects = sum(parts[1:], parts[0]).tocsc()[:, gaps.ravel()]
            x[gaps] -= lsqr(effects, (e @ whiten.T).ravel())[0]
    return x, e  # pyright: ignore


def _bic(
    x: Float[np.ndarray, "n k"],
    shocks: Float[np.ndarray, "n k"],
    used: Bool[np.ndarray, " n"],
    indices: Indices,
    least: float,
) -> float:
    """-2 times the highest conditional log-likelihood, plus the BIC's penalty.

    A climb that is too slow ever to beat the `least` BIC so far is given up.
    """
    where, rows = pattern(indices, max(indices)), int(used.sum())
    terms, penalty = np.zeros(where.shape), where.sum() * math.log(rows)

    def deviance(terms: np.ndarray) -> tuple[float, np.ndarray]:
        e = _residuals(terms, x)
        with np.errstate(all="ignore"):
            sign, logdet = np.linalg.slogdet(e[used].T @ e[used] / rows)
        return rows * logdet if sign > 0 and np.isfinite(logdet) else math.inf, e

    def regress(X: np.ndarray, y: np.ndarray, e: np.ndarray) -> np.ndarray:
        whiten, solution = _whitener(e[used]), np.zeros(where.shape)
        X, y = (whiten @ X[used]).reshape(-1, where.sum()), y[used] @ whiten.T
        solution[where] = np.linalg.lstsq(X.T @ X, X.T @ y.ravel())[0]
        return solution

    value, e = deviance(terms)
    for iteration in range(_STEPS * where.any()):
        if iteration:
            step = regress(_invert_ma(terms, _design(x, e, where)), e, e)
        else:
            step = regress(_design(x, shocks, where), x, shocks)
        before = value
        for size in 0.5 ** np.arange(_HALVINGS):
            tried = deviance(terms + size * step)
            if tried[0] < value:
                terms, (value, e) = terms + size * step, tried
                break
        if iteration and before - value < max(
            _GAIN, (value + penalty - least) / _STEPS
        ):
            break
    return value + penalty


def _design(
    x: Float[np.ndarray, "n k"], e: Float[np.ndarray, "n k"], where: np.ndarray
) -> Float[np.ndarray, "n k h"]:
    """What each free coefficient multiplies, in the place of its equation."""
    k, lags = x.shape[1], range(1, len(where) // 2 + 1)
    columns = np.concatenate([x - e, lagged(x, lags), lagged(e, lags)], axis=1)
    term, i, j = np.nonzero(where)
    return columns[:, None, term * k + j] * np.eye(k)[:, i]


def _residuals(
    terms: Float[np.ndarray, "terms k k"], x: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, "n k"]:
    """The shocks, if all values before the first row are zero."""
    order = len(terms) // 2
    ar = terms[: order + 1].mT.reshape(-1, x.shape[1])
    return _invert_ma(terms, (x - lagged(x, range(order + 1)) @ ar)[..., None])[..., 0]


def _invert_ma(
    terms: Float[np.ndarray, "terms k k"], b: Float[np.ndarray, "n k h"]
) -> Float[np.ndarray, "n k h"]:
    """Solve (I - ar0) e[t] + Σ ma[j] e[t-j] = b[t], a triangular band system."""
    from scipy.linalg.lapack import dtbtrs  # pyright: ignore

    n, k, _ = b.shape
    column = np.concatenate([-terms[0], *terms[len(terms) // 2 + 1 :]])
    band = np.stack([np.pad(column[j:, j], (0, j)) for j in range(k)], axis=1)
    solution, _ = dtbtrs(np.tile(band, n), b.reshape(n * k, -1), uplo="L", diag="U")
    return solution.reshape(b.shape)


def _whitener(e: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "k k"]:
    """W with W Cov(e) W' = I, or near it if a combination of the e vanishes."""
    values, vectors = np.linalg.eigh(e.T @ e / len(e))
    return (vectors / np.sqrt(np.maximum(values, _COLLINEAR))).T
