"""The choice of optimiser."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import outer
from ..likelihood.information.matrices import information
from ..likelihood.registry import Method
from ..models.layout import Layout
from ..models.problem import ModelProblem
from ..optimize import em
from ..optimize.bfgs import BFGS
from ..optimize.damping import with_directions
from ..optimize.descents import first_order, second_order
from ..optimize.machine import Descent, Rules, State
from ..optimize.problem import Point
from ..process.params import Params

AHRABI = tuple(
    f"ahrabi-{domain}-{curvature}"
    for domain in ("time", "frequency")
    for curvature in ("scoring", "newton")
)
# The default limit on the steps from each start. EM converges only linearly, and an
# optax optimiser may too. BFGS can crawl for a thousand along roots that cancel.
_MAX_STEPS = {"auto": 2000, "scoring": 500, "newton": 500, "em": 5000}
_MAX_STEPS |= dict.fromkeys(AHRABI, 500)
_OPTAX_MAX_STEPS = 5000
# BFGS learns one direction of curvature in a step, and again as a valley bends. So a
# large model gets this many steps for each coefficient.
_STEPS_PER_COEFFICIENT = 30
# EM's steps shrink with the least share of a presample value's variance that the others
# leave unexplained. Below this share it would take thousands to get away.
_LEAST_SHARE = 1e-4


class Sample(NamedTuple):
    """One series in data units."""

    y: Float[Array, " n *k"]
    exog: Float[Array, "n m"]


def check_optimizer(optimizer: Any, layout: Layout, method: Method) -> Method:
    """The method as the optimiser takes it; ValueError if they or the model clash."""
    if not (
        optimizer in _MAX_STEPS if isinstance(optimizer, str) else _is_optax(optimizer)
    ):
        raise ValueError(
            f"optimizer must be one of {', '.join(map(repr, _MAX_STEPS))}, or an optax "
            f"optimiser such as optax.lbfgs(); got {optimizer!r}."
        )
    if optimizer in AHRABI:
        from ..models.arma.covariance_problem import likelihood_of

        return likelihood_of(optimizer, layout, method)
    if optimizer != "em":
        return method
    em.check_method(method)
    if not isinstance(layout.outline, Params):
        raise ValueError(
            "optimizer='em' is for ARMA processes; a StateSpace takes any other."
        )
    return dataclasses.replace(method, max_gaps=0)


def check_gaps(optimizer: Any, method: Method, gaps: int) -> None:
    """Raise ValueError if the optimiser or the method cannot take this many gaps."""
    if optimizer in AHRABI and gaps:
        raise ValueError(
            f"optimizer={optimizer!r} cannot take gaps, and y has {gaps} missing inner "
            "values. Use optimizer='auto', 'scoring' or 'newton'."
        )
    (em.check_gaps if optimizer == "em" else method.check_gaps)(gaps)


def default_max_steps(optimizer: Any, coefficients: int = 0) -> int:
    """The limit on the steps from each start, unless the caller says."""
    if not isinstance(optimizer, str):
        return _OPTAX_MAX_STEPS
    learning = _STEPS_PER_COEFFICIENT * coefficients if optimizer == "auto" else 0
    return max(_MAX_STEPS[optimizer], learning)


def ahrabi_problem(layout: Any, sample: Sample, method: Method) -> ModelProblem:
    """The minimisation in Ahrabi's parameters, imported only by fits that use it."""
    from ..models.arma.covariance_problem import CovarianceProblem

    return CovarianceProblem(layout, *sample, method)


def make_descent(
    optimizer: Any, problem: ModelProblem, sample: Sample, method: Method
) -> Descent:
    """The optimiser that the caller chose, for this problem."""
    if optimizer == "auto":
        return BFGS
    if optimizer == "newton":
        return second_order(None)
    if optimizer in AHRABI:
        return _by_ahrabi(optimizer.endswith("newton"), problem)
    if optimizer in ("scoring", "em"):
        curvature = functools.partial(_curvature, optimizer, problem, sample, method)
        return second_order(curvature)
    return first_order(optimizer)


def _by_ahrabi(newton: bool, problem: Any) -> Descent:
    """A descent in a `CovarianceProblem`. A lone step is his own, with no barrier."""
    descent = second_order(None if newton else problem.information)

    def turn(problem: Any, rules: Rules, state: State) -> State:
        barrier = jnp.where(rules.max_steps > 1, rules.barrier, 0)
        return descent.turn(problem, rules._replace(barrier=barrier), state)

    return descent._replace(turn=turn)


def _is_optax(optimizer: Any) -> bool:
    import optax

    return isinstance(optimizer, optax.GradientTransformation)


def _curvature(
    kind: str, problem: ModelProblem, sample: Sample, method: Method, point: Point
) -> Float[Array, "h h"]:
    """The information of scoring or of EM, in the problem's coordinates.

    A profiled scale is one more coordinate, which is then eliminated.
    """

    def build(v: Array) -> Any:
        coef = problem.coefficients(v[:-1], point.scale * (1 + v[-1]))
        return problem.layout.process_with_regression(coef, sample.exog)

    process, directions = with_directions(build, jnp.pad(point.u, (0, 1)))
    if kind == "em":
        J, _ = em.complete_information(process, directions, sample.y, _LEAST_SHARE)
    else:
        J = information(process, directions, sample.y, method)
    if problem.profiled:
        J -= outer(J[-1], J[-1]) / J[-1, -1]
    return J[:-1, :-1]
