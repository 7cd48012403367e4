"""The vector error-correction model, and Johansen's reduced-rank regression."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import check_choice, check_count
from .._core.linalg import from_triangle, matmul, outer, to_triangle
from .._core.types import AnyArray, namespace
from ..process.blocks import place
from .base import Names
from .closed_form import Equations
from .effects import lagged
from .layout import Blocks
from .names import cell_names, count_variables, cov_names, lag_names
from .recursion import Recursion


class Deterministic(NamedTuple):
    """The terms of one of Johansen's cases, of "const" and "trend".

    Attributes:
        inside: Those in the cointegrating relations.
        outside: Those in each equation.
    """

    inside: tuple[str, ...]
    outside: tuple[str, ...]


CASES = {
    "none": Deterministic((), ()),
    "restricted constant": Deterministic(("const",), ()),
    "constant": Deterministic((), ("const",)),
    "restricted trend": Deterministic(("trend",), ("const",)),
    "trend": Deterministic((), ("const", "trend")),
}


@dataclasses.dataclass(frozen=True)
class VECM(Recursion):
    """An error-correction model of k variables that share k - rank stochastic trends.

        Δy[t] = α β' y[t-1] + Σ gamma[i] Δy[t-i] + const + B x[t] + e[t]

    The first `rank` rows of β are the identity, so list first variables that take part
    in the relations. The likelihood conditions on the first lags + 1 complete rows and
    takes gaps after them; without gaps its maximum is that of Johansen,
    "Likelihood-based inference in cointegrated vector autoregressive models". The
    coefficients are named alpha[i,j], beta[i,j], gamma1[i,j], cov[i,j], const[i],
    trend[i] and x1[i], and beta.const[j] or beta.trend[j] inside relation j.

    Args:
        lags: The number of lagged differences.
        rank: The number of cointegrating relations, from 0 to k.
        deterministic: "none"; "restricted constant", in the relations alone, for data
            that do not drift; "constant"; "restricted trend", a constant and a trend
            in the relations; or "trend", with both in each equation. Time is 1 in the
            first row, and a trend in the relations is lagged like y.
        span: A matrix H, for the restriction β = H φ on every relation. It has a row
            for each variable, and a last one for any constant or trend in the
            relations. The rows of β at H's first `rank` independent ones are then the
            identity, and those at its other independent rows are the coefficients.
        fixed: Values, by name, of coefficients that are not to be estimated.

    Examples:
        >>> import numpy as np, jaxvarma as jv
        >>> y = np.log(jv.datasets.macro()[["realcons", "realgdp"]])
        >>> jv.fit(jv.VECM(1, 1), y).matrices()["beta"].shape
        (2, 1)
    """

    lags: int = 1
    rank: int = 1
    deterministic: str = "constant"
    span: Sequence[float] | Sequence[Sequence[float]] | AnyArray | None = (
        dataclasses.field(default=None, kw_only=True, repr=False)
    )
    _later_options = ("span",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("deterministic", self.deterministic, CASES)
        vars(self).update(
            lags=check_count(self.lags, "lags", 0, "lags"),
            rank=check_count(self.rank, "rank", 0, "variables"),
        )
        if self.span is not None:
            H = np.asarray(self.span, float)
            H = H[:, None] if H.ndim == 1 else H
            sound = H.ndim == 2 and np.isfinite(H).all()
            if not sound or not 0 < self.rank <= np.linalg.matrix_rank(H) == H.shape[1]:
                raise ValueError(
                    "span must be a finite matrix with independent columns, at least "
                    f"as many as a positive rank; got shape {H.shape} for {self.rank}."
                )
            vars(self)["span"] = tuple(map(tuple, H.tolist()))

    @property
    def format_version(self) -> int:
        return 2 if self.span is None else 3

    @property
    def presample(self) -> int:
        return self.lags + 1

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        k, r, case = count_variables(self, row), self.rank, CASES[self.deterministic]
        if r > k:
            raise ValueError(f"rank must be at most the {k} variables; got {r}.")
        _, pivots = self._basis(k)
        inside = [x for x in case.inside if k in pivots[r:]]
        blocks = {
            "alpha": cell_names("alpha", range(k), range(r)),
            "beta": cell_names("beta", [i for i in pivots[r:] if i < k], range(r)),
            **{f"beta.{x}": [f"beta.{x}[{j}]" for j in range(r)] for x in inside},
            "gamma": lag_names("gamma", self.lags, k),
            "cov": cov_names(k),
        }
        for term in reversed(case.outside):
            # As "mean", the constant is checked against the regressors.
            block = "mean" if term == "const" else term
            blocks[block] = [f"{term}[{i}]" for i in range(k)]
        return blocks

    def matrices(self, coef: Blocks) -> Blocks:
        (k, r), inside = coef["alpha"].shape, CASES[self.deterministic].inside
        named = {"const" if name == "mean" else name: x for name, x in coef.items()}
        free = [coef[f"beta.{x}"][None] for x in inside if f"beta.{x}" in coef]
        xp = namespace(*coef.values())
        beta = xp.concatenate([xp.eye(r, dtype=coef["cov"].dtype), coef["beta"], *free])
        if self.span is not None:
            beta = matmul(xp.asarray(self._basis(k)[0], beta.dtype), beta)
        named |= {f"beta.{x}": beta[k] for x in inside}
        return named | {"beta": beta[:k], "cov": from_triangle(coef["cov"])}

    def equation(self, coef: Blocks) -> tuple[Array, Array, Array | None]:
        named = self.matrices(coef)
        alpha, gamma = named["alpha"], place(named["gamma"], self.lags + 1)
        xp = namespace(alpha)
        first = xp.eye(len(alpha), dtype=alpha.dtype) + matmul(alpha, named["beta"].T)
        ar = gamma + xp.concatenate([first[None], -gamma[:-1]])
        terms = {
            term: xp.sum(alpha * named[f"beta.{term}"][None], axis=1)
            for term in CASES[self.deterministic].inside
        } | named
        constant = terms.get("const", xp.zeros(len(alpha), alpha.dtype))
        return ar, constant + named.get("trend", 0), terms.get("trend")

    def regression(self, places: Blocks, y: np.ndarray) -> Equations:
        (n, k), case = y.shape, CASES[self.deterministic]
        levels, time = lagged(y, range(1, 2)), np.arange(n, dtype=y.dtype)
        changes, terms = y - levels, {"const": np.ones(n), "trend": time}
        inside = np.column_stack([levels, *(terms[x] for x in case.inside)])
        outside = [lagged(changes, range(1, self.lags + 1)), np.ones(n), time + 1]
        slopes = [places["gamma"].mT.reshape(-1, k)]
        slopes += [places[x] for x in ("mean", "trend") if x in places]
        beta = [places[x] for x in self.long_run()[0] if x in places]
        data = np.column_stack(outside[: len(slopes)]), inside @ self._basis(k)[0]
        own = (np.asarray(places[x]) for x in ("alpha", "cov"))
        return Equations(*data, changes, np.vstack(slopes), np.vstack(beta), *own)

    # Claimed again, since overriding the hooks that it stands for would lose it.
    closed_form = Recursion.closed_form

    def units(self, scale: Float[Array, " k"]) -> Mapping[str, ArrayLike] | None:
        if self.span is not None:
            return None  # It would be another restriction in other units.
        case, relations = CASES[self.deterministic], scale[: self.rank]
        return {
            "alpha": outer(scale, 1 / relations),
            "beta": outer(1 / scale[self.rank :], relations),
            **{f"beta.{term}": relations for term in case.inside},
            "gamma": outer(scale, 1 / scale),
            "cov": to_triangle(outer(scale, scale)),
            **dict.fromkeys(case.outside[1:], scale),
        }

    def shifted(self, coef: Blocks, level: Array) -> Mapping[str, ArrayLike] | None:
        if self.span is not None and "mean" not in coef:
            return None
        if "beta.const" in coef:
            relations = jnp.sum(self.matrices(coef)["beta"] * level[:, None], axis=0)
            return {"beta.const": coef["beta.const"] - relations}
        return super().shifted(coef, level) if self.rank else {}

    def long_run(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("beta", "beta.const", "beta.trend"), ("alpha", "cov")

    def first_guess(self, y: AnyArray, exog: AnyArray, used: AnyArray) -> Blocks:
        k, r, case = y.shape[1], self.rank, CASES[self.deterministic]
        if not r:
            return {}
        # A variable that no relation moves is a regressor of the others.
        fixed, (basis, pivots) = dict(self.fixed), self._basis(k)
        moved = [
            any(fixed.get(f"alpha[{i},{j}]", 1) for j in range(r)) for i in range(k)
        ]
        moved = np.array(moved) | (sum(moved) < r)
        basis = None if self.span is None else basis
        vectors = reduced_rank(y, exog, used, self.lags, case, basis, moved)[1][:, :r]
        beta = namespace(vectors).linalg.solve(vectors[:r].T, vectors.T).T
        own = sum(i < k for i in pivots)
        inside = {f"beta.{x}": beta[-1] for x in case.inside if k in pivots[r:]}
        return {"beta": beta[r:own]} | inside

    def _basis(self, k: int) -> tuple[np.ndarray, list[int]]:
        """Columns that span the relations, and the rows where they are the identity."""
        size = k + len(CASES[self.deterministic].inside)
        if self.span is None:
            return np.eye(size), list(range(size))
        H = np.array(self.span)
        if len(H) != size:
            raise ValueError(f"span must have {size} rows for {self}; got {len(H)}.")
        ranks = [0, *(np.linalg.matrix_rank(H[: i + 1]) for i in range(size))]
        pivots = np.flatnonzero(np.diff(ranks)).tolist()
        return H @ np.linalg.inv(H[pivots]), pivots


def reduced_rank(
    y: AnyArray,
    exog: AnyArray,
    used: AnyArray,
    lags: int,
    case: Deterministic,
    span: np.ndarray | None = None,
    moved: np.ndarray | None = None,
) -> tuple[Array, Array]:
    """The canonical correlations of Δy[t] and y[t-1], given the other regressors.

    Takes finite NumPy or JAX arrays, and works on a QR factor of the data, since their
    moments would cost trending series twice the digits. With a `span`, only those
    combinations of y[t-1] count. Changes that are not `moved` join the regressors.

    Returns:
        The k squared correlations, the largest first, and the combinations of y[t-1]
        and any restricted term that attain them, as columns.
    """
    xp, (n, k) = namespace(y), y.shape
    time = xp.arange(n, dtype=y.dtype)[:, None]
    terms, levels = {"const": xp.ones_like(time), "trend": time}, lagged(y, range(1, 2))
    changes, moved = y - levels, np.ones(k, bool) if moved is None else moved
    given = [
        *(terms[x] for x in case.outside),
        exog,
        lagged(changes, range(1, lags + 1)),
        changes[:, ~moved],
    ]
    levels = xp.concatenate([levels, *(terms[x] for x in case.inside)], axis=1)
    levels = levels if span is None else matmul(levels, xp.asarray(span, y.dtype))
    table = xp.concatenate([*given, levels, changes[:, moved]], axis=1)
    # Rows of zeros keep the factor square, however few the data.
    table = xp.pad(xp.where(used[:, None], table, 0), ((0, table.shape[1]), (0, 0)))
    size, k = levels.shape[1], int(moved.sum())
    R = xp.linalg.qr(table, mode="r")[-size - k :, -size - k :]
    basis = xp.linalg.qr(R[:, size:])[0]
    U, correlations, _ = xp.linalg.svd(basis[:size], full_matrices=False)
    return correlations**2, xp.linalg.solve(R[:size, :size], U)
