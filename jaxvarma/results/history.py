"""`History`: the data as the sum of what each structural shock has done to them."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.labels import Labels
from .._core.linalg import invert, matvec
from .._core.pytree import DETACHED, STATIC, pytree
from .._core.types import AnyArray
from ..fitting.solution import Solution
from ..process.responses import Shocks, contributions, impact_matrix, to_dynamics
from . import postestimation
from .responses import tidy
from .shocks import shock_names

if TYPE_CHECKING:
    import pandas as pd


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A historical decomposition: y = baseline + contributions.sum(-1) + noise.

    Shocks are estimated from all the data, so the parts of a missing value add up to
    its smoothed one. Shapes follow any batch axis.

    Attributes:
        contributions: Shape (n, k, g), or (n, g) for a series of shape (n,): what each
            shock's values so far have added to each variable.
        baseline: Shaped like y: the path that the start, the deterministic terms and
            the regressors would have given without shocks.
        noise: Shaped like y: the observation noise of a `StateSpace`, and else zero.
        shocks: Shape (n, g): the structural shocks, in the row where they first act.
        vector: Whether there is an axis of variables.
        own_shocks: Whether each shock belongs to a variable, and takes its name.
        labels: The names and dates of the data, if they came from a table.
    """

    contributions: AnyArray
    baseline: AnyArray
    noise: AnyArray
    shocks: AnyArray
    vector: bool = dataclasses.field(metadata=STATIC, repr=False)
    own_shocks: bool = dataclasses.field(metadata=STATIC, repr=False)
    labels: Labels | None = dataclasses.field(
        default=None, metadata=DETACHED, repr=False
    )

    def to_frame(self) -> "pd.DataFrame":
        """A tidy pandas table of one series, by variable, shock and time.

        The baseline and any noise are listed as shocks, so that each variable's
        contributions at one time add up to its value.
        """
        from ..tables.frames import past_times

        *batch, n, g = np.shape(self.shocks)
        if batch:
            raise ValueError("A table shows one series; decompose fits[i].")
        names = shock_names(self.labels and self.labels.variables, g, self.own_shocks)
        rest = {"baseline": self.baseline} | (
            {} if self.own_shocks else {"noise": self.noise}
        )
        parts = [np.reshape(self.contributions, (n, -1, g))]
        parts += [np.reshape(x, (n, -1, 1)) for x in rest.values()]
        times = past_times(self.labels, n)
        axis = ("row", range(n)) if times is None else ("time", times)
        columns = {"contribution": np.concatenate(parts, axis=2)}
        return tidy(columns, self.labels, *axis, [*names, *rest])


def decompose(
    fit: Solution, y: Array, exog: Array, given: Array, shocks: Shocks
) -> tuple[Array, Array, Array, Array]:
    """The arrays of a `History` for one series, on the model's scale."""
    smoothed = postestimation.smooth(fit, y, exog, states=False)
    e, noise = smoothed.shocks.reshape(len(y), -1), jnp.zeros_like(y)
    if smoothed.noise is not None:
        # A `StateSpace`'s shocks carry the state to the next row.
        e, noise = jnp.pad(e[:-1], ((1, 0), (0, 0))), jnp.nan_to_num(smoothed.noise)
    B = impact_matrix(fit.params, shocks, given)
    idle = jnp.diag(~B.any(0)).astype(B.dtype)
    w = matvec(invert(B + idle)[0], jnp.nan_to_num(e))
    parts = contributions(to_dynamics(fit.params), B, w).reshape(*y.shape, -1)
    return parts, jnp.asarray(smoothed.values) - noise - parts.sum(-1), noise, w
