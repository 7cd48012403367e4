"""The table of ARMA likelihood algorithms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from . import cholesky, conditional, css, kalman, parallel, profile, whittle
from .kernel import Kernel


class Algorithm(NamedTuple):
    """One row of the table.

    Attributes:
        evaluate: The kernel.
        exact: Whether it is the exact likelihood.
        takes_gaps: Whether inner values may be missing.
        options: The fields of `Method` that the kernel takes as keywords.
        refusal: Why the kernel may return NaN for valid input, and the remedy.
    """

    evaluate: Callable[..., Any]
    exact: bool
    takes_gaps: bool = False
    options: tuple[str, ...] = ()
    refusal: str = "rounding overwhelmed it; rescale the data or use float64"


ALGORITHMS = {
    "kalman": Algorithm(kalman.evaluate, exact=True, takes_gaps=True),
    "cholesky": Algorithm(
        cholesky.evaluate, exact=True, takes_gaps=True, options=("max_gaps",)
    ),
    "css": Algorithm(css.evaluate, exact=True, refusal=css.REFUSAL),
    "profile": Algorithm(profile.evaluate, exact=False, refusal=css.REFUSAL),
    "conditional": Algorithm(
        conditional.evaluate, exact=False, options=("presample",), refusal=css.REFUSAL
    ),
    "whittle": Algorithm(whittle.evaluate, exact=False, refusal=whittle.REFUSAL),
    "parallel": Algorithm(
        parallel.evaluate, exact=True, takes_gaps=True, refusal=parallel.REFUSAL
    ),
}


@dataclasses.dataclass(frozen=True)
class Method:
    """An algorithm with its static options.

    Attributes:
        name: A key of `ALGORITHMS`, or "auto".
        max_gaps: A bound on the number of missing inner cells, or None if unknown.
        presample: What "conditional" conditions on: "zero" or "observed".
    """

    name: str = "auto"
    max_gaps: int | None = None
    presample: str = "zero"

    def __post_init__(self) -> None:
        if self.name != "auto" and self.name not in ALGORITHMS:
            names = ", ".join(map(repr, ["auto", *ALGORITHMS]))
            raise ValueError(f"method must be one of {names}; got {self.name!r}.")
        bound = self.max_gaps
        if bound is not None and not (hasattr(bound, "__index__") and bound >= 0):
            raise ValueError(f"max_gaps must be a static integer ≥ 0; got {bound!r}.")
        if self.presample not in ("zero", "observed"):
            raise ValueError(
                f"presample must be 'zero' or 'observed'; got {self.presample!r}."
            )
        if self.presample != "zero" and "presample" not in self.algorithm.options:
            raise ValueError("presample applies only to method='conditional'.")

    @property
    def algorithm(self) -> Algorithm:
        return ALGORITHMS["kalman" if self.name == "auto" else self.name]

    @property
    def kernel(self) -> Kernel:
        options = {name: getattr(self, name) for name in self.algorithm.options}
        if options.get("max_gaps", 0) is None:
            raise ValueError(
                f"method={self.name!r} needs max_gaps= when the data are traced: a "
                "bound on the number of missing inner cells, 0 for complete data."
            )
        return functools.partial(self.algorithm.evaluate, **options)

    @property
    def gap_limit(self) -> int | None:
        """The most gaps that a series may have, or None for any number."""
        return self.max_gaps if self.algorithm.takes_gaps else 0

    def check_gaps(self, gaps: int) -> None:
        """Raise ValueError if a series with this many gaps cannot be taken."""
        if self.gap_limit is None or gaps <= self.gap_limit:
            return
        if self.algorithm.takes_gaps:
            raise ValueError(
                f"y has {gaps} missing inner values but max_gaps={self.max_gaps}; "
                "raise the bound."
            )
        able = ["auto", *(name for name, a in ALGORITHMS.items() if a.takes_gaps)]
        raise ValueError(
            f"method={self.name!r} cannot take gaps, and y has {gaps} missing inner "
            f"values. Use one of {', '.join(map(repr, able))}."
        )

    def narrowed(self, gaps: int) -> "Method":
        """This method for data known to have `gaps` gaps, with few distinct results."""
        if self.max_gaps is not None or not self.algorithm.takes_gaps:
            return self
        if "max_gaps" in self.algorithm.options:
            bound = gaps and max(8, 1 << (gaps - 1).bit_length())
            return dataclasses.replace(self, max_gaps=bound)
        return dataclasses.replace(self, max_gaps=gaps and 2**31 - 1)
