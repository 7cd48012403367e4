"""The vector autoregression with regressors inside its recursion."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import check_count
from .._core.linalg import from_triangle, outer, to_triangle
from .._core.types import namespace
from .base import Names
from .closed_form import Equations
from .effects import lagged
from .layout import Blocks
from .names import count_variables, cov_names, lag_names
from .recursion import Recursion


@dataclasses.dataclass(frozen=True)
class VARX(Recursion):
    """A vector autoregression in which regressors and their lags act like shocks.

        y[t] = const + Σ ar[i] y[t-i] + Σ B[j] x[t-j] + e[t],    j = 0, …, exog_lags

    In a `VARMA` regressors move the mean of their own row and no other. Here their
    effect passes on through the lags of y. The likelihood conditions on the first
    max(p, exog_lags) complete rows, so without gaps the estimates are those of least
    squares, and the roots are not restricted. The coefficients are named ar1[i,j],
    cov[i,j], const[i], x1[i] and x1.lag1[i].

    Args:
        p: The number of lags of y.
        exog_lags: The number of lags of each regressor, beside its current value.
        constant: Whether to fit a constant.
        fixed: Values, by name, of coefficients that are not to be estimated.

    Examples:
        >>> import jaxvarma as jv
        >>> data = jv.datasets.macro()
        >>> fit = jv.fit(jv.VARX(1, 1), data[["infl", "unemp"]], data[["tbilrate"]])
        >>> fit.names[-2:]
        ('tbilrate.lag1[0]', 'tbilrate.lag1[1]')
    """

    p: int = 1
    exog_lags: int = 0
    constant: bool = dataclasses.field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(
            p=check_count(self.p, "p", 0, "lags"),
            exog_lags=check_count(self.exog_lags, "exog_lags", 0, "lags"),
            constant=bool(self.constant),
        )

    @property
    def presample(self) -> int:
        return max(self.p, self.exog_lags)

    @property
    def input_lags(self) -> int:
        return self.exog_lags

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        k = count_variables(self, row)
        blocks = {"ar": lag_names("ar", self.p, k), "cov": cov_names(k)}
        constant = {"mean": [f"const[{i}]" for i in range(k)]}
        return blocks | constant if self.constant else blocks

    def equation(self, coef: Blocks) -> tuple[Array, Array, None]:
        cov = coef["cov"]
        zeros = namespace(cov).zeros(math.isqrt(2 * cov.size), cov.dtype)
        return coef["ar"], ({"mean": zeros} | coef)["mean"], None

    def regression(self, places: Blocks, y: np.ndarray) -> Equations:
        (n, k), none = y.shape, np.zeros((y.shape[1], 0), int)
        outside = np.c_[
            lagged(y, range(1, self.p + 1)), np.ones((n, int(self.constant)))
        ]
        slopes = np.append(places["ar"].mT, places.get("mean", none)).reshape(-1, k)
        cov = np.asarray(places["cov"])
        return Equations(outside, y[:, :0], y, slopes, none[:0], none, cov)

    # Claimed again, since overriding the hooks that it stands for would lose it.
    closed_form = Recursion.closed_form

    def matrices(self, coef: Blocks) -> Blocks:
        ar, constant, _ = self.equation(coef)
        return {"ar": ar, "const": constant, "cov": from_triangle(coef["cov"])}

    def units(self, scale: Float[Array, " k"]) -> Mapping[str, ArrayLike]:
        return {"ar": outer(scale, 1 / scale), "cov": to_triangle(outer(scale, scale))}
