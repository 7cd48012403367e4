"""The table of kernels, which is all that other code knows about them.

To add one, write a module with a kernel (see `kernel`) and give it a row. If `method=`
accepts it, it can then be evaluated, differentiated, compared, stepped and fitted.
Otherwise `routes` says where a fit takes it.

A row names its functions as "module:attribute" within this package. They are imported
on first use, so that the command can list the methods without loading JAX.
"""

import dataclasses
import functools
import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from .._core.care import Care
    from .._core.types import MethodName, Presample

# A search can do with half the digits: the reported likelihood is the filter's.
_SEARCH_DIGITS = 1 / 2
_ROUNDING = "rounding overwhelmed it; rescale the data or use float64"


class Algorithm(NamedTuple):
    """One row of the table.

    Attributes:
        evaluate: The kernel for an ARMA process.
        exact: Whether it is the exact likelihood.
        public: Whether `method=` accepts it.
        takes_gaps: Whether inner values may be missing.
        system: The kernel for a `StateSpace`, if it has one.
        options: The fields of `Method` that `evaluate` and `information` take as
            keywords.
        shortcuts: The keywords by which a search may spare it work: "rows", after
            which there is only padding, and "digits", the share that it must keep.
        tests_roots: Whether it is NaN for several variables that are not stationary.
        information: The curvature that scoring uses, from a kernel's arguments and
            their `Tangents`. None stands for the exact likelihood's Fisher information.
        footprint: The memory that it needs, as a `Footprint` of a `Workload`.
        suits_lanes: Whether even a CPU is faster on many series at once than in turn.
        refusal: Why the kernel may return NaN for valid input, and the remedy.
        careful: The row that takes over near a unit root, where this one loses digits.
    """

    evaluate: str
    exact: bool
    public: bool = True
    takes_gaps: bool = False
    system: str | None = None
    options: tuple[str, ...] = ()
    shortcuts: tuple[str, ...] = ()
    tests_roots: bool = False
    information: str | None = None
    footprint: str = "footprints:of_filter"
    suits_lanes: bool = False
    refusal: str | None = None
    careful: str | None = None


