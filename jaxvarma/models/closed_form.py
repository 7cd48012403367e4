"""The peak of a Gaussian regression of reduced rank, in NumPy.

    target[t] = α β' inside[t] + C outside[t] + e[t],    β = (I; free rows)

A complete `VARX` or `VECM` is such a regression, and its data matter only through a QR
factor. From Johansen's β one step of least squares reaches the peak. With fixed
coefficients, Newton's method takes a few more. Whatever is in doubt is left to the
search, which has a status for it.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..process.params import FilterState

# Each column must keep this share of its length beside the earlier ones.
_INDEPENDENT = 1e-6
# The rows that are wanted beyond the columns, and the most coefficients. A step costs
# the cube of those.
_SPARE_ROWS, _MOST = 4, 1500
# The gain that is left at a peak, and the most steps and halvings of one.
_NEGLIGIBLE, _STEPS, _HALVINGS = 1e-11, 100, 20


class Peak(NamedTuple):
    """A maximum of the likelihood, with the inverse of its observed information."""

    coef: Float[np.ndarray, " h"]
    cov: Float[np.ndarray, "h h"]
    loglik: float
    nobs: int
    steps: int
    state: FilterState | None = None


class Equations(NamedTuple):
    """The regression's data, and the places of its coefficients in one vector."""

    outside: Float[np.ndarray, "n c"]
    inside: Float[np.ndarray, "n s"]
    target: Float[np.ndarray, "n k"]
    slopes: Int[np.ndarray, "c k"]
    beta: Int[np.ndarray, "rows r"]
    alpha: Int[np.ndarray, "k r"]
    cov: Int[np.ndarray, " triangle"]

    def relations(self, coef: np.ndarray) -> Float[np.ndarray, "n r"]:
        r = self.alpha.shape[1]
        return self.inside[:, :r] + self.inside[:, r:] @ coef[self.beta]

    def errors(self, coef: np.ndarray) -> Float[np.ndarray, "n k"]:
        pull = self.relations(coef) @ coef[self.alpha].T
        return self.target - pull - self.outside @ coef[self.slopes]

    def jacobian(self, coef: np.ndarray) -> Float[np.ndarray, "n k h"]:
        """That of the fitted values."""
        (n, k), r = self.target.shape, self.alpha.shape[1]
        J, own = np.zeros((n, k, len(coef))), np.arange(k)
        J[:, own, self.slopes] = self.outside[..., None]
        J[:, own, self.alpha.T] = self.relations(coef)[..., None]
        J[..., self.beta] = self.inside[:, None, r:, None] * coef[self.alpha][:, None]
        return J


def maximize(
    equations: Equations, coef: Float[np.ndarray, " h"], free: Bool[np.ndarray, " h"]
) -> Peak | None:
    """The peak above a start that has β and the fixed values, or None if in doubt."""
    table, n = np.hstack(equations[:3]), len(equations.target)
    sized = n >= table.shape[1] + _SPARE_ROWS and len(coef) <= _MOST
    if not (sized and np.isfinite(table).all() and free[equations.cov].all()):
        return None
    R = np.linalg.qr(table, "r")
    if not np.all(np.abs(R.diagonal()) > _INDEPENDENT * np.linalg.norm(R, axis=0)):
        return None
    ends = np.cumsum([x.shape[1] for x in equations[:2]])
    equations = Equations(*np.hsplit(R, ends), *equations[3:])  # pyright: ignore[reportCallIssue]
    places = np.arange(len(coef))
    moving = free & ~np.isin(places, equations.cov)
    linear = moving & ~np.isin(places, equations.beta)
    gradient, _, basis = _quadratic(equations, coef, linear, n)
    coef = coef + basis @ gradient
    for steps in range(_STEPS):
        gradient, information, basis = _quadratic(equations, coef, moving, n)
        concave = np.linalg.eigvalsh(information)[0] > _INDEPENDENT
        step = np.linalg.solve(information, gradient) if concave else gradient
        if concave and gradient @ step < 2 * _NEGLIGIBLE:
            cov = basis @ np.linalg.solve(information, basis.T)
            return _peak(equations, coef, (cov + cov.T) / 2, n, steps)
        level = _loglik(equations, coef, n)
        trials = (coef + basis @ step / 2**i for i in range(_HALVINGS))
        better = next((x for x in trials if _loglik(equations, x, n) >= level), None)
        if better is None:
            return None
        coef = better
    return None


def _quadratic(
    equations: Equations, coef: np.ndarray, moving: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score and observed information along a basis, at the best covariance.

    The basis makes the expected information the identity, so no normal equations are
    formed. With the whitened Jacobian Q T and errors z, the score is Q'z. The observed
    information differs by the curvature of α β', and by Q'D z beside each direction D
    of the whitened covariance.
    """
    e, h = equations.errors(coef), len(coef)
    k, r = equations.alpha.shape
    root = np.linalg.cholesky(e.T @ e / n)
    whiten = np.linalg.inv(root)
    J, z = whiten @ equations.jacobian(coef)[..., moving], e @ whiten.T
    Q, T = np.linalg.qr(J.reshape(z.size, -1))
    mean = np.zeros((h, len(T)))
    mean[moving] = np.linalg.inv(T)

    curvature, pulls = np.zeros((h, h)), equations.inside[:, r:].T @ z @ whiten
    curvature[equations.beta[:, None], equations.alpha] = pulls[..., None]
    own = np.eye(len(T)) - mean.T @ (curvature + curvature.T) @ mean

    i, j = np.tril_indices(k)
    D = np.zeros((len(i), k, k))
    D[range(len(i)), i, j] = D[range(len(i)), j, i] = np.sqrt((1 + (i == j)) / n)
    noise = np.zeros((h, len(i)))
    noise[equations.cov] = (root @ D @ root.T)[:, i, j].T
    cross = (z @ D).reshape(len(i), -1) @ Q
    information = np.block([[own, cross.T], [cross, np.eye(len(i))]])
    return np.pad(z.ravel() @ Q, (0, len(i))), information, np.hstack([mean, noise])


def _loglik(equations: Equations, coef: np.ndarray, n: int) -> float:
    e = equations.errors(coef)
    logdet = np.linalg.slogdet(e.T @ e / n)[1]
    return -n * (logdet + e.shape[1] * math.log(2 * math.pi * math.e)) / 2


def _peak(
    equations: Equations, coef: np.ndarray, cov: np.ndarray, n: int, steps: int
) -> Peak:
    e = equations.errors(coef)
    coef[equations.cov] = (e.T @ e / n)[np.tril_indices(e.shape[1])]
    return Peak(coef, cov, _loglik(equations, coef, n), n * e.shape[1], steps)
