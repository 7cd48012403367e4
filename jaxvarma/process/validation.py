"""Whether a process is a valid one, and why not."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.linalg import cholesky
from .._core.types import namespace
from .balance import autoregressive_root, stationary_root
from .params import Arma, Params, to_arma
from .semidefinite import is_semidefinite
from .statespace import AXES, Process, field
from .stationary import is_definite, is_stable, is_stationary
from .system import as_factored, proper_block

_INDEFINITE = "The noise covariance cov must be positive definite."
_UNIT_ROOT = (
    "The AR part is not stationary: it has a root on or inside the unit circle. "
    "Express unit roots with differences=."
)
_EXPLOSIVE = (
    "The state is not stationary: T has an eigenvalue on or outside the unit "
    "circle. Give a0 and P0, or mark those states with diffuse=."
)


def is_valid(process: Process, careful: bool = False) -> Bool[Array, ""]:
    """Whether `check_valid` would pass, for traced fields too.

    Unless `careful`, a matrix with a cluster of roots just inside the circle may fail.
    """
    return jnp.stack(list(_requirements(process, careful).values())).all()


def check_valid(process: Process) -> None:
    """Raise ValueError, naming the cause, unless a concrete process is valid."""
    for complaint, met in _requirements(process, False).items():
        doubtful = complaint in (_UNIT_ROOT, _EXPLOSIVE)
        if not (met or (doubtful and _is_carefully_valid(process))):
            raise ValueError(complaint)


def has_stationary_ar(arma: Arma, careful: bool) -> Bool[Array, ""]:
    """`is_stationary`, or if `careful` a slower test that clustered roots pass."""
    if not (careful and len(arma.ar) and len(arma.cov) > 1):
        return is_stationary(arma.ar)
    return autoregressive_root(arma.ar, cholesky(arma.cov))[1]


@jax.jit
def _is_carefully_valid(process: Process) -> Bool[Array, ""]:
    return is_valid(process, True)


def _requirements(model: Process, careful: bool) -> dict[str, Bool[Array, ""]]:
    """Each condition for validity: its error message, and whether it is met."""
    if isinstance(model, Params):
        arma = to_arma(model)
        fields = arma._asdict() | {"mean": model.mean}
        finite = {name: namespace(x).isfinite(x).all() for name, x in fields.items()}
        return {f"{name} must be finite.": met for name, met in finite.items()} | {
            _INDEFINITE: is_definite(arma.cov),
            _UNIT_ROOT: has_stationary_ar(arma, careful),
        }
    given = [name for name in AXES if getattr(model, name) is not None]
    met = {f"{x} must be finite.": jnp.isfinite(field(model, x)).all() for x in given}
    for name in "S", "Q", "P0":
        if name in given:
            complaint = f"The covariance {name} must be positive semidefinite."
            met[complaint] = is_semidefinite(field(model, name))
    if model.P0 is None or (model.a0 is None and model.c is not None):
        *_, T, W = proper_block(model)
        met[_EXPLOSIVE] = is_stable(T)
        if careful:
            met[_EXPLOSIVE] |= stationary_root(T, as_factored(W).root)[1]
    return met
