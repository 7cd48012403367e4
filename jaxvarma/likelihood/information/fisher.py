"""The exact Fisher information of a series with gaps, in time linear in its length.

For observed cells with mean μ and covariance Σ, and directions a and b, it is

    tr(Σ⁻¹ Σ_a Σ⁻¹ Σ_b) / 2 + μ_a' Σ⁻¹ μ_b = Σ_t tr(ω dF_a ω dF_b) / 2 + E dv_a' ω dv_b

in the notation of `filters.general` and `forward`. Harvey's approximation drops the
expectation; here it is taken. The mean of dv follows the tangent recursion along the
path whose errors v are all zero. The rest of it is -dZ x - Z dx, where x and dx are
the random parts of a and da:

    x ← T x + J v,        dx ← L dx + B x + dJ v,        B = dT - J dZ.

The covariances between every dx_a and dx_b would cost O(h² m³) a row. But the
smoother's N = Z'ωZ + L'NL makes Σ dx_a' Z'ωZ dx_b telescope, which leaves only
Γ = E x x' and C_a = E dx_a x'. With N from the next row, each row adds

    tr(dJ_a' N dJ_b F) + K_ab + K_ba,
    K_ab = tr(B_b' N (L C_a + B_a Γ / 2)) + tr(dZ_b' ω (Z C_a + dZ_a Γ / 2)).

Costs O(n (h m³ + h² m²)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.linalg import matmul, sandwich
from ...filters.general import (
    Adjoint,
    Row,
    closed_loop,
    conclude,
    no_adjoint,
    plus_constant,
    run_filter,
    step_back,
)
from ...process.statespace import Process
from ...process.system import System
from .forward import cov_tangent, linearize, mean_tangent


class _Tangents(NamedTuple):
    """What the forward pass leaves for the terms of a diffuse start."""

    dF: Float[Array, "n h k k"]
    dJ: Float[Array, "n h m k"]
    dv: Float[Array, "n h k c"]


def expected_information(
    process: Process, directions: Process, y: Array, gaps: bool = True
) -> Float[Array, "h h"]:
    """The Fisher information along h directions, stacked on each field's first axis.

    Only the pattern of NaN in y matters, with one exception. Under a diffuse start
    with loadings X, this is the information in the likelihood integrated over δ: Σ⁻¹
    becomes Π = Σ⁻¹ - Σ⁻¹ X (X'Σ⁻¹X)⁻¹ X'Σ⁻¹. A direction that turns the span of X,
    as no direction in a `Params` does, then moves the mean by X_a δ, and δ is
    estimated from y.

    Takes checked JAX arrays of one dtype; `gaps` is as for `forward.linearize`.
    """
    system, belief, y, observed, push = linearize(process, y, gaps)
    d_system, d_belief = jax.vmap(push)(directions)
    varying = system.varying()
    d_varying = {name: getattr(d_system, name).swapaxes(0, 1) for name in varying}
    _, tape = run_filter(system, belief, y, observed)

    def back(later: Adjoint, data: tuple) -> tuple[Adjoint, tuple[Adjoint, Array]]:
        adjoint, u = step_back(system._replace(**data[0]), data[1], later)
        return adjoint, (later, u)

    _, (later, u) = lax.scan(back, no_adjoint(tape), (varying, tape), reverse=True)

    def forth(carry: tuple, data: tuple) -> tuple[tuple, _Tangents]:
        (total, Gamma, x, dP, C, dx), (now, d, row, N) = carry, data
        now, d = system._replace(**now), d_system._replace(**d)
        # Column 0 is the mean path. The others are driven by the errors' loadings on δ.
        path = row._replace(a=x, v=jnp.pad(row.v[:, 1:], ((0, 0), (1, 0))))

        def along(d: System, dP: Array, C: Array, dx: Array) -> tuple:
            dF, dJ, dP = cov_tangent(now, row, d, dP)
            dv, dx = mean_tangent(now, path, d, dJ, dx)
            C, left, right = _row_factors(now, row, N, Gamma, d, dF, dJ, dv[:, :1], C)
            return (dP, C, dx), left, right, _Tangents(dF, dJ, dv)

        tangents, left, right, kept = jax.vmap(along)(d, dP, C, dx)
        Gamma = sandwich(now.T, Gamma) + sandwich(row.J, row.F)
        x = plus_constant(matmul(now.T, x) + matmul(row.J, path.v), now.c)
        return (total + matmul(left, right.T), Gamma, x, *tangents), kept

    h, first = len(d_belief.P), jnp.arange(belief.a.shape[1]) == 0
    x, dx = (
        jnp.where(jnp.broadcast_to(first, a.shape), a, 0)
        for a in (belief.a, d_belief.a)
    )
    total, C = jnp.zeros((h, h), y.dtype), jnp.zeros_like(d_belief.P)
    carry = total, jnp.zeros_like(belief.P), x, d_belief.P, C, dx
    (total, *_), tangents = lax.scan(forth, carry, (varying, d_varying, tape, later.N))
    if len(first) > 1:
        cov = conclude(tape, observed)[1].cov
        rows = varying, d_varying, tape, later.r[..., 1:], u[..., 1:], tangents
        total += _diffuse_terms(system, d_system, rows, cov)
    return (total + total.T) / 2


def _row_factors(
    system: System,
    row: Row,
    N: Array,
    Gamma: Array,
    d: System,
    dF: Array,
    dJ: Array,
    dv: Array,
    C: Array,
) -> tuple[Array, Array, Array]:
    """The next C, and two vectors whose products over directions are a row's terms.

    K_ab is counted twice, which the final symmetrising turns into K_ab + K_ba.
    """
    B, scaled = closed_loop(d, row), matmul(row.omega, dF)
    LC, BGamma = matmul(closed_loop(system, row), C), matmul(B, Gamma)
    dJF = matmul(dJ, row.F)
    pairs = [
        (scaled / 2, scaled.T),
        (matmul(row.omega, dv), dv),
        (matmul(N, dJF), dJ),
        (matmul(N, 2 * LC + BGamma), B),
        (matmul(row.omega, 2 * matmul(system.Z, C) + matmul(d.Z, Gamma)), d.Z),
    ]
    left, right = (
        jnp.concatenate(side, axis=None) for side in zip(*pairs, strict=True)
    )
    return matmul(LC + BGamma, system.T.T) + matmul(dJF, row.J.T), left, right


def _diffuse_terms(
    system: System, d_system: System, rows: tuple, V: Float[Array, "j j"]
) -> Float[Array, "h h"]:
    """What replacing Σ⁻¹ by Π = Σ⁻¹ - U V U' adds, where U = Σ⁻¹ X and V = Cov δ.

    That is tr(V H_a V H_b) / 2 - tr(V U'Σ_a Σ⁻¹ Σ_b U) - μ_a' U V U' μ_b, with
    H_a = U'Σ_a U. Let Φ take the data to the errors v, and D take v to dv. Then
    Φ Σ Φ' = F gives Φ Σ_a Φ' = dF - D F - F D', and U = Φ' ω v on the columns of δ, so

        Y = Φ Σ_a U = dF ω v - dv + F (J' λ + dJ' r),    λ ← dZ' u + dT' r + T' λ,

    where the bracket is -D' ω v: the recursions for x and dx, transposed.
    """

    def back(carry: tuple, data: tuple) -> tuple[tuple, None]:
        (lam, H, g, cross), (now, d, row, r, u, (dF, dJ, dv)) = carry, data
        now, d = system._replace(**now), d_system._replace(**d)
        p = matmul(row.omega, row.v[:, 1:])
        transposed = matmul(row.J.T, lam) + matmul(dJ.mT, r)
        Y = matmul(dF, p) - dv[..., 1:] + matmul(row.F, transposed)
        lam = matmul(d.Z.mT, u) + matmul(d.T.mT, r) + matmul(now.T.T, lam)
        cross += _inner(matmul(matmul(row.omega, Y), V), Y)
        return (lam, H + matmul(p.T, Y), g + matmul(dv[..., 0], p), cross), None

    h, m, j = len(d_system.T), system.T.shape[-1], len(V)
    shapes = (h, m, j), (h, j, j), (h, j), (h, h)
    zeros = tuple(jnp.zeros(shape, V.dtype) for shape in shapes)
    (_, H, g, cross), _ = lax.scan(back, zeros, rows, reverse=True)
    VH = matmul(V, H)
    return _inner(VH, VH.mT) / 2 - cross - sandwich(g, V)


def _inner(left: Float[Array, "h r c"], right: Float[Array, "h r c"]) -> Array:
    return matmul(lax.collapse(left, 1), lax.collapse(right, 1).T)
