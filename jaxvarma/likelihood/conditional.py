"""The conditional likelihood: the plain sum of squared residuals.

With presample="zero", earlier values equal their mean and earlier shocks are zero.
With "observed", the likelihood is that of the rows after the first p, given those
and zero shocks, which for a pure AR is the least-squares criterion (Zivot,
"Estimation of ARMA models"). Costs O(n (p + q) k²).
"""

from ..filters.series import Series
from ..filters.terms import Terms
from ..process.params import Arma
from .kernel import Backward
from .residuals import pull_back, residuals, terms


def evaluate(
    arma: Arma, series: Series, presample: str = "zero"
) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep."""
    skip = len(arma.ar) if presample == "observed" else 0
    fit = residuals(arma, series, presample=False, skip=skip)
    return terms(fit), lambda weight: pull_back(fit, weight)[:2]