KERNELS = {
    "kalman": Algorithm(
        "kalman:evaluate",
        exact=True,
        takes_gaps=True,
        system="statespace:evaluate",
        shortcuts=("rows",),
        tests_roots=True,
        careful="balanced_kalman",
    ),
    "cholesky": Algorithm(
        "cholesky:evaluate",
        exact=True,
        takes_gaps=True,
        options=("max_gaps",),
        footprint="cholesky:footprint",
        suits_lanes=True,
        careful="balanced_kalman",
    ),
    "css": Algorithm(
        "css:evaluate",
        exact=True,
        shortcuts=("digits",),
        information="gauss_newton:corrected",
        footprint="footprints:of_presample",
        refusal="css:REFUSAL",
        careful="balanced_css",
    ),
    "profile": Algorithm(
        "profile:evaluate",
        exact=False,
        information="gauss_newton:profiled",
        footprint="footprints:of_presample",
        refusal="css:REFUSAL",
    ),
    "conditional": Algorithm(
        "conditional:evaluate",
        exact=False,
        options=("presample",),
        information="gauss_newton:conditional",
        footprint="footprints:of_residuals",
        refusal="css:REFUSAL",
    ),
    "whittle": Algorithm(
        "whittle:evaluate",
        exact=False,
        information="whittle:spectral_information",
        footprint="whittle:footprint",
        refusal="whittle:REFUSAL",
    ),
    "parallel": Algorithm(
        "parallel:evaluate",
        exact=True,
        takes_gaps=True,
        system="parallel:evaluate_system",
        footprint="parallel:footprint",
        refusal="parallel:REFUSAL",
        careful="balanced_kalman",
    ),
    "balanced_kalman": Algorithm(
        "kalman:balanced",
        exact=True,
        public=False,
        takes_gaps=True,
        system="statespace:evaluate",
        tests_roots=True,
        footprint="footprints:of_balanced",
    ),
    "balanced_css": Algorithm(
        "css:balanced",
        exact=True,
        public=False,
        tests_roots=True,
        information="gauss_newton:corrected",
        footprint="footprints:of_presample",
        refusal="css:REFUSAL",
    ),
    "square_root": Algorithm(
        "square_root:evaluate",
        exact=True,
        public=False,
        takes_gaps=True,
        system="statespace:evaluate",
        footprint="footprints:of_square_root",
    ),
    "scalar_css": Algorithm(
        "scalar_css:evaluate", exact=True, public=False, shortcuts=("rows", "digits")
    ),
    "chandrasekhar": Algorithm(
        "chandrasekhar:evaluate", exact=True, public=False, shortcuts=("rows",)
    ),
    "moment_chandrasekhar": Algorithm(
        "moments:complete", exact=True, public=False, shortcuts=("rows",)
    ),
    "moment_reduction": Algorithm("reduction:evaluate", exact=True, public=False),
    "moment_kalman": Algorithm(
        "moments:with_gaps",
        exact=True,
        public=False,
        takes_gaps=True,
        shortcuts=("rows",),
    ),
    "cross_products": Algorithm("cross_products:evaluate", exact=True, public=False),
    "autoregression": Algorithm("autoregression:complete", exact=True, public=False),
    "spliced": Algorithm(
        "autoregression:spliced", exact=True, public=False, takes_gaps=True
    ),
    "ahrabi_time": Algorithm(
        "ahrabi.time_domain:evaluate_arma",
        exact=False,
        public=False,
        footprint="footprints:of_residuals",
    ),
}
# "auto" is the filter, which a search may leave for a faster route: see `routes`.
_AUTO = KERNELS["kalman"]._replace(footprint="footprints:of_fastest")
# Any positive bound serves a kernel whose shapes do not depend on it.
_ANY_GAPS = 2**31 - 1
# Other bounds are rounded up to a power of two from here, to share programs.
_FEWEST_GAPS = 8


def method_names(able: Callable[[Algorithm], object] = lambda _: True) -> list[str]:
    """The values of `method=`, or those whose row passes a test."""
    rows = {"auto": _AUTO} | KERNELS
    return [name for name, row in rows.items() if row.public and able(row)]


def listed(able: Callable[[Algorithm], object] = lambda _: True) -> str:
    """`method_names`, quoted for a message."""
    return ", ".join(map(repr, method_names(able)))


