"""`Analysis`: the methods of a `Fit` that follow shocks and links between variables."""

from collections.abc import Hashable

import jax.numpy as jnp

from .._core.types import AnyArray, BatchData, Columns, Data, Regressors, namespace
from ..fitting.solution import Solution
from ..inference.granger import noncausality
from ..inference.hypotheses import ChiSquared
from ..process.responses import check_constant, has_own_shocks
from .history import History, decompose
from .inputs import modelled, read_data
from .mapping import map_fit
from .news import News, explain
from .responses import Responses, describe
from .restrictions import covariance
from .shocks import Impact, Question, identify, positions


class Analysis(Solution):
    """A part of `Fit`. Under a Box-Cox transformation, it describes the transform."""

    def matrices(self) -> dict[str, AnyArray]:
        """The coefficients as named arrays, such as the alpha and beta of a `VECM`.

        Any regressors have "exog", with a row for each and a column for each variable.
        """
        return map_fit(_matrices, self)

    def impulse_response(
        self,
        steps: int,
        orthogonal: bool = True,
        *,
        impact: Impact | None = None,
        order: Columns | None = None,
        cumulative: bool = False,
        levels: bool = True,
        bootstrap: Solution | None = None,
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
        impact: Impact | None = None,
        order: Columns | None = None,
        levels: bool = True,
        bootstrap: Solution | None = None,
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
        self,
        y: BatchData,
        exog: Regressors | None = None,
        *,
        impact: Impact | None = None,
        order: Columns | None = None,
    ) -> History:
        """The data as a baseline, plus what each orthogonal shock has added so far.

        Args:
            y: The data.
            exog: Their regressors.
            impact, order: As in `impulse_response`; a matrix must be invertible.
        """
        process, data = self._outline, read_data(self, y, exog)
        names = self.labels and self.labels.variables
        shocks, given = identify(process, True, impact, order, names)
        given = namespace(given).broadcast_to(given, self._batch + given.shape)
        arrays = modelled(self, data.y), data.exog, given
        parts = map_fit(decompose, self, *arrays, shocks=shocks)
        vector, own = bool(self.layout.row), has_own_shocks(process)
        return History(*parts, vector=vector, own_shocks=own, labels=data.labels)

    def news(
        self,
        old: Data,
        new: Data,
        variable: str | int,
        time: Hashable,
        exog: Regressors | None = None,
    ) -> News:
        """Split the change in one estimate among the releases and revisions behind it.

        The coefficients are the fit's for both vintages.

        Args:
            old: The earlier vintage of the data.
            new: The later one. Tables are lined up by time, and arrays by their first
                row.
            variable: The name or position of the variable that is estimated.
            time: Its time, which may lie after the data; for arrays, its row.
            exog: An array of any regressors, from the first row to the last of the
                data or to `time`, whichever is later.
        """
        return explain(self, old, new, variable, time, exog)

    def granger_test(self, cause: Columns, effect: Columns | None = None) -> ChiSquared:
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
        k, names = self.layout.k, self.labels and self.labels.variables
        if k < 2:
            raise ValueError(
                f"Granger causality needs several variables; {self.model} has 1."
            )
        covariance(self)  # Raises if there is none.
        check_constant(self._outline)
        if not has_own_shocks(self._outline):
            raise ValueError(
                "The test needs a shock for each variable and no other noise. "
                f"{self.model} links its variables through unobserved states; fit a "
                "VARMA instead."
            )
        cause = positions(cause, names, k, "cause")
        others = tuple(i for i in range(k) if i not in cause)
        effect = others if effect is None else positions(effect, names, k, "effect")
        if not effect or set(cause) & set(effect):
            raise ValueError("cause and effect must be different variables.")
        return map_fit(_noncausality, self, cause=cause, effect=effect)


def _matrices(fit: Solution) -> dict[str, AnyArray]:
    layout, coef = fit.layout, jnp.asarray(fit.coef)
    named: dict[str, AnyArray] = dict(layout.matrices(coef))
    effects = coef[layout.parts["exog"]].reshape(-1, *layout.row)
    return named | {"exog": effects} if layout.regressors else named


def _noncausality(fit: Solution, cause: tuple, effect: tuple) -> ChiSquared:
    coef, cov = jnp.asarray(fit.coef), jnp.asarray(fit.coef_cov)
    return noncausality(fit.layout, coef, cov, cause, effect)
