"""Missing values, shocks and states given the whole series.

Anything Gaussian with prior covariance V, covariance G with the next state's
prediction error and covariance H with this row's has, in the notation of
`filters.general` and with r and N from the next row, the posterior moments

    prior mean + H ω v + G r,        V - H ω H' - G N G'

(Durbin and Koopman, "Time series analysis by state space methods"). Under a diffuse
start these hold given δ, whose own posterior is then integrated out. No state
covariance is inverted, so singular ones are fine.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.linalg import diagonal, matmul, matvec, sandwich
from .._core.memory import require_memory
from .._core.types import AnyArray, Data
from ..process.conversion import as_state_space
from ..process.params import Params
from ..process.statespace import Process, field, sizes, state_size
from ..process.system import System, to_system
from .calls import analyze, read_series
from .general import (
    Adjoint,
    Row,
    begin_process,
    cancellation,
    closed_loop,
    conclude,
    marginalize,
    no_adjoint,
    plus_constant,
    run_filter,
    step_back,
)
from .series import split_gaps


class _Moments(NamedTuple):
    values: AnyArray
    variances: AnyArray
    cov: AnyArray
    shocks: AnyArray
    shock_cov: AnyArray
    states: AnyArray | None = None
    state_cov: AnyArray | None = None
    noise: AnyArray | None = None
    noise_cov: AnyArray | None = None


class Smoothed(_Moments):
    """Means and covariances given every observed cell.

    What the data leave diffuse has a NaN mean and an infinite variance.

    Attributes:
        values: y with its missing cells filled.
        variances: Their variances, shaped like y; zero where y is observed.
        cov: Covariances within a row: (n, k, k), or (n,) if y has that shape.
        shocks: For `Params` the e[t], shaped like y. For a `StateSpace` the η[t] that
            carry the state from t to t + 1, shape (n, g).
        shock_cov: Shaped like `cov`, or (n, g, g).
        states: Shape (n, m); for `Params`, those of `to_state_space`.
        state_cov: Shape (n, m, m).
        noise: The observation noise ε[t], shaped like y; None for `Params`.
        noise_cov: Shaped like `cov`; None for `Params`.
        lag_cov: Cov(state[t + 1], state[t]), shape (n, m, m); None without `states`.
            It is not among the entries of the tuple.
    """

    lag_cov: AnyArray | None = None

    def _replace(self, /, **changes: Any) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        lag_cov = changes.pop("lag_cov", self.lag_cov)
        smoothed = super()._replace(**changes)
        smoothed.lag_cov = lag_cov
        return smoothed


def _from_leaves(_: None, leaves: Any) -> Smoothed:
    return Smoothed(*leaves[:-1])._replace(lag_cov=leaves[-1])


jax.tree_util.register_pytree_node(
    Smoothed, lambda x: ((*x, x.lag_cov), None), _from_leaves
)


def smooth(process: Process, y: Data, *, states: bool = True) -> Smoothed:
    """Estimate missing values, shocks and states from the whole series.

    Exact under a diffuse start. Costs O(n m³) for a state of size m.

    Args:
        process: A `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k), with NaN for missing values.
        states: False leaves `states` and `state_cov` as None, which cuts the memory
            from O(n m²) to O(n m).

    Raises:
        ValueError: For wrong shapes or sizes too large for memory, and in a concrete
            call for an invalid process or unusable data, which give NaN if traced.

    Examples:
        >>> import numpy as np, jaxvarma as jv
        >>> smoothed = jv.smooth(jv.Params(ar=[0.5], cov=1.0), [1.0, np.nan, 4.0])
        >>> smoothed.values, smoothed.variances
        (array([1., 2., 4.]), array([0. , 0.8, 0. ]))
    """
    y = read_series(process, y)
    check_smoother(process, y, len(y), states)
    return analyze(run_smoother, process, y, bool(states), care="branch")


def check_smoother(process: Process, y: AnyArray, n: int, states: bool) -> None:
    """Raise ValueError if n rows like those of y are too many to smooth."""
    m, k = state_size(process), (*y.shape, 1)[1]
    # The predicted means and covariances, the result, and its copy for the caller.
    entries = n * (6 * m * m * states + 8 * k * (m + k)) + 16 * m * m
    require_memory(
        entries * y.dtype.itemsize,
        f"Smoothing {n} rows with a state of size {m}",
        "pass states=False" if states else "smooth a shorter stretch",
    )


def run_smoother(
    process: Process, y: Array, states: bool, arma: bool = False, careful: bool = False
) -> tuple[Smoothed, Array]:
    """`smooth` for checked JAX arrays of one dtype, and the filter's `cancellation`.

    With `arma`, a `StateSpace` is the form of a `Params`, and gets the results of one.
    """
    model, arma = as_state_space(process, len(y)), arma or isinstance(process, Params)
    system, shape = to_system(model), y.shape
    belief, widths, precisions = begin_process(process, model, careful)
    y, observed = split_gaps(y, sizes(model)["k"])
    _, tape = run_filter(system, belief, y, observed)
    _, diffuse_state = conclude(tape, observed, precisions)
    constant = {name: field(model, name) for name in "RQ"}
    varying = {name: x for name, x in constant.items() if x.ndim == 3}

    def posterior(
        mean: Array | int, V: Array, *sources: tuple[Array, Adjoint]
    ) -> tuple:
        terms: list[Array] = [matmul(G, adjoint.r) for G, adjoint in sources]
        first, *rest = terms
        cov = V - sum(sandwich(G, adjoint.N) for G, adjoint in sources)
        return marginalize(sum(rest, first) + mean, cov, diffuse_state, widths, V)

    def lag_cov(
        now: System, row: Row, later: Adjoint, adjoint: Adjoint, mean: Array
    ) -> Array:
        """(I - P[t+1] N) L P given δ, and what δ adds through both states' loadings."""
        LP = matmul(closed_loop(now, row), row.P)
        cov = LP - matmul(matmul(LP, now.T.T) + now.W, matmul(later.N, LP))
        loadings = (row.a + matmul(row.P, adjoint.r))[:, 1:]
        following = matmul(now.T, loadings) + matmul(now.W, later.r[:, 1:])
        cov += matmul(matmul(following, diffuse_state.cov), loadings.T)
        unknown = jnp.any((now.T != 0) & jnp.isnan(mean)[None], 1)
        return jnp.where(unknown[:, None] | jnp.isnan(mean)[None], jnp.nan, cov)

    def body(later: Adjoint, data: tuple) -> tuple[Adjoint, dict]:
        equations, loadings, row, y, observed = data
        now, (R, Q) = system._replace(**equations), map((constant | loadings).get, "RQ")
        adjoint, _ = step_back(now, row, later)
        here = Adjoint(matmul(row.omega, row.v), row.omega)
        G = row.TPZ - matmul(row.J, row.F)
        mean, cov = posterior(
            plus_constant(-row.v, y), row.F, (row.F, here), (G.T, later)
        )
        exact = observed[:, None] | observed[None, :]
        moments = {
            "values": (jnp.where(observed, y, mean), jnp.where(exact, 0, cov)),
            # An ARMA shock enters the state of its own row, not that of the next.
            "shocks": posterior(0, Q, (matmul(Q, R.T), adjoint if arma else later)),
        }
        if states:
            moments["states"] = posterior(row.a, row.P, (row.P, adjoint))
            moments["lag_cov"] = lag_cov(now, row, later, adjoint, moments["states"][0])
        if not arma:
            G = -matmul(now.S, row.J.T)
            moments["noise"] = posterior(0, now.S, (now.S, here), (G, later))
        return adjoint, moments

    data = system.varying(), varying, tape, y, observed
    moments = lax.scan(body, no_adjoint(tape), data, reverse=True)[1]
    variances = moments["values"][1].diagonal(0, 1, 2).reshape(shape)
    for name in "values", "shocks" if arma else "noise":
        mean, cov = moments[name]
        moments[name] = mean.reshape(shape), cov.reshape(shape + shape[1:])
    values, cov = moments["values"]
    rest = (moments.get(name, (None, None)) for name in ("shocks", "states", "noise"))
    smoothed = Smoothed(values, variances, cov, *sum(rest, ()))
    smoothed = smoothed._replace(lag_cov=moments.get("lag_cov"))
    return smoothed, cancellation(tape, observed)


def run_deletions(
    process: Process, y: Array, careful: bool = False
) -> tuple[Array, Array]:
    """Each cell less its mean given all the others, in standard deviations.

    That is u / √D, for the smoothing error u and its variance D = ω + J'NJ, less what
    the estimate of δ takes (de Jong and Penzer, "Diagnosing shocks in time series"). It
    is zero in a gap, and for a cell that the others say nothing about.
    """
    model, shape = as_state_space(process, len(y)), y.shape
    system, (y, observed) = to_system(model), split_gaps(y, sizes(model)["k"])
    belief, _, precisions = begin_process(process, model, careful)
    _, tape = run_filter(system, belief, y, observed)
    _, diffuse_state = conclude(tape, observed, precisions)
    least = float(jnp.finfo(y.dtype).eps) ** 0.5

    def body(later: Adjoint, data: tuple) -> tuple[Adjoint, Array]:
        equations, row = data
        adjoint, u = step_back(system._replace(**equations), row, later)
        whole = diagonal(row.omega + sandwich(row.J.T, later.N))
        D = whole - diagonal(sandwich(u[:, 1:], diffuse_state.cov))
        scale = jnp.where(least * whole < D, lax.rsqrt(D), 0)
        return adjoint, matvec(u, diffuse_state.gls) * scale

    z = lax.scan(body, no_adjoint(tape), (system.varying(), tape), reverse=True)[1]
    return z.reshape(shape), cancellation(tape, observed)
