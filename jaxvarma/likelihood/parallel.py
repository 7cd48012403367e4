"""The Kalman likelihood and its score in O(log n) sequential steps.

`filters.parallel` gives the filter's tape and the smoother's adjoints at every row at
once. The score is then that of `statespace`, row by row.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.care import is_benign
from ..filters.general import Adjoint, Belief, begin, cancellation, conclude
from ..filters.parallel import map_rows, run_filter, run_smoother
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.conversion import as_state_space
from ..process.params import Arma, Params
from ..process.system import System, to_start, to_system
from . import kernel, statespace
from .footprints import Footprint, Workload
from .kernel import Weight

REFUSAL = "rounding overwhelmed the scan; use method='kalman'"


def evaluate(arma: Arma, series: Series) -> tuple[Terms, kernel.Backward]:
    """The likelihood's terms and its backward sweep, for an ARMA process."""

    def build(arma: Arma) -> tuple[System, Belief]:
        mean = jnp.zeros_like(arma.cov[0])
        params = Params(
            arma.ar, arma.ma, cov=arma.cov, mean=mean, differences=series.differences
        )
        model = as_state_space(params, None)
        return to_system(model), begin(to_system(model), to_start(model))[0]

    (system, belief), pull_back = jax.vjp(build, arma)
    terms, backward = evaluate_system(system, belief, series.x, series.observed)

    def arma_backward(weight: Weight) -> tuple[Arma, Array]:
        d_system, d_belief, d_x = backward(weight)
        return pull_back((d_system, d_belief))[0], d_x

    return terms, arma_backward


def evaluate_system(
    system: System,
    belief: Belief,
    y: Float[Array, "n k"],
    observed: Bool[Array, "n k"],
    checked: bool = False,
) -> tuple[Terms, statespace.Backward]:
    """The likelihood's terms and its backward sweep, for a state-space model."""
    if not len(y):
        return statespace.evaluate(system, belief, y, observed)
    tape, accurate = run_filter(system, belief, y, observed)
    terms, diffuse_state = conclude(tape, observed)
    accurate &= is_benign(cancellation(tape, observed)) if checked else True

    def backward(weight: Weight) -> tuple[System, Belief, Array]:
        weigh = functools.partial(diffuse_state.weigh, weight=weight)
        adjoints = run_smoother(system, tape)
        later = jax.tree.map(lambda x: jnp.concatenate([x[1:], 0 * x[:1]]), adjoints)
        row_score = functools.partial(statespace.row_score, weigh=weigh)
        _, rows = map_rows(row_score, system, tape, later)
        score = jax.tree.map(
            lambda d, x: d.sum(0) if d.ndim > x.ndim else d, rows, system
        )
        first = Adjoint(adjoints.r[0], adjoints.N[0])
        return score, statespace.belief_score(first, weigh), -rows.d

    return terms.unless(~accurate), backward


def footprint(work: Workload) -> Footprint:
    """Each row's span has three matrices, and the scan holds it twice."""
    return Footprint(work.structure.states**2, 6 * work.structure.states**2)
