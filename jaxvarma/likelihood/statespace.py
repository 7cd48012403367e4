"""The exact likelihood of a state-space model, and its score.

With a diffuse start it is the density of the data integrated over δ, so a cell that
the start absorbs adds no log 2π. Costs O(n (m + k)³); the score stores O(n m²).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.care import Care, is_benign
from .._core.linalg import matmul, sandwich
from ..filters.general import (
    Adjoint,
    Belief,
    Row,
    begin,
    cancellation,
    closed_loop,
    conclude,
    no_adjoint,
    run_filter,
    step_back,
)
from ..filters.series import split_gaps
from ..filters.square_root import rebase
from ..filters.terms import Terms
from ..process.conversion import first_parts
from ..process.statespace import StateSpace, sizes
from ..process.system import System, to_start, to_system
from ..process.validation import is_valid
from .kernel import Weight, with_score

# As for ARMA kernels: `backward(weight)` is the derivative of
# -(logdet + weight · quadratic) / 2, here in the system, the first belief and y.
Inputs = tuple[System, Belief, Array]
Backward = Callable[[Weight], Inputs]
Kernel = Callable[[System, Belief, Array, Array, bool], tuple[Terms, Backward]]


def evaluate(
    system: System,
    belief: Belief,
    y: Float[Array, "n k"],
    observed: Bool[Array, "n k"],
    checked: bool = False,
) -> tuple[Terms, Backward]:
    """The terms and the backward sweep. If `checked`, a loss of digits gives NaN."""
    _, tape = run_filter(system, belief, y, observed)
    terms, diffuse_state = conclude(tape, observed)
    terms = terms.unless(~is_benign(cancellation(tape, observed))) if checked else terms
    varying = system.varying()

    def backward(weight: Weight) -> Inputs:
        weigh = functools.partial(diffuse_state.weigh, weight=weight)

        def body(carry: tuple, data: tuple) -> tuple[tuple, tuple]:
            (later, sums), (now, row) = carry, data
            adjoint, score = row_score(system._replace(**now), row, later, weigh)
            sums = {name: total + getattr(score, name) for name, total in sums.items()}
            rows = {name: getattr(score, name) for name in varying}
            return (adjoint, sums), (rows, -score.d)

        fields = system._asdict().items()
        zeros = {name: jnp.zeros_like(x) for name, x in fields if name not in varying}
        (first, sums), (rows, d_y) = lax.scan(
            body, (no_adjoint(tape), zeros), (varying, tape), reverse=True
        )
        return System(**sums, **rows), belief_score(first, weigh), d_y

    return terms, backward


def belief_score(adjoint: Adjoint, weigh: Callable[[Array], Array]) -> Belief:
    """The derivative in a predicted state: r M in a, and (r M r' - N) / 2 in P.

    Given δ, the rows from here on are Gaussian with a mean linear in a and a
    covariance linear in P, which gives r (1, δ) and its square. The derivative of
    the integral over δ is the posterior mean of that, and M = E (1, δ)(1, δ)'
    is what `weigh` multiplies by.
    """
    d_a = weigh(adjoint.r)
    return Belief(d_a, (matmul(d_a, adjoint.r.T) - adjoint.N) / 2)


def row_score(
    system: System, row: Row, later: Adjoint, weigh: Callable[[Array], Array]
) -> tuple[Adjoint, System]:
    """The adjoint at a row, and the derivative in that row's equations.

    c and W shift the next state's mean and covariance, so `belief_score` at the next
    row is their derivative. d and S do the same to y, whose r and N are u and
    ω + J'NJ. A change in T or Z is a change in c or d times the state α, so its
    derivative is the posterior mean of a product: with α̂ = a + P r at this row,

        T: r M α̂' - N L P,        Z: u M α̂' - ω Z P + J' N L P.

    No covariance of the model is inverted, so all of them may be singular.
    """
    adjoint, u = step_back(system, row, later)
    smoothed = row.a + matmul(row.P, adjoint.r)
    NLP = matmul(matmul(later.N, closed_loop(system, row)), row.P)
    state = belief_score(later, weigh)
    cell = belief_score(Adjoint(u, row.omega + sandwich(row.J.T, later.N)), weigh)
    shrink = matmul(row.omega, matmul(system.Z, row.P)) - matmul(row.J.T, NLP)
    return adjoint, System(
        d=cell.a[:, 0],
        Z=matmul(cell.a, smoothed.T) - shrink,
        S=cell.P,
        c=state.a[:, 0],
        T=matmul(state.a, smoothed.T) - NLP,
        W=state.P,
    )


def model_loglik(
    model: StateSpace,
    y: Array,
    analytic: bool = True,
    kernel: Kernel = evaluate,
    care: Care = "never",
) -> Float[Array, ""]:
    """The log-likelihood, or -inf if the model is invalid or gives y no density.

    The score reaches a stationary start through the adjoint Lyapunov equation.
    Under "check" all trouble is NaN, since rounding may be its cause.
    """
    y, observed = split_gaps(y, sizes(model)["k"])
    valid, checked = is_valid(model, care == "always"), care == "check"
    # White noise stands in for an invalid model, to keep NaN out of gradients.
    model = jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), model)
    system = to_system(model)
    noise = jnp.broadcast_to(jnp.eye(y.shape[1], dtype=y.dtype), system.S.shape)
    system = system._replace(S=jnp.where(valid, system.S, noise))

    def value(inputs: Inputs, observed: Array) -> Array:
        return kernel(*inputs, observed, checked)[0].loglik

    def value_and_score(inputs: Inputs, observed: Array) -> tuple[Array, tuple]:
        terms, backward = kernel(*inputs, observed, checked)
        return terms.loglik, backward(1.0)

    function = with_score(value, value_and_score) if analytic else value
    if care == "always":
        inputs = rebase(system, to_start(model), first_parts(model), y, observed)[:3]
    else:
        inputs = system, begin(system, to_start(model))[0], y
    loglik = function(inputs, observed)
    return jnp.where(
        valid & ~jnp.isnan(loglik), loglik, jnp.nan if checked else -jnp.inf
    )
