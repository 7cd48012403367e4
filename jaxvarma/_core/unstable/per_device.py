"""A call inside a checked `shard_map`, traced as if nothing varied between devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..pytree import fill, pick


def per_device(function: Callable, *args: PyTree) -> PyTree:
    """`function(*args)`, traced as if no argument varied between devices.

    Every result varies along each axis that any argument does. The call is one
    primitive, whose derivatives and batches are again such calls. So no value leaves it
    under the false type, not even one that is saved for a backward pass.
    """
    leaves, structure = jax.tree.flatten(args)
    axes = _varying_axes(leaves)
    # The transpose of this cast sums the gradient of a shared argument over devices.
    leaves = [
        lax.pcast(x, tuple(axes - _varying_axes([x])), to="varying") for x in leaves
    ]
    jaxpr, results = jax.make_jaxpr(
        lambda *leaves: function(*structure.unflatten(leaves)), return_shape=True
    )(*(_shape(jax.typeof(x)) for x in leaves))
    return jax.tree.structure(results).unflatten(_call.bind(*leaves, body=jaxpr))


class _PerDevice(core.Primitive):
    multiple_results = True

    def is_high(self, *avals: object, **params: object) -> bool:
        # JAX need not expand the composite primitives in the body: `_lower` does.
        return False


_call = _PerDevice("per_device")


@_call.def_abstract_eval
def _result_types(*types: ShapedArray, body: Any) -> list[ShapedArray]:
    varying = types[0].manual_axis_type
    return [
        x.update(sharding=_on_mesh_of(types[0], x), manual_axis_type=varying)
        for x in body.out_avals
    ]


def _lower(context: mlir.LoweringRuleContext, *operands: object, body: Any) -> Sequence:
    context = context.replace(avals_in=body.in_avals, avals_out=body.out_avals)
    return mlir.lower_fun(core.jaxpr_as_fun(body))(context, *operands)


def _batch(
    _: object, args: Sequence, axes: Sequence, *, body: Any
) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return _call.bind(*args, body=body), [None] * len(body.out_avals)
    results = per_device(jax.vmap(core.jaxpr_as_fun(body), tuple(axes)), *args)
    return results, [0] * len(results)


def _jvp(args: Sequence, tangents: Sequence, *, body: Any) -> tuple[list, list]:
    """Two calls, of which the second is linear, so that JAX can transpose it."""
    moving = [not isinstance(t, ad.Zero) for t in tangents]
    real = [jnp.issubdtype(x.dtype, jnp.inexact) for x in body.out_avals]

    def linearize(*args: Array) -> tuple[list, Callable]:
        def of_moving(*moved: Array) -> tuple[list, list]:
            results = core.jaxpr_as_fun(body)(*fill(args, moving, moved))
            return pick(results, real), results

        _, push, results = jax.linearize(of_moving, *pick(args, moving), has_aux=True)
        return results, push

    # `push` is a pytree, whose leaves are the values that it saved.
    results, push = per_device(linearize, *args)
    changes = per_device(lambda push, t: push(*t), push, pick(tangents, moving))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, fill(zeros, real, changes)


def _transpose(
    cotangents: Sequence, *args: Array | ad.UndefinedPrimal, body: Any
) -> list:
    linear = [ad.is_undefined_primal(x) for x in args]
    given = [not isinstance(c, ad.Zero) for c in cotangents]
    nothing = [None] * len(args)

    def pull_back(known: list, cotangents: list) -> tuple:
        def of_linear(*inputs: Array) -> list:
            return pick(core.jaxpr_as_fun(body)(*fill(known, linear, inputs)), given)

        shapes = map(_shape, pick(body.in_avals, linear))
        return jax.linear_transpose(of_linear, *shapes)(cotangents)

    if not any(given):
        return nothing
    known = fill(args, linear, nothing)
    results = per_device(pull_back, known, pick(cotangents, given))
    return fill(nothing, linear, results)


mlir.register_lowering(_call, _lower)
batching.fancy_primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose


def _varying_axes(arrays: Sequence) -> frozenset:
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in arrays))


def _shape(aval: ShapedArray) -> jax.ShapeDtypeStruct:
    """A type without its mesh."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _on_mesh_of(other: ShapedArray, aval: ShapedArray) -> NamedSharding:
    return NamedSharding(other.sharding.mesh, PartitionSpec(*[None] * aval.ndim))
