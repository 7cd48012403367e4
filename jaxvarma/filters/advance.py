"""Moving a state-space model's state on, through data and beyond them."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import matmul, matvec, sandwich, symmetrize
from ..process.params import FilterState
from ..process.semidefinite import is_diffuse, semidefinite_root
from ..process.statespace import StateSpace, sizes
from ..process.system import Start, to_system
from .general import begin, conclude, mark_diffuse, run_filter


def advance_filter(
    model: StateSpace, y: Array, state: FilterState, rows: Array | int | None = None
) -> tuple[Float[Array, ""], Float[Array, ""], FilterState]:
    """Filter y from `state`, the prediction for its first row.

    Fields that vary in time have the rows of y.

    Returns:
        The log-likelihood of the first `rows` rows (all by default); the number of
        their observed cells, less those that a diffuse start absorbed; and the
        prediction for the row after them.
    """
    y, observed = split_gaps(y, sizes(model)["k"])
    if rows is not None:
        rows = jnp.asarray(rows, jnp.int32)
        observed &= lax.iota(jnp.int32, len(y))[:, None] < rows
    system = to_system(model)
    belief, _ = begin(system, _as_start(state))
    (a, P), tape = run_filter(system, belief, y, observed, rows)
    terms, diffuse_state = conclude(tape, observed)
    free = matmul(a[:, 1:], diffuse_state.null)
    cov = symmetrize(P + sandwich(a[:, 1:], diffuse_state.cov))
    state = FilterState(matvec(a, diffuse_state.gls), cov, matmul(free, free.T))
    return terms.loglik, terms.count, state


def predict(
    model: StateSpace, state: FilterState, h: int
) -> tuple[Float[Array, "h k"], Float[Array, "h k k"]]:
    """The mean and covariance of y in h rows, of which `state` predicts the first.

    Fields that vary in time have h rows. A variable that the diffuse part of the
    state reaches has a NaN mean and an infinite variance.
    """
    system = to_system(model)

    def body(start: Start, varying: dict) -> tuple[Start, tuple[Array, Array]]:
        (d, Z, S, c, T, W), (a, P, A) = system._replace(**varying), start
        moments = d + matvec(Z, a), symmetrize(sandwich(Z, P)) + S
        start = Start(c + matvec(T, a), sandwich(T, P) + W, matmul(T, A))
        return start, mark_diffuse(*moments, is_diffuse(Z, A))

    return lax.scan(body, _as_start(state), system.varying(), length=h)[1]


def split_gaps(y: Array, k: int) -> tuple[Float[Array, "n k"], Bool[Array, "n k"]]:
    """The data as rows with zeros in the gaps, and which cells are observed."""
    y = jnp.reshape(y, (len(y), k))
    return jnp.where(jnp.isnan(y), 0, y), ~jnp.isnan(y)


def _as_start(state: FilterState) -> Start:
    mean, cov, diffuse = map(jnp.asarray, state)
    return Start(mean, cov, semidefinite_root(diffuse))
