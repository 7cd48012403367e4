"""New coefficients for models that an earlier selection chose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.status import Status
from ..models.arma.family import ArmaModel
from ..models.layout import Layout
from .averaging import Choice
from .candidates import Fitter, Request, Subject
from .options import SelectionOptions
from .orders import Orders, supported


class Known(NamedTuple):
    """A member of an earlier selection."""

    layout: Layout
    coef: Float[np.ndarray, " h"]
    weight: float


def request_for(
    series: Subject, layout: Layout, start: np.ndarray | None, options: SelectionOptions
) -> Request:
    """That for the differences and orders of a layout."""
    model, orders = layout.model, Orders.of(layout)
    assert isinstance(model, ArmaModel)
    own = series.under(model.d, model.seasonal[1], options.mean, options.lenient)
    return Request(own, orders, start)


def refitted(
    block: Sequence[Subject], known: Sequence[Sequence[Known] | None], fitter: Fitter
) -> list[Choice | None]:
    """Each series' members that converge again, or None unless its winner does."""
    options, requests, members = fitter.options, [], []
    for series, own in zip(block, known, strict=True):
        limits = supported(options.largest, series.length, series.family)
        fit = all(np.all(np.less_equal(Orders.of(x.layout), limits)) for x in own or ())
        members.append(own if own and fit and series.is_sound else ())
        requests += [
            request_for(series, x.layout, x.coef, options) for x in members[-1]
        ]
    outcomes, choices = iter(fitter.fit(requests) if requests else ()), []
    for own in members:
        pairs = [(next(outcomes), x.weight) for x in own]
        if not pairs or pairs[0][0].status > Status.BOUNDARY:
            choices.append(None)
            continue
        pairs = [pair for pair in pairs if pair[0].status <= Status.BOUNDARY]
        weights = np.array([weight for _, weight in pairs])
        fits = tuple(outcome.solution() for outcome, _ in pairs)
        choices.append(Choice(fits, weights / weights.sum(), None))
    return choices
