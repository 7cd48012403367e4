"""Code that runs in the lanes of a `vmap`, arranged to suit the hardware.

An accelerator pays for every kernel that it launches, so it wants "wide" code: few
operations, on large arrays. A CPU runs a loop over time fastest when its state stays in
registers, which lanes would push out to memory. `lanewise` gives each what it wants
from one definition.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from .pytree import fill, pick
from .unstable.simd import AXIS, simd_map

# A CPU takes one series at a time, or several in the lanes of its vector registers.
Hardware = Literal["cpu", "cpu lanes", "accelerator"]

# What the library itself maps the code that is being traced over. `Lanes.map` sets it.
hardware = jax.make_user_context("cpu")
# Whether the code that is being traced is for an accelerator's lanes. Recursions then
# run by doubling, and short loops are written out.
wide = jax.make_user_context(False)
# `with as_accelerator(True)` makes a CPU run an accelerator's code, to test or time it.
as_accelerator = jax.make_user_context(False)


class Lanes(NamedTuple):
    """How many series run side by side, and on what."""

    width: int
    hardware: Hardware = "accelerator"

    @property
    def axis(self) -> int:
        """The one that holds the lanes. A CPU vectorises only along the last."""
        return -1 if self.hardware == "cpu lanes" else 0

    def map(self, function: Callable) -> Callable:
        """The function of each lane, for arguments and results with lanes on `axis`."""

        def mapped(*arguments: PyTree) -> PyTree:
            with hardware(self.hardware):
                if self.axis:
                    return simd_map(function)(*arguments)
                return jax.vmap(function, axis_name=AXIS)(*arguments)

        return mapped

    def enter(self, rows: PyTree) -> PyTree:
        """Arrays with the lanes on `axis`, from arrays with the lanes first."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, self.axis), rows)

    def leave(self, arrays: PyTree) -> PyTree:
        """The inverse of `enter`."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, self.axis, 0), arrays)


def longest(rows: Array) -> Array:
    """The most rows that any lane has, so that all can share a loop over time."""
    return rows if hardware.value == "cpu" else lax.pmax(rows, AXIS)


def lanewise(
    function: Callable,
    *,
    accelerator: Callable | None = None,
    block: int | None = None,
) -> Callable:
    """A function of arrays, with a rule for `vmap` on each kind of hardware.

    A CPU takes the lanes one after another. An accelerator takes them together, in
    `wide` code, and may have its own version of the function, which must give the
    same results up to rounding. Derivatives are those of the function itself, and
    neither version may close over a traced array. The function should branch only on
    `anywhere`: JAX cannot transpose the tangent of a branch that differs between lanes.
    An accelerator takes no more than `block` lanes at once.
    """

    @custom_vmap
    def mappable(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    @mappable.def_vmap
    def _(count: int, batched: list, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def lane(version: Callable, own: list[Array]) -> PyTree:
            return version(*structure.unflatten(fill(leaves, flags, own)))

        def in_turn(own: list[Array]) -> PyTree:
            if any(map(_may_be_split, own)):
                return jax.vmap(functools.partial(lane, function))(own)
            # An outer `vmap` finds this rule again, inside the loop.
            return lax.map(functools.partial(lane, lanewise(function)), own)

        def together(own: list[Array]) -> PyTree:
            one = functools.partial(lane, accelerator or function)
            with wide(True):
                if block is None or count <= block or any(map(_may_be_split, own)):
                    return jax.vmap(one)(own)
                return lax.map(one, own, batch_size=block)

        own = pick(leaves, flags)
        if as_accelerator.value:
            results = together(own)
        else:
            results = lax.platform_dependent(own, cpu=in_turn, default=together)
        return results, jax.tree.map(lambda _: True, results)

    # JAX cannot transpose a custom `vmap`, so derivatives go around it.
    differentiable = jax.custom_jvp(mappable)
    differentiable.defjvp(functools.partial(jax.jvp, function))
    return differentiable


def _may_be_split(x: Array) -> bool:
    """Whether devices may share an array, so that a loop over it would gather it."""
    mesh = jax.typeof(x).sharding.mesh
    return not mesh.empty and len(mesh.manual_axes) < len(mesh.axis_names)


@custom_vmap
def anywhere(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether a condition holds in any lane, so that a `lax.cond` stays a branch."""
    return jnp.any(condition)


@anywhere.def_vmap
def _(_: int, __: list, condition: Array) -> tuple[Array, bool]:
    return anywhere(condition), False


def rarely(
    condition: Bool[Array, ""], repair: Callable[[], PyTree], usual: PyTree
) -> PyTree:
    """`repair()` if the condition holds, and else `usual`.

    Under `vmap`, the repair runs only if some lane needs it.
    """

    def repaired() -> PyTree:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), repair(), usual)

    return lax.cond(anywhere(condition), repaired, lambda: usual)
