"""One process and one series through every likelihood, with both kinds of score."""

import dataclasses
import html
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from .._core.precision import precision
from .._core.text import Table, to_html, to_text
from .._core.types import Data, MethodName, Presample
from ..filters.calls import read_series
from ..process.params import Params
from ..process.statespace import Process
from ..process.validation import check_valid
from .api import loglik, score
from .information.matrices import natural_units
from .registry import Method, method_names


class Evaluation(NamedTuple):
    """What one method gave.

    Attributes:
        exact: Whether the method is the exact likelihood.
        loglik: Its value.
        analytic: Its handwritten score, shaped like the process.
        autodiff: The score by JAX alone.
        disagreement: The largest difference between the two, as a share of the
            largest entry, or of 1 if that is less, as it is near a maximum. The
            scores of a `Params` are first freed of the data's units.
    """

    exact: bool
    loglik: float
    analytic: Process
    autodiff: Process
    disagreement: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes:
        paths: An `Evaluation` for each method that took the data.
        refused: The reason, for each that did not.
        disagreement: The largest between a method's analytic and autodiff scores.
        exact_score_disagreement: The same measure between the exact methods' scores.
        exact_loglik_disagreement: The range of the exact methods' values.
    """

    paths: dict[str, Evaluation]
    refused: dict[str, str]
    disagreement: float
    exact_score_disagreement: float
    exact_loglik_disagreement: float

    def __repr__(self) -> str:
        return "\n".join([to_text(self._table()), *self._notes()])

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes())
        return "\n".join([to_html(self._table()), *notes])

    def _table(self) -> Table:
        rows = [["method", "exact", "loglik", "analytic - autodiff score"]]
        for name, path in self.paths.items():
            exact = "yes" if path.exact else "no"
            rows += [[name, exact, f"{path.loglik:.13g}", f"{path.disagreement:.1e}"]]
        return rows

    def _notes(self) -> list[str]:
        return [
            *(f"{name} refused: {why}" for name, why in self.refused.items()),
            f"Largest disagreement: analytic and autodiff {self.disagreement:.1e}"
            f", exact scores {self.exact_score_disagreement:.1e}, exact values "
            f"{self.exact_loglik_disagreement:.1e}",
        ]


def compare(
    params: Process,
    y: Data,
    methods: MethodName | Iterable[MethodName] | None = None,
    *,
    presample: Presample = "zero",
) -> Comparison:
    """Evaluate every likelihood and its two scores, and measure how far they differ.

    Each method compiles three programs, so the first call for a shape is slow.

    Args:
        params: A `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k), with NaN for missing values.
        methods: The methods to run; by default all of them.
        presample: What "conditional" conditions on, as for `loglik`.

    Raises:
        ValueError: For wrong shapes or options, an invalid process, traced inputs, or
            if no method takes the data.
    """
    y = read_series(params, y)
    names = [methods] if isinstance(methods, str) else list(methods or ())
    names = names or method_names()[1:]
    chosen = [
        Method(name, presample=presample)
        if "presample" in Method(name).options
        else Method(name)
        for name in names
    ]
    with precision(y, params) as call:
        if not call.concrete:
            raise ValueError("compare takes concrete values; call it outside jit.")
        process = call.cast(params)
        check_valid(process)
        units = _flat(natural_units(process)) if isinstance(process, Params) else 1.0

    def distance(first: Process, second: Process) -> float:
        scores = units * np.stack([_flat(first), _flat(second)])
        return float(np.ptp(scores, axis=0).max() / np.abs(scores).max(initial=1))

    paths, refused = {}, {}
    for method in chosen:
        inputs, option = (params, y, method.name), method.presample
        try:
            value = float(loglik(*inputs, presample=option))
        except ValueError as error:
            refused[method.name] = str(error)
            continue
        analytic = score(*inputs, presample=option)
        autodiff = score(*inputs, presample=option, derivative="autodiff")
        gap, exact = distance(analytic, autodiff), method.algorithm.exact
        paths[method.name] = Evaluation(exact, value, analytic, autodiff, gap)
    if not paths:
        raise ValueError(next(iter(refused.values())))

    pairs = list(itertools.combinations((p for p in paths.values() if p.exact), 2))
    return Comparison(
        paths,
        refused,
        _largest(path.disagreement for path in paths.values()),
        _largest(distance(a.analytic, b.analytic) for a, b in pairs),
        _largest(abs(a.loglik - b.loglik) for a, b in pairs),
    )


def _flat(tree: Process) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _largest(values: Iterable[float]) -> float:
    """The maximum, which a NaN does not slip past."""
    return float(np.max(list(values), initial=0))
