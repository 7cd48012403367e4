"""The state-space form of `to_state_space`, written down in NumPy.

Here orders and differences are only numbers, so nothing is compiled for them. It
serves concrete processes, singly or with leading batch axes, whose mean is constant.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .params import FilterState, Params


class CompanionForm(NamedTuple):
    """A process with matrices even for one variable.

    Its state follows a ← T a + c + R e. As in `filters.forecast.continuation`, that
    includes a differenced process's trend, and y is its first block plus the mean.
    """

    ar: Float[np.ndarray, "*b p k k"]
    ma: Float[np.ndarray, "*b q k k"]
    cov: Float[np.ndarray, "*b k k"]
    mean: Float[np.ndarray, "*b k 1"]
    differences: tuple[int, ...]

    @classmethod
    def of(cls, params: Params, batch: tuple[int, ...] = ()) -> "CompanionForm":
        k = (*np.shape(params.cov), 1)[len(batch)]
        ar, ma = (
            x.reshape(*batch, x.shape[len(batch)], k, k) for x in (params.ar, params.ma)
        )
        cov, mean = params.cov.reshape(*batch, k, k), params.mean.reshape(*batch, k, 1)
        return cls(ar, ma, cov, mean, params.differences)

    @property
    def blocks(self) -> int:
        """The size of the state, in blocks of k."""
        return max(self.ar.shape[-3] + sum(self.differences), self.ma.shape[-3] + 1)

    def predict(self, state: FilterState, h: int) -> tuple[np.ndarray, np.ndarray]:
        """The means (*b, h, k, 1) and covariances of h rows, from a proper state.

        With G = Z Tʲ, the state gives row j the mean G a and the covariance G P G'.
        Each row between adds G c to the one, and G R cov R' G' to the other.
        """
        (column, c, R), k = self._equation(), self.cov.shape[-1]
        a, P = state.mean[..., None], state.cov
        G = _polynomial(self.ma[..., :0, :, :], self.blocks).mT
        trend, noise, means, covs = self.mean, np.zeros_like(self.cov), [], []
        for _ in range(h):
            means.append(G @ a + trend)
            covs.append(G @ P @ G.mT + noise)
            response = G @ R
            trend, noise = trend + G @ c, noise + response @ self.cov @ response.mT
            G = np.concatenate([G @ column, G[..., :-k]], -1)
        cov = np.stack(covs, -3)
        return np.stack(means, -3), (cov + cov.mT) / 2

    def advance(self, state: FilterState, rows: int) -> FilterState:
        """One process's proper state after this many missing rows."""
        T, (_, c, R), (a, P, _) = self.transition(self.blocks), self._equation(), state
        for _ in range(rows):
            a, P = T @ a + c[:, 0], T @ P @ T.T + R @ self.cov @ R.T
        return state._replace(mean=a, cov=(P + P.T) / 2)

    def transition(self, blocks: int) -> Float[np.ndarray, "m m"]:
        """One process's T, for a state of at least its own number of blocks."""
        k = len(self.cov)
        T = np.eye(blocks * k, k=k, dtype=self.cov.dtype)
        T[:, :k] = self._autoregression(blocks)
        return T

    def starting_levels(self, blocks: int, count: int) -> Float[np.ndarray, "m j"]:
        """Its A0, with room for `count` levels. Each enters as a shift of ar(L)."""
        k = len(self.cov)
        A0 = np.zeros((blocks * k, count * k), self.cov.dtype)
        for j in range(sum(self.differences)):
            A0[j * k :, j * k : (j + 1) * k] = _polynomial(-self.ar, blocks - j)
        return A0

    def trend(self, n: int) -> Float[np.ndarray, "n k"]:
        """One process's path from levels of zero, whose differences are its mean."""
        path = np.tile(self.mean.T, (n, 1))
        path[: sum(self.differences)] = 0
        for lag in self.differences:
            for season in range(lag):
                path[season::lag] = np.cumsum(path[season::lag], 0)
        return path

    def _equation(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """T's first block column, c and R."""
        column, k = self._autoregression(self.blocks), self.cov.shape[-1]
        unit_roots = column + _polynomial(-self.ar, self.blocks + 1)[..., k:, :]
        return column, unit_roots @ self.mean, _polynomial(self.ma, self.blocks)

    def _autoregression(self, blocks: int) -> Float[np.ndarray, "*b m k"]:
        """The AR coefficients with the unit roots multiplied in, as one column."""
        k = self.cov.shape[-1]
        polynomial = _polynomial(-self.ar, blocks + 1)
        for lag in self.differences:
            polynomial[..., lag * k :, :] -= polynomial[..., : -lag * k, :].copy()
        return -polynomial[..., k:, :]


def _polynomial(lags: Float[np.ndarray, "*b p k k"], blocks: int) -> np.ndarray:
    """(I; lags; 0) as one column of this many blocks."""
    *batch, p, k, _ = lags.shape
    column = np.zeros((*batch, blocks, k, k), lags.dtype)
    column[..., 0, :, :] = np.eye(k)
    column[..., 1 : p + 1, :, :] = lags[..., : blocks - 1, :, :]
    return column.reshape(*batch, blocks * k, k)
