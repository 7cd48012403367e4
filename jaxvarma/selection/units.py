"""Series in standard units for a selection in float32, and its choices in theirs."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..fitting.solution import Solution
from ..fitting.units import Units
from ..process.params import Params
from .averaging import Choice
from .options import SelectionOptions
from .ranking import with_jacobian


class Standard(NamedTuple):
    """y = level + scale · standardised y. The variables share the scale."""

    level: Float[np.ndarray, " k"]
    scale: float

    @classmethod
    def of(cls, y: np.ndarray, options: SelectionOptions) -> "Standard":
        """It is centred only if every candidate in levels would have a mean."""
        family, columns = options.family, np.atleast_3d(y[None])[0]
        plain = family.prior is None or family.prior.kind == "weak"
        around_zero = family.regressors or np.all(
            (columns < 0).any(0) & (columns > 0).any(0)
        )
        centres = not around_zero if options.mean is None else options.mean
        level, scale, _ = Units.of(y[None], plain and centres, plain)
        return cls(level[0], float(scale.max()))

    def restored(self, choice: Choice) -> Choice:
        """The choice in float64 and the data's units, but for its filters' states."""
        winner, table = choice.members[0], choice.ranking
        assert table is not None
        nobs = int(winner.nobs) + winner.layout.k * (table.family.d - table.d)
        jacobian = -nobs * np.log(self.scale)
        table = with_jacobian(table, jacobian)
        members = tuple(map(self._restored, choice.members))
        return Choice(members, choice.weights, table)

    def _restored(self, fit: Solution) -> Solution:
        fit = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, fit)
        layout, process, units = fit.layout, fit.params, np.ones(len(fit.coef))
        assert isinstance(process, Params)
        units[layout.linear], units[layout.parts["cov"]] = self.scale, self.scale**2
        coef, mean = fit.coef * units, process.mean * self.scale
        if layout.blocks["mean"] and not layout.differences:
            coef[layout.parts["mean"]] += self.level
            mean = mean + self.level.reshape(layout.row)
        cov = None if fit.coef_cov is None else fit.coef_cov * np.outer(units, units)
        process = dataclasses.replace(
            process, cov=process.cov * self.scale**2, mean=mean
        )
        return dataclasses.replace(fit, params=process, coef=coef, coef_cov=cov)
