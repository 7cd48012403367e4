"""The choice of optimiser."""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import outer
from .._core.types import OptimizerLike
from ..likelihood.information.matrices import information
from ..likelihood.registry import Method
from ..models import density
from ..models.layout import Layout
from ..models.objective import make_objective
from ..models.sample import Sample
from ..optimize import em
from ..optimize.bfgs import BFGS
from ..optimize.damping import with_directions
from ..optimize.machine import Optimizer, Rules, State
from ..optimize.objective import Coordinates, Objective, Point
from ..optimize.others import first_order, second_order
from ..process.params import Params
from ..process.statespace import Process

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


def check_optimizer(optimizer: OptimizerLike, layout: Layout, method: Method) -> Method:
    """The method as the optimiser takes it; ValueError if they or the model clash."""
    if not (
        optimizer in _MAX_STEPS if isinstance(optimizer, str) else _is_optax(optimizer)
    ):
        raise ValueError(
            f"optimizer must be one of {', '.join(map(repr, _MAX_STEPS))}, or an optax "
            f"optimiser such as optax.lbfgs(); got {optimizer!r}."
        )
    if isinstance(optimizer, str) and optimizer in AHRABI:
        from ..models.arma.moments import likelihood_of

        return likelihood_of(optimizer, layout, method)
    if optimizer != "em":
        return method
    em.check_method(method)
    if layout.size.structure.system:
        raise ValueError(
            "optimizer='em' is for ARMA processes; a StateSpace takes any other."
        )
    return dataclasses.replace(method, max_gaps=0)


def check_gaps(optimizer: OptimizerLike, method: Method, gaps: int) -> None:
    """Raise ValueError if the optimiser or the method cannot take this many gaps."""
    if optimizer in AHRABI and gaps:
        raise ValueError(
            f"optimizer={optimizer!r} cannot take gaps, and y has {gaps} missing inner "
            "values. Use optimizer='auto', 'scoring' or 'newton'."
        )
    (em.check_gaps if optimizer == "em" else method.check_gaps)(gaps)


def default_max_steps(optimizer: OptimizerLike, coefficients: int = 0) -> int:
    """The limit on the steps from each start, unless the caller says."""
    if not isinstance(optimizer, str):
        return _OPTAX_MAX_STEPS
    learning = _STEPS_PER_COEFFICIENT * coefficients if optimizer == "auto" else 0
    return max(_MAX_STEPS[optimizer], learning)


def set_up(
    optimizer: OptimizerLike, sample: Sample, starts: int | None, padded: bool
) -> tuple[Objective, Optimizer]:
    """The objective for this sample, and the optimiser that the caller chose."""
    if isinstance(optimizer, str) and optimizer in AHRABI:
        return _by_ahrabi(optimizer.endswith("newton"), sample, starts)
    objective = make_objective(sample, starts, optimizer == "auto", padded)
    if not isinstance(optimizer, str):
        return objective, first_order(optimizer)
    if optimizer == "auto":
        return objective, BFGS
    curvature = functools.partial(_curvature, optimizer, objective.coordinates, sample)
    return objective, second_order(None if optimizer == "newton" else curvature)


def _by_ahrabi(
    newton: bool, sample: Sample, starts: int | None
) -> tuple[Objective, Optimizer]:
    """The same in his parameters. A lone step is his own, with no barrier."""
    from ..models.arma.moments import MomentCoordinates

    coordinates = MomentCoordinates(sample)
    optimizer = second_order(None if newton else coordinates.information)

    def step(objective: Objective, rules: Rules, state: State) -> State:
        barrier = jnp.where(rules.max_steps > 1, rules.barrier, 0)
        return optimizer.step(objective, rules._replace(barrier=barrier), state)

    return coordinates.objective(starts), optimizer._replace(step=step)


def _is_optax(optimizer: object) -> bool:
    import optax

    return isinstance(optimizer, optax.GradientTransformation)


def _curvature(
    kind: str, coordinates: Coordinates, sample: Sample, point: Point
) -> Float[Array, "h h"]:
    """The information of scoring or of EM, in these coordinates.

    A profiled scale is one more coordinate, which is then eliminated.
    """

    def build(v: Array) -> Process:
        coef = coordinates.coefficients(v[:-1], point.scale * (1 + v[-1]))
        coef = sample.layout.shifted(coef, -sample.level)
        return density.with_regression(sample.layout, coef, sample.exog)

    process, directions = with_directions(build, jnp.pad(point.u, (0, 1)))
    if kind == "em":
        assert isinstance(process, Params) and isinstance(directions, Params)
        J, _ = em.complete_information(process, directions, sample.y, _LEAST_SHARE)
    else:
        J = information(process, directions, sample.y, sample.method)
    if coordinates.profiled:
        J -= outer(J[-1], J[-1]) / J[-1, -1]
    return J[:-1, :-1]