@dataclasses.dataclass(frozen=True)
class Method:
    """An algorithm with its static options.

    Attributes:
        name: A value of `method=`.
        max_gaps: A bound on the number of missing inner cells, or None if unknown.
        presample: What "conditional" conditions on: "zero" or "observed".
        through: The kernel that computes it, if that is not its own.
        care: Whether the kernel gives way to a careful one: see `_core.care`.
    """

    name: "MethodName" = "auto"
    max_gaps: int | None = None
    presample: "Presample" = "zero"
    through: str | None = None
    care: "Care" = "never"

    def __post_init__(self) -> None:
        if self.name not in method_names():
            raise ValueError(f"method must be one of {listed()}; got {self.name!r}.")
        bound = self.max_gaps
        if bound is not None and not (hasattr(bound, "__index__") and bound >= 0):
            raise ValueError(f"max_gaps must be a static integer ≥ 0; got {bound!r}.")
        if self.presample not in ("zero", "observed"):
            raise ValueError(
                f"presample must be 'zero' or 'observed'; got {self.presample!r}."
            )
        if self.presample != "zero" and "presample" not in self.algorithm.options:
            takers = listed(lambda row: "presample" in row.options)
            raise ValueError(f"presample applies only to method={takers}.")

    @property
    def algorithm(self) -> Algorithm:
        free = (self.through or self.name) == "auto" and self.care != "always"
        return _AUTO if free else KERNELS[self.kernel_name]

    @property
    def kernel_name(self) -> str:
        name = self.through or ("kalman" if self.name == "auto" else self.name)
        return (self.care == "always" and KERNELS[name].careful) or name

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of the algorithm's functions."""
        return {name: getattr(self, name) for name in self.algorithm.options}

    @property
    def kernel(self) -> Callable[..., Any]:
        """The kernel for an ARMA process."""
        if self.options.get("max_gaps", 0) is None:
            raise ValueError(
                f"method={self.name!r} needs max_gaps= when the data are traced: a "
                "bound on the number of missing inner cells, 0 for complete data."
            )
        return functools.partial(_load(self.algorithm.evaluate), **self.options)

    @property
    def system_kernel(self) -> Callable[..., Any]:
        """The kernel for a `StateSpace`; ValueError if there is none."""
        if self.algorithm.system is None:
            raise ValueError(
                f"method={self.name!r} is for Params; a StateSpace takes "
                f"{listed(lambda row: row.system)}."
            )
        return _load(self.algorithm.system)

    @property
    def information(self) -> Callable[..., Any] | None:
        """The algorithm's own information, or None for Fisher's."""
        name = self.algorithm.information
        return functools.partial(_load(name), **self.options) if name else None

    @property
    def footprint(self) -> Callable[..., Any]:
        return _load(self.algorithm.footprint)

    @property
    def refusal(self) -> str:
        return _load(self.algorithm.refusal) if self.algorithm.refusal else _ROUNDING

    @property
    def gap_limit(self) -> int | None:
        """The most gaps that a series may have, or None for any number."""
        return self.max_gaps if self.algorithm.takes_gaps else 0

    @property
    def gap_cases(self) -> tuple[bool, ...]:
        """Whether a series has gaps: one answer if that is known, or else both."""
        return (False, True) if self.gap_limit is None else (self.gap_limit > 0,)

    def by(self, kernel: str) -> "Method":
        """The same likelihood, computed by this kernel of a route."""
        return dataclasses.replace(self, through=kernel)

    def with_care(self, care: "Care") -> "Method":
        """The same likelihood, with another answer to a loss of digits."""
        return dataclasses.replace(self, care=care)

    def check_gaps(self, gaps: int) -> None:
        """Raise ValueError if a series with this many gaps cannot be taken."""
        if self.gap_limit is None or gaps <= self.gap_limit:
            return
        if self.algorithm.takes_gaps:
            raise ValueError(
                f"y has {gaps} missing inner values but max_gaps={self.max_gaps}; "
                "raise the bound."
            )
        raise ValueError(
            f"method={self.name!r} cannot take gaps, and y has {gaps} missing inner "
            f"values. Use one of {listed(lambda row: row.takes_gaps)}."
        )

    def narrowed(self, gaps: int) -> "Method":
        """This method for data known to have `gaps` gaps, with few distinct results."""
        if self.max_gaps is not None or not self.algorithm.takes_gaps:
            return self
        if "max_gaps" in self.algorithm.options:
            bound = gaps and max(_FEWEST_GAPS, 1 << (gaps - 1).bit_length())
            return dataclasses.replace(self, max_gaps=bound)
        return dataclasses.replace(self, max_gaps=gaps and _ANY_GAPS)


def search_kernel(method: Method, name: str, rows: object) -> Callable[..., Any]:
    """A kernel of a route, with every shortcut that it offers a search."""
    known = {"rows": rows, "digits": _SEARCH_DIGITS}
    if name == method.name:
        del known["digits"]  # One that was asked for refuses as it does elsewhere.
    shortcuts = {x: known[x] for x in KERNELS[name].shortcuts if x in known}
    return functools.partial(method.by(name).kernel, **shortcuts)


def _load(name: str) -> Any:
    return pkgutil.resolve_name(f"{__package__}.{name}")
