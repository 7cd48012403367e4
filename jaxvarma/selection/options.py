"""The options of order selection, and their defaults."""

import dataclasses
from typing import Any, TypedDict, Unpack

from .._core.checks import check_count
from .._core.limits import Kind
from .._core.types import MethodName
from ..fitting.inputs import check_stderr
from ..fitting.optimizers import default_max_steps
from ..likelihood.registry import Method, method_names
from ..models.arma.model import ARIMA
from ..models.base import layout_of
from ..models.priors import PriorLike, as_prior
from .orders import Family, Orders
from .ranking import CRITERIA

# Beyond this period a second seasonal lag is not tried unless asked for: the cost of
# a likelihood grows with the cube of the longest lag.
_LONG_PERIOD = 24
# The limit that each option has, unless it is an order.
_KINDS: dict[str, Kind] = {"starts": "starts", "max_steps": "steps"}
_KINDS |= dict.fromkeys(("d", "D", "max_d", "max_D"), "differences")


class SearchOptions(TypedDict, total=False):
    """The keywords that shape a search; `jaxvarma.select` describes them."""

    d: int | None
    D: int | None
    max_d: int
    max_D: int
    max_p: int | None
    max_q: int | None
    max_P: int | None
    max_Q: int | None
    stepwise: bool
    starts: int | None
    method: MethodName
    max_steps: int | None


@dataclasses.dataclass(frozen=True)
class SelectionOptions:
    """The caller's choices, checked."""

    family: Family  # undifferenced
    largest: Orders
    differences: tuple[int | None, int | None]  # d and D, where given
    max_differences: tuple[int, int]
    criterion: str
    average: bool
    mean: bool | None
    stepwise: bool
    method: Method
    starts: int
    stderr: str | None
    max_steps: int
    lenient: bool = False  # whether to leave out a regressor, or else to fail


def check_options(
    row: tuple[int, ...],
    regressors: int,
    *,
    period: int = 1,
    criterion: str = "aicc",
    average: bool = False,
    mean: bool | None = None,
    prior: PriorLike | None = None,
    stderr: str | None = None,
    **search: Unpack[SearchOptions],
) -> SelectionOptions:
    """The options for data with rows of this shape; ValueError for a wrong value."""

    def count(name: str, default: int | None = None, least: int = 0) -> Any:
        value = search.get(name)
        kind = _KINDS.get(name, "lags")
        return default if value is None else check_count(value, name, least, kind)

    if unknown := search.keys() - SearchOptions.__annotations__.keys():
        raise TypeError(
            f"There is no option {min(unknown)!r}; a search takes "
            f"{', '.join(SearchOptions.__annotations__)}."
        )
    period = check_count(period, "period", 1, "period")
    if period == 1 and (D := count("D")):
        raise ValueError(f"D={D} needs a seasonal period, such as period=12.")
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {CRITERIA}; got {criterion!r}.")
    if average not in (True, False):
        raise ValueError(f"average must be True or False; got {average!r}.")
    # The smallest candidate checks the mean, and that the differences leave room.
    ARIMA(d=count("d", 0), seasonal=(0, count("D", 0), 0, period), mean=mean)
    method = Method(search.get("method", "auto"))
    if not method.algorithm.exact:
        exact = method_names(lambda row: row.exact)
        raise ValueError(
            f"Criteria compare exact likelihoods, so method must be one of {exact}; "
            f"got {method.name!r}."
        )
    if stderr == "johansen":
        raise ValueError("stderr='johansen' is for a VECM, which no selection tries.")
    seasons = 0 if row else 2 if period <= _LONG_PERIOD else 1
    P, Q = count("max_P", seasons), count("max_Q", seasons)
    P, Q = (P, Q) if period > 1 else (0, 0)
    p, q = (4, 2) if row else (5, 5)
    # A plain lag at the period would duplicate the first seasonal one.
    p = count("max_p", min(p, period - 1) if P else p)
    q = count("max_q", min(q, period - 1) if Q else q)
    family, largest = (
        Family(row, regressors, period, prior=as_prior(prior)),
        Orders(p, q, P, Q),
    )
    code = layout_of(family.model(largest), row, regressors, family.prior).code
    return SelectionOptions(
        family=family._replace(code=code),
        largest=largest,
        differences=(count("d"), count("D")),
        max_differences=(count("max_d", 2), count("max_D", 1)),
        criterion=criterion,
        average=bool(average),
        mean=None if mean is None else bool(mean),
        stepwise=bool(search.get("stepwise", True)),
        method=method,
        starts=count("starts", 1, least=1),
        stderr=check_stderr(stderr),
        max_steps=count("max_steps", default_max_steps("auto")),
    )
