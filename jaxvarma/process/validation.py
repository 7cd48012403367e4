"""Whether a process is a valid one, and why not."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.types import namespace
from .params import Params, to_arma
from .semidefinite import is_semidefinite
from .statespace import AXES, Process, field
from .stationary import is_definite, is_stable, is_stationary
from .system import proper_block

_INDEFINITE = "The noise covariance cov must be positive definite."
_UNIT_ROOT = (
    "The AR part is not stationary: it has a root on or inside the unit circle. "
    "Express unit roots with differences=."
)


def is_valid(process: Process) -> Bool[Array, ""]:
    """Whether `check_valid` would pass, for traced fields too."""
    return jnp.stack(list(_requirements(process).values())).all()


def check_valid(process: Process) -> None:
    """Raise ValueError, naming the cause, unless a concrete process is valid."""
    for complaint, met in _requirements(process).items():
        if not met:
            raise ValueError(complaint)


def _requirements(model: Process) -> dict[str, Bool[Array, ""]]:
    """Each condition for validity: its error message, and whether it is met."""
    if isinstance(model, Params):
        arma = to_arma(model)
        fields = arma._asdict() | {"mean": model.mean}
        finite = {name: namespace(x).isfinite(x).all() for name, x in fields.items()}
        return {f"{name} must be finite.": met for name, met in finite.items()} | {
            _INDEFINITE: is_definite(arma.cov),
            _UNIT_ROOT: is_stationary(arma.ar),
        }
    given = [name for name in AXES if getattr(model, name) is not None]
    met = {f"{x} must be finite.": jnp.isfinite(field(model, x)).all() for x in given}
    for name in "S", "Q", "P0":
        if name in given:
            complaint = f"The covariance {name} must be positive semidefinite."
            met[complaint] = is_semidefinite(field(model, name))
    if model.P0 is None or (model.a0 is None and model.c is not None):
        met[
            "The state is not stationary: T has an eigenvalue on or outside the unit "
            "circle. Give a0 and P0, or mark those states with diffuse=."
        ] = is_stable(proper_block(model).T)
    return met
