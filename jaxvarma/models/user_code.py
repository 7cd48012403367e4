"""Telling a user's functions apart by what they trace to.

Compiled programs are found by their model and prior. A function that reads a variable
stays the same object when that variable changes, so its identity is not enough.
"""

import hashlib
import re
import uuid
from collections.abc import Callable

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.unstable.traces import constants_of
from .layout import Layout

# The rows of the data on which hooks are traced.
_ROWS = 64


def fingerprint(layout: Layout) -> str | None:
    """A digest of any code in the layout that is not the package's own."""
    model, prior, split = layout.model, layout.prior, layout.split

    def equivalents(coef: Array, y: Array) -> list:
        y = y.reshape(-1, *layout.row)
        return [model.equivalent(split(coef), y, y, whole) for whole in (False, True)]

    calls: dict[str, Callable[[Array, Array], PyTree]] = {
        "process": lambda coef, _: model.process(split(coef)),
        "constrain": lambda coef, _: model.constrain(split(coef)),
        "unconstrain": lambda coef, _: model.unconstrain(split(coef)),
        "matrices": lambda coef, _: model.matrices(split(coef)),
        "barrier": lambda coef, _: model.barrier(split(coef), split(coef)),
        "on_boundary": lambda coef, _: model.on_boundary(split(coef)),
        "autoregressions": lambda coef, _: model.autoregressions(split(coef)),
        "autocovariances": lambda coef, _: model.autocovariances(split(coef)),
        "units": lambda _, y: model.units(y[0]),
        "shifted": lambda coef, y: model.shifted(split(coef), y[0]),
        "starts": lambda _, y: model.starts(y),
        "estimate": lambda coef, y: model.estimate(
            layout, y, jnp.zeros((len(y), layout.regressors)), coef
        ),
        "equivalent": equivalents,
    }
    theirs = [
        call
        for hook, call in calls.items()
        if not _is_ours(getattr(model, hook))
        or (hook == "process" and (model.holds_function or not _is_ours(model)))
    ]
    if prior is not None and prior.holds_function:
        theirs.append(lambda coef, _: layout.log_prior(coef))
    if not theirs:
        return None
    digest = hashlib.sha256(repr((layout.blocks, layout.fixed)).encode())
    arguments = np.zeros(len(layout.names)), np.zeros((_ROWS, layout.k))
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        for call in theirs:
            try:
                traced, shapes = jax.make_jaxpr(call, return_shape=True)(*arguments)
            except Exception:  # If a fit needs this hook, it raises the error again.
                continue
            # The addresses of objects differ from one trace to the next.
            digest.update(re.sub("0x[0-9a-f]+", "", f"{traced} {shapes}").encode())
            digest.update(b"".join(map(_bytes, constants_of(traced))))
    return digest.hexdigest()


def _is_ours(code: object) -> bool:
    return getattr(code, "__module__", "").startswith(f"{__package__}.")


def _bytes(constant: object) -> bytes:
    if isinstance(constant, jax.core.Tracer):
        return uuid.uuid4().bytes  # It belongs to the caller's trace, and to no other.
    if isinstance(constant, jax.Array) and jnp.issubdtype(
        constant.dtype, jax.dtypes.prng_key
    ):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()
