"""Which kernels a fit runs. This is the only place where one is chosen.

A named method is its own kernel. Under "auto", a search takes the fastest exact one:

                              on a CPU               in an accelerator's lanes
    with gaps                 kalman                 kalman
    one variable              scalar_css             css
      many lags, or padded    chandrasekhar          css
    several, small state      kalman                 css
    several, large state      css                    css
      no MA part              autoregression         css
        with gaps             spliced                kalman
    a VAR with only a mean    cross_products         cross_products
    no lags                   conditional            conditional
    by autocovariances        moment_chandrasekhar   moment_reduction
      with gaps               moment_kalman          moment_kalman
    any other family          kalman                 kalman

Those lose digits near a unit root. A fit that ends there is made again with care, by
balanced_kalman, or for a `StateSpace` by square_root.
"""

from typing import NamedTuple

import numpy as np

from .._core.lanes import Hardware
from ..filters.arma import is_small
from ..process.params import dimension
from ..process.statespace import Process, StateSpace, sizes
from .registry import Method

# Beyond this many lags, the matrices of the sum of squares cost more than they save.
_SCALAR_LAGS = {"cpu": 6, "cpu lanes": 3}
# The set-up of a fit is slower in lanes. Up to so many of them, the short search of a
# model with up to so many lags does not make that up.
_FEW_LANES, _FEW_LAGS = 4, 2
# Up to this length, autocovariances keep a likelihood to 1e-5 at a double MA unit root.
MOMENT_ROWS = 512
# A filter over fewer cells times states² than this takes under a tenth of a second,
# which is less than a shortcut takes to compile.
_COSTLY = 1 << 26


class Structure(NamedTuple):
    """What the choice of a kernel, and its memory, depend on.

    Attributes:
        k: The number of variables.
        p, q, d: The longest AR, MA and differencing lags of an ARMA process.
        system: The states of a `StateSpace`, which has no lags.
        invertible: Whether the search keeps to invertible MA parts, as the sums of
            squares need.
        only_mean: Whether the regression is at most a constant mean.
        padded: Whether most lags and rows are padding, in a program that models share.
        rows: The length of the series, with its padding.
        moments: Whether a `StateSpace` family gives its autocovariances too.
    """

    k: int
    p: int = 0
    q: int = 0
    d: int = 0
    system: int = 0
    invertible: bool = False
    only_mean: bool = False
    padded: bool = False
    rows: int = 0
    moments: bool = False

    @classmethod
    def of(cls, process: Process) -> "Structure":
        if isinstance(process, StateSpace):
            size = sizes(process)
            return cls(size["k"], system=size["m"])
        lags = len(process.ar), len(process.ma), sum(process.differences)
        return cls(dimension(process), *lags)

    @property
    def may_need_care(self) -> bool:
        """Whether a start can cost digits. With one root its variance is a quotient."""
        return bool(self.system) or self.k * self.p > 1

    @property
    def states(self) -> int:
        """The size of the state of a filter on the levels."""
        return self.system or self.k * max(self.p + self.d, self.q + 1)


class Route(NamedTuple):
    """The kernels of a fit, by their names in the registry.

    Attributes:
        search: The one whose value and score the optimiser follows.
        hessian: The one whose score is differentiated for observed information.
        report: The one that gives `Fit.loglik` and the final state.
        gaps: Whether this is the route of series with gaps, or of complete ones.
        hardware: "cpu" for one series after another, or whose lanes they run in.
        padded: Whether the model was padded into a larger one, to share its program.
    """

    search: str
    hessian: str
    report: str
    gaps: bool
    hardware: Hardware
    padded: bool


# The route of a small job whose family works out its peak in NumPy.
CLOSED_FORM = Route("closed_form", "closed_form", "closed_form", False, "cpu", False)


def choose_route(
    structure: Structure, gaps: bool, hardware: Hardware, method: Method
) -> Route:
    """The kernels for a series with gaps, or for one without."""
    search = hessian = method.kernel_name
    if method.care == "always":
        report = "square_root" if structure.system else "balanced_kalman"
        search = report if structure.system else search
        return Route(search, search, report, gaps, hardware, structure.padded)
    if method.name == "auto" and method.through is None:
        search = _fastest(structure, gaps, hardware)
    if structure.padded and search == "chandrasekhar":
        hessian = search
    elif method.algorithm.exact and not (structure.system or structure.q):
        hessian = _autoregressive(structure, gaps, hardware, method) or hessian
    return Route(
        search, hessian, _reported(structure, gaps), gaps, hardware, structure.padded
    )


def routes_for(structure: Structure, hardware: Hardware, method: Method) -> list[Route]:
    """The route of each kind of series that the method may meet, complete first."""
    return [choose_route(structure, x, hardware, method) for x in method.gap_cases]


def suits_vector_lanes(structure: Structure, method: Method, width: int) -> bool:
    """Whether a CPU fits a large batch faster in so many lanes than in a loop."""
    plain = method.name == "auto" and method.care == "never" and not method.through
    arma = structure.invertible and not structure.system
    pays = width > _FEW_LANES or structure.p + structure.q > _FEW_LAGS
    return plain and structure.k == 1 and ((arma and pays) or structure.moments)


def with_enough_digits(
    method: Method, structure: Structure, rows: int, dtype: np.dtype
) -> Method:
    """The method, held to the filter where autocovariances would blur the peak."""
    blurred = structure.moments and (rows > MOMENT_ROWS or dtype != np.float64)
    return method.by("kalman") if blurred and method.name == "auto" else method


def _fastest(structure: Structure, gaps: bool, hardware: Hardware) -> str:
    k, p, q, d, system, invertible, only_mean, padded, _, moments = structure
    states = k * max(p, q)
    if moments:
        if gaps:
            return "moment_kalman"
        wide = hardware == "accelerator"
        return "moment_reduction" if wide else "moment_chandrasekhar"
    if system or (gaps and d):
        return "kalman"
    if not (gaps or states):
        return "conditional"
    if not invertible:
        return "kalman"
    if k > 1 and only_mean and not (q or gaps):
        return "cross_products"
    if hardware == "accelerator":
        return "kalman" if gaps else "css"
    if k == 1 and not gaps:
        return (
            "chandrasekhar"
            if padded or states > _SCALAR_LAGS[hardware]
            else "scalar_css"
        )
    if k == 1 or is_small(states, 1, k):
        return "kalman"
    if not q:
        splices = hardware == "cpu"
        return ("spliced" if splices else "kalman") if gaps else "autoregression"
    return "kalman" if gaps else "css"


def _reported(structure: Structure, gaps: bool) -> str:
    """The filter, which for a long autoregression need only visit the data's ends."""
    (k, p, q, d, *_), n = structure, structure.rows
    costly = p and n * k * ((p + d) * k) ** 2 > _COSTLY and n > 2 * (p + d)
    return "autoregression" if costly and not (gaps or q) else "kalman"


def _autoregressive(
    structure: Structure, gaps: bool, hardware: Hardware, method: Method
) -> str | None:
    """A kernel that spares each of many derivatives a filter over the whole series."""
    if not gaps:
        return "autoregression" if structure.p else "conditional"
    # Splicing has loops of unknown length. Those suit neither lanes nor the reverse
    # derivative that a caller may want, whose gaps are then unknown.
    known = method.gap_limit is not None and hardware == "cpu"
    return "spliced" if known and structure.p and not structure.d else None
