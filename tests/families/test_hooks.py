"""A fit runs the caller's code: a subclass's methods, and functions as they are now."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from tests.families.table import FAMILIES, N, large, named, single, small

slow = pytest.mark.slow
# No estimate that is bounded below lies this near to zero by itself.
BOUND = 0.01


class Target(NamedTuple):
    """A block to change, an entry of it that is free of units, and other starts."""

    block: str
    name: str
    others: tuple[tuple[str, float], ...] = ()


TARGETS = {
    "arima": Target("ar", "ar1"),
    "var": Target("ar", "ar1[0,0]"),
    "vecm": Target("gamma", "gamma1[0,0]"),
    "varx": Target("ar", "ar1[0,0]"),
    "echelon": Target("lags", "ma1[0,0]"),
    "factor": Target("ar", "ar1[f1,f1]", (("loadings", 0.5), ("var", 0.5))),
    "outsider": Target("ar", "ar1"),
}


def subclass(model, **methods):
    """The model, as an instance of a subclass with these methods."""
    kind = type(f"Tampered{type(model).__name__}", (type(model),), methods)
    return kind.from_specification(model.specification())


def fits_of(model, family, **options):
    """The same series alone, in a small batch and in a large one."""
    ys, xs = [family.y[:N]], family.effect and [family.regressors(0, N)]
    routes = single, small, large
    return [route(model, ys, xs, stderr=None, **options)[0] for route in routes]


def names_in(family):
    return {
        k: np.asarray(v) for k, v in family.model.blocks(family.y.shape[1:]).items()
    }


@slow
@pytest.mark.grid
@pytest.mark.parametrize("name", TARGETS)
def test_a_subclass_has_its_own_process(name):
    family, block = FAMILIES[name], TARGETS[name].block

    def process(self, coef):
        return type(family.model).process(self, coef | {block: -coef[block]})

    model = subclass(family.model, process=process)
    for fit in fits_of(model, family):
        assert fit.status == jv.Status.CONVERGED
        assert fit.loglik == pytest.approx(family.peak, abs=1e-6)
        value = np.vectorize(named(fit).get, otypes=[float])
        coef = {k: jnp.asarray(value(v)) for k, v in names_in(family).items()}
        jax.tree.map(np.testing.assert_allclose, fit.params, model.process(coef))


@slow
@pytest.mark.grid
@pytest.mark.parametrize("name", TARGETS)
def test_a_subclass_has_its_own_starts(name):
    family, target = FAMILIES[name], TARGETS[name]
    values = np.where(names_in(family)[target.block] == target.name, -0.321, 0)
    start = {target.block: values, **dict(target.others)}
    model = subclass(family.model, starts=lambda self, y: [start])
    for fit in fits_of(model, family, max_steps=0):
        assert named(fit)[target.name] == pytest.approx(-0.321)


@slow
@pytest.mark.grid
@pytest.mark.parametrize("name", TARGETS)
def test_a_subclass_has_its_own_coordinates(name):
    family, (block, entry, _) = FAMILIES[name], TARGETS[name]
    parent, chosen = type(family.model), names_in(family)[block] == entry

    def constrain(self, u):
        blocks = dict(parent.constrain(self, u))
        rest = blocks.get(block, u[block])
        return blocks | {block: jnp.where(chosen, BOUND * jnp.sin(u[block]), rest)}

    def unconstrain(self, coef):
        blocks = dict(parent.unconstrain(self, coef))
        angles = jnp.arcsin(jnp.clip(coef[block] / BOUND, -0.9, 0.9))
        return blocks | {
            block: jnp.where(chosen, angles, blocks.get(block, coef[block]))
        }

    model = subclass(family.model, constrain=constrain, unconstrain=unconstrain)
    for fit in fits_of(model, family):
        assert fit.converged
        assert abs(named(fit)[entry]) == pytest.approx(BOUND, rel=1e-3)
        assert fit.loglik < family.peak - 1e-3


# Each of these takes a function that reads a number from outside. It gives a model, the
# options of its fit, and the estimate that such a number leads to.
Y = FAMILIES["arima"].y[:N]


def in_a_prior(read):
    def prior(process):
        return -N * (process.mean - read()) ** 2 / 2

    model = jv.ARIMA(fixed={"cov": 1.0})
    return model, {"prior": prior}, lambda value: (Y.mean() + value) / 2


def in_a_custom(read):
    model = jv.Custom(lambda c: jv.Params(cov=1.0, mean=c[0] + read()), [1.0])
    return model, {}, lambda value: Y.mean() - value


def in_a_family(read):
    @dataclasses.dataclass(frozen=True)
    class Shifted(jv.Model):
        def blocks(self, row):
            return {"shift": "shift"}

        def process(self, coef):
            return jv.Params(cov=1.0, mean=coef["shift"] + read())

    return Shifted(), {}, lambda value: Y.mean() - value


@slow
@pytest.mark.grid
@pytest.mark.parametrize("kind", ["scalar", "array", "array in place"])
@pytest.mark.parametrize("place", [in_a_prior, in_a_custom, in_a_family])
def test_a_function_reads_its_variables_as_they_are_now(place, kind):
    # Long enough that a printed array would leave out the entry that changes.
    variable, chosen = (
        0.0 if kind == "scalar" else np.zeros(2001),
        np.arange(2001) == 1000,
    )
    model, options, estimate = place(lambda: jnp.sum(variable))
    for value in 1.0, 2.0:
        if kind == "array in place":
            variable[chosen] = value
        else:
            variable = value if kind == "scalar" else value * chosen
        for route in single, small, large:
            (fit,) = route(model, [Y], stderr=None, **options)
            assert fit.coef[0] == pytest.approx(estimate(value), abs=1e-5)
