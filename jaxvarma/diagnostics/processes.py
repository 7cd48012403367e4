"""What a description needs of the process, or batch of them, that it is given."""

import jax
import numpy as np

from .._core.checks import is_traced
from .._core.types import AnyArray
from ..process.params import Params
from ..process.responses import check_constant
from ..process.statespace import Process, StateSpace, check_shapes


def read_process(process: Process) -> tuple[Process, bool]:
    """One process with the same shapes, and whether there is a batch of them.

    A leading axis on every field is a batch. On only some fields of a `StateSpace` it
    is time, and is refused unless they are its means.
    """
    if not isinstance(process, Params | StateSpace):
        raise ValueError(
            "Expected a Params or a StateSpace, such as fit.params; got "
            f"{type(process).__name__}."
        )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(process)]
    aligned = len({shape[:1] for shape in shapes}) == 1
    # One matrix has 0 or 2 axes, so an odd number reveals a leading one.
    if isinstance(process, Params):
        batch = np.ndim(process.cov) % 2 == 1
    else:
        batch = aligned and all(
            np.ndim(x) % 2 for x in (process.Z, process.T, process.Q)
        )
    if batch and not aligned:
        raise ValueError(
            "cov must have shape () or (k, k), unless every field has a leading batch "
            f"axis of one length; ar, ma, cov and mean have shapes {shapes}."
        )
    if batch:
        process = jax.tree.map(lambda x: np.broadcast_to(0, np.shape(x)[1:]), process)
    check_shapes(process)
    check_constant(process)
    return process, batch


def lacks_result(process: Process, result: AnyArray) -> bool:
    """Whether one concrete `StateSpace` gave nothing but NaN."""
    if isinstance(process, Params) or is_traced(result) or read_process(process)[1]:
        return False
    return bool(np.size(result) and np.isnan(np.asarray(result)).all())


def check_stationary(process: Process, moments: AnyArray) -> AnyArray:
    """The moments; ValueError if they are those of a state that is not stationary."""
    if lacks_result(process, moments):
        raise ValueError(
            "The state is not stationary: T has an eigenvalue on or outside the unit "
            "circle, so there are no autocovariances and no spectrum. Its roots and "
            "impulse responses are defined."
        )
    return moments
