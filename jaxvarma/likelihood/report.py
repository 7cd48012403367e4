"""The exact likelihood that is reported, with the state that forecasts start from."""

from jaxtyping import Array, Float

from ..filters import arma, autoregression
from ..filters.forecast import advance_filter
from ..process.params import FilterState, dimension, mean_varies
from ..process.statespace import Process, StateSpace
from ..process.system import initial_state
from ..process.timing import time_window
from .registry import Method
from .routes import Structure, choose_route


def run_filter(
    process: Process, y: Array, rows: Array, gaps: bool
) -> tuple[Float[Array, ""], Float[Array, ""], FilterState]:
    """The exact log-likelihood, its count of values, and the state after `rows`."""
    process = time_window(process, 0, len(y))
    if isinstance(process, StateSpace):
        return advance_filter(process, y, initial_state(process), rows)
    y = y.reshape(len(y), dimension(process))
    structure = Structure.of(process)._replace(rows=len(y))
    kernel = choose_route(structure, gaps, "cpu", Method()).report
    if kernel == "autoregression" and not mean_varies(process):
        terms, state = autoregression.final_state(process, y, rows)
    else:
        terms, state = arma.final_state(process, y, rows, gaps)
    return terms.loglik, terms.count, state
