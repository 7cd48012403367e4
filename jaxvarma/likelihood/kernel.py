"""The signature that every ARMA likelihood shares, and how its score is attached.

A kernel is `evaluate(arma, series) -> (Terms, backward)`. The terms are plain JAX
and can be differentiated as they stand. `backward(weight)` is the handwritten
derivative of -(logdet + weight · quadratic) / 2 in the process and in the data.
A weight of 1 gives the score, and count / quadratic gives the score of the
likelihood with the scale of the covariance profiled out.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..filters.series import Series
from ..filters.terms import Terms
from ..process.params import Arma

Weight = Float[Array, ""] | float
Backward = Callable[[Weight], tuple[Arma, Float[Array, "n k"]]]
Kernel = Callable[[Arma, Series], tuple[Terms, Backward]]
# The change in a kernel's process and data, for each of h directions on a first axis.
Tangents = tuple[Arma, Float[Array, "h n k"]]


Inputs = TypeVar("Inputs")
Constants = TypeVar("Constants")


def with_score(
    value: Callable[[Inputs, Constants], Array],
    value_and_score: Callable[[Inputs, Constants], tuple[Array, Inputs]],
) -> Callable[[Inputs, Constants], Array]:
    """Make JAX differentiate `value(inputs, constants)` by a handwritten score.

    The score is a pytree like `inputs`. The tangent is score · direction, which is
    linear in the direction, so `grad`, `jvp` and `hessian` all follow.
    """
    attached = jax.custom_jvp(value)

    @attached.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        result, score = value_and_score(*primals)
        products = jax.tree.map(lambda s, t: jnp.sum(s * t), score, tangents[0])
        return result, sum(jax.tree.leaves(products), jnp.zeros_like(result))

    return attached


def kernel_loglik(
    kernel: Kernel, arma: Arma, series: Series, analytic: bool
) -> Float[Array, ""]:
    """A kernel's log-likelihood, differentiated by its own score or by JAX."""

    def run(inputs: tuple[Arma, Array], observed: Array) -> tuple[Terms, Backward]:
        return kernel(inputs[0], Series(inputs[1], observed, series.differences))

    def value(inputs: tuple[Arma, Array], observed: Array) -> Array:
        return run(inputs, observed)[0].loglik

    def value_and_score(inputs: tuple[Arma, Array], observed: Array) -> tuple:
        terms, backward = run(inputs, observed)
        return terms.loglik, backward(1.0)

    function = with_score(value, value_and_score) if analytic else value
    return function((arma, series.x), series.observed)
