"""Redundant coordinates for a VARMA, in which its matrices need not run away.

A VARMA(1, 1) is the system x = T s + e, s' = A s + K e, with the AR matrix H = T A T⁻¹
and the MA matrix T K - H. Nothing happens to the process as T passes through a singular
matrix, but H passes through infinity. A search among the matrices crawls towards that
point for ever, while the peak lies beyond it; a search among A, K and T walks through.

With more lags, each polynomial is (I - H L) P(L) - T K(L), where P has one lag fewer.
Every matrix here is in units in which the initial shocks are white.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.linalg import (
    at,
    cholesky,
    diagonal,
    invert,
    invert_semidefinite,
    matmul,
    pad_to,
    put,
    sandwich,
    solve_lower,
)
from ...optimize.objective import Coordinates, Run, Starts
from .coordinates import PolynomialCoordinates

# Keeps T invertible at a start whose AR and MA parts cancel exactly.
_LEAST_GAIN = 1e-6


class _Frame(NamedTuple):
    """The redundant coordinates."""

    T: Float[Array, "k k"]
    P: Float[Array, "lags k k"]  # the AR polynomial's lags of P, then the MA's


class Realization(Coordinates):
    """A VARMA in the coordinates of a state-space form.

    A takes the place of the first AR matrix and K of the others. T - I and P follow the
    last coefficient.
    """

    def __init__(self, plain: PolynomialCoordinates) -> None:
        self.plain, self.layout, self.data = plain, plain.layout, plain.data
        self.constrained, self.reflects = plain.constrained, plain.reflects
        self.profiled, k, self._p = (
            plain.profiled,
            plain.layout.k,
            plain.factors.ar.order,
        )
        self._identity = jnp.eye(k, dtype=plain.root.dtype)
        self._whiten = solve_lower(plain.root, self._identity)

        # A smaller model within the layout moves only what its own lags need.
        lags = jnp.asarray(plain.free[plain.lagged]).reshape(-1, k * k).all(1)
        self._mixed = lags[0] & lags[self._p]
        self._moving = self._mixed & self._later(lags)
        # The AR part's P starts as a VAR(1), which takes any unit roots off H.
        x = matmul(self._whiten, plain.initial.x)
        self._spread = invert_semidefinite(matmul(x, x.T))[0]
        var = matmul(matmul(x[:, 1:], x[:, :-1].T), self._spread)
        first = pad_to(var[None][: self._p - 1], len(self._moving))
        self._first = jnp.where(self._moving[:, None, None], first, 0)
        extra = jnp.ones(k * k + self._first.size, bool)
        self.moving = jnp.concatenate([jnp.asarray(plain.moving), extra])

    def inputs(self, u: Array, barrier: Array) -> tuple[PyTree, Float[Array, ""]]:
        return self.plain.inputs(self._to_plain(u), barrier)

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        return self.plain.coefficients(self._to_plain(u), scale)

    def locate(self, coef: Float[Array, " h"]) -> Array:
        return self._from_plain(self.plain.locate(coef))

    def starts(self, plain: Starts) -> Starts:
        """Starts of the plain coordinates in these. All but the first are restarts."""
        table, make, is_settled, patience = plain
        assert make and is_settled

        def restart(i: Array, starts: Array, best: Array) -> Array:
            given, h = at(starts, i), table.shape[1]
            made = self._from_plain(make(i, starts[:, :h], self._to_plain(best)))
            return jnp.where(jnp.isnan(given[0]), made, given)

        def settled(best: Run, tried: Array) -> Array:
            point = best.point._replace(u=self._to_plain(best.point.u))
            return is_settled(best._replace(point=point), tried)

        first = self._from_plain(table[0])[None]
        later = jnp.full((len(table) - 1, first.shape[1]), jnp.nan, table.dtype)
        return Starts(jnp.concatenate([first, later]), restart, settled, patience)

    def inverse_hessian(self, u: Array) -> Float[Array, "size size"]:
        guess, lagged = self.plain.inverse_hessian(self._to_plain(u)), self.plain.lagged
        frame, k = self._frame(u), self.layout.k
        slopes = jax.jacfwd(lambda x: self._system(x, frame))(u[lagged])
        guess = put(guess, sandwich(slopes, guess[lagged, lagged]), 0, 0)
        # The state and the shocks are about white, and the data are not.
        start, guess = len(guess), pad_to(guess, len(u), len(u))
        for j, moving in enumerate([self._mixed, *self._moving]):
            spread = (
                self._spread if 0 < j < self._p else self._identity / self.plain.rows
            )
            block = jnp.where(moving, jnp.kron(self._identity, spread), 0)
            guess = put(guess, block, start + j * k * k, start + j * k * k)
        return guess

    def reflect(self, u: Array) -> tuple[Array, Bool[Array, ""]]:
        reflected, moved = self.plain.reflect(self._to_plain(u))
        return jnp.where(moved, self._from_plain(reflected), u), moved

    def canonical(self, u: Array) -> Array:
        return self.plain.canonical(self._to_plain(u))

    def at_edge(self, u: Array) -> Bool[Array, ""]:
        return self.plain.at_edge(self._to_plain(u))

    def _frame(self, u: Array) -> _Frame:
        blocks = u[len(self.layout.names) :].reshape(-1, *self._identity.shape)
        return _Frame(self._identity + blocks[0], blocks[1:])

    def _to_plain(self, u: Array) -> Array:
        frame, lagged = self._frame(u), self.plain.lagged
        blocks = matmul(frame.T, u[lagged].reshape(-1, *frame.T.shape))
        H = matmul(blocks[0], _invert(frame.T))
        blocks = put(blocks, jnp.zeros_like(blocks[:1]), 0, 0, 0)
        blocks = self._signed(blocks + self._shared(H, frame.P))
        entries = matmul(matmul(self.plain.root, blocks), self._whiten).ravel()
        return jnp.concatenate([entries, u[lagged.stop : len(self.layout.names)]])

    def _from_plain(self, plain: Array) -> Array:
        """With the T that shares the size of the predictor equally with K."""
        entries = plain[self.plain.lagged]
        H, rest = self._remainder(entries, self._first)
        gain = rest[self._p]
        spread = matmul(gain, gain.T) + _LEAST_GAIN * self._identity
        factor = cholesky(spread + sandwich(H, spread))
        T = factor / jnp.sqrt(diagonal(factor))[None]
        T = jnp.where(self._mixed & jnp.isfinite(T).all(), T, self._identity)
        system = self._system(entries, _Frame(T, self._first))
        extra = (T - self._identity).ravel(), self._first.ravel()
        return jnp.concatenate([system, plain[len(entries) :], *extra])

    def _system(self, entries: Array, frame: _Frame) -> Array:
        """A and K for these entries of the AR and MA matrices."""
        H, rest = self._remainder(entries, frame.P)
        # Under `jacfwd`, `put` would be a scatter, and the fit no longer one kernel.
        blocks = jnp.concatenate([matmul(H, frame.T)[None], rest[1:]])
        return matmul(invert(frame.T)[0], blocks).ravel()

    def _remainder(self, entries: Array, P: Array) -> tuple[Array, Array]:
        """H, and the blocks of T K."""
        blocks = entries.reshape(-1, *self._identity.shape)
        blocks = self._signed(matmul(matmul(self._whiten, blocks), self.plain.root))
        H = blocks[0] - P[0] if self._p > 1 else blocks[0]
        return H, blocks - self._shared(H, P)

    def _shared(self, H: Array, P: Array) -> Array:
        """The lags of (I - H L) P(L) for both polynomials, in the AR sign."""
        sides = P[: self._p - 1], P[self._p - 1 :]
        return jnp.concatenate(
            [
                jnp.concatenate([H[None], -matmul(H, x)]) + pad_to(x, len(x) + 1)
                for x in sides
            ]
        )

    def _signed(self, blocks: Array) -> Array:
        """From the MA matrices' own sign to the AR sign, or back."""
        return jnp.concatenate([blocks[: self._p], -blocks[self._p :]])

    def _later(self, lags: Array) -> Array:
        """All but the first lag of each polynomial."""
        return jnp.concatenate([lags[1 : self._p], lags[self._p + 1 :]])


def _invert(T: Array) -> Array:
    """The inverse, with a first derivative that does not retrace the elimination."""
    inverse = invert(lax.stop_gradient(T))[0]
    return inverse - matmul(matmul(inverse, T - lax.stop_gradient(T)), inverse)
