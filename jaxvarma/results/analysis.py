"""`Analysis`: the methods of a `Fit` that follow shocks and links between variables."""

from typing import Any

from ..fitting.solution import Solution
from ..inference.hypotheses import ChiSquared
from .causality import granger_test
from .history import History, decompose
from .mapping import map_fit
from .responses import Responses, describe
from .shocks import Question


class Analysis(Solution):
    """A part of `Fit`. Under a Box-Cox transformation, it describes the transform."""

    def matrices(self) -> dict[str, Any]:
        """The coefficients as named arrays, such as the alpha and beta of a `VECM`.

        Any regressors have "exog", with a row for each and a column for each variable.
        """
        return map_fit(_matrices, self)

    def impulse_response(
        self,
        steps: int,
        orthogonal: bool = True,
        *,
        impact: Any = None,
        order: Any = None,
        cumulative: bool = False,
        levels: bool = True,
        bootstrap: Any = None,
    ) -> Responses:
        """How each variable moves after each shock, at steps 0 to `steps`, with bands.

        Entry [j, a, b] is the response of variable a, j steps after shock b. Standard
        errors come from `coef_cov` by the delta method, unless a bootstrap is given.

        Args:
            steps: The last step.
            orthogonal: Whether shocks are uncorrelated and of one standard deviation.
                False gives a unit change in each of the model's own shocks.
            impact: How they are identified. With "cholesky", the default, a shock has
                no instant effect on earlier variables, and with "long-run" no lasting
                one. A matrix, with a column for each shock, gives its instant effect
                on each of the model's own shocks, and is taken as known.
            order: The names or positions of all variables, if their order for
                `impact` is not that of the data. The result keeps the data's order.
            cumulative: Whether to sum the responses up to each step.
            levels: For a differenced model, whether the data or their differences
                respond.
            bootstrap: The result of `bootstrap`, whose percentiles are then the bands.

        Raises:
            ValueError: For a process whose dynamics vary in time.

        Examples:
            >>> import jaxvarma as jv
            >>> fit = jv.fit(jv.VARX(2), jv.datasets.macro()[["infl", "unemp"]])
            >>> responses = fit.impulse_response(8)
            >>> responses.mean.shape, responses.interval(0.9)[0].shape
            ((9, 2, 2), (9, 2, 2))
        """
        question = Question.responses(steps, cumulative, levels)
        return describe(self, question, orthogonal, impact, order, bootstrap)

    def variance_decomposition(
        self,
        steps: int,
        *,
        impact: Any = None,
        order: Any = None,
        levels: bool = True,
        bootstrap: Any = None,
    ) -> Responses:
        """Each orthogonal shock's share in the variance of forecast errors, with bands.

        Entry [h - 1, a, b] is the share of shock b in variable a at horizon h. The
        observation noise of a `StateSpace` has whatever share is left.

        Args:
            steps: The last horizon.
            impact, order, levels, bootstrap: As in `impulse_response`.
        """
        question = Question.shares(steps, levels)
        return describe(self, question, True, impact, order, bootstrap)

    def historical_decomposition(
        self, y: Any, exog: Any = None, *, impact: Any = None, order: Any = None
    ) -> History:
        """The data as a baseline, plus what each orthogonal shock has added so far.

        Args:
            y: The data.
            exog: Their regressors.
            impact, order: As in `impulse_response`; a matrix must be invertible.
        """
        return decompose(self, y, exog, impact, order)

    def granger_test(self, cause: Any, effect: Any = None) -> ChiSquared:
        """The Wald test that the past of `cause` does not help to predict `effect`.

        The past of all other variables is taken as given. With an MA part the
        hypothesis is that of the equivalent infinite autoregression.

        Args:
            cause: A variable's name or position, or a list of them.
            effect: The same; by default every other variable.

        Raises:
            ValueError: Without standard errors, or if the variables are linked through
                unobserved states, as in a `DynamicFactor`.

        Examples:
            >>> import jaxvarma as jv
            >>> fit = jv.fit(jv.VARX(2), jv.datasets.macro()[["infl", "unemp"]])
            >>> print(fit.granger_test("infl", "unemp").df)
            2
        """
        return granger_test(self, cause, effect)


def _matrices(fit: Solution) -> dict[str, Any]:
    layout, named = fit.layout, fit.layout.matrices(fit.coef)
    effects = fit.coef[layout.parts["exog"]].reshape(-1, *layout.row)
    return named | {"exog": effects} if layout.regressors else named
