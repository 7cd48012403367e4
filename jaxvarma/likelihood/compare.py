"""One process and one series through every likelihood, with both kinds of score."""

import dataclasses
import html
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._core.precision import precision
from .._core.text import Table, to_html, to_text
from .._core.types import AnyArray, Data, MethodName, Presample
from ..filters.calls import read_series
from ..process.params import Params
from ..process.statespace import AnyProcess, Process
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
        float32_loglik_error: How far float32 moves the default's value, or inf if it
            gives none.
        float32_score_error: The same for its score, measured as `disagreement` is.
    """

    paths: dict[str, Evaluation]
    refused: dict[str, str]
    disagreement: float
    exact_score_disagreement: float
    exact_loglik_disagreement: float
    float32_loglik_error: float = 0.0
    float32_score_error: float = 0.0

    @property
    def float32_suffices(self) -> bool:
        """Whether float32 keeps the value to within 0.05, and the score to 1%."""
        return self.float32_loglik_error <= 0.05 and self.float32_score_error <= 0.01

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
        warning = (
            "float32 is not enough here: it moves the value by "
            f"{self.float32_loglik_error:.1e} and the score by "
            f"{self.float32_score_error:.1e}."
        )
        return [
            *(f"{name} refused: {why}" for name, why in self.refused.items()),
            *([] if self.float32_suffices else [warning]),
            f"Largest disagreement: analytic and autodiff {self.disagreement:.1e}"
            f", exact scores {self.exact_score_disagreement:.1e}, exact values "
            f"{self.exact_loglik_disagreement:.1e}",
        ]


def compare(
    params: AnyProcess,
    y: Data,
    methods: MethodName | Iterable[MethodName] | None = None,
    *,
    presample: Presample = "zero",
) -> Comparison:
    """Evaluate every likelihood and its two scores, and measure how far they differ.

    It also says whether float32 is enough for this process and series.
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
    given = [methods] if isinstance(methods, str) else list(methods or ())
    names = cast(list[MethodName], given or method_names()[1:])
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
        name, past = method.name, method.presample
        try:
            value = float(loglik(params, y, name, presample=past))
        except ValueError as error:
            refused[name] = str(error)
            continue
        analytic = score(params, y, name, presample=past)
        autodiff = score(params, y, name, presample=past, derivative="autodiff")
        gap, exact = distance(analytic, autodiff), method.algorithm.exact
        paths[name] = Evaluation(exact, value, analytic, autodiff, gap)
    if not paths:
        raise ValueError(next(iter(refused.values())))

    pairs = list(itertools.combinations((p for p in paths.values() if p.exact), 2))
    return Comparison(
        paths,
        refused,
        _largest(path.disagreement for path in paths.values()),
        _largest(distance(a.analytic, b.analytic) for a, b in pairs),
        _largest(abs(a.loglik - b.loglik) for a, b in pairs),
        *_float32_errors(params, y, distance),
    )


def _float32_errors(
    process: Process, y: AnyArray, distance: Callable[[Process, Process], float]
) -> tuple[float, float]:
    """How far the default's value and score move from float64 to float32."""
    double = jax.tree.map(lambda x: np.asarray(x, np.float64), (process, y))
    with np.errstate(over="ignore"):
        single = jax.tree.map(lambda x: jnp.asarray(x.astype(np.float32)), double)
    try:
        values = [loglik(p, x, "kalman") for p, x in (double, single)]
        scores = [score(p, x, "kalman") for p, x in (double, single)]
    except ValueError:
        return np.inf, np.inf
    return abs(float(values[0]) - float(values[1])), distance(*scores)


def _flat(tree: Process) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _largest(values: Iterable[float]) -> float:
    """The maximum, which a NaN does not slip past."""
    return float(np.max(list(values), initial=0))
