"""Running a function of one series wherever a caller has put its arguments.

The kernels are written for arrays whose types are a shape and a dtype. On a mesh, JAX
adds to a type how the array is split along explicit axes, and inside `shard_map` along
which axes it varies. Then every gather must declare the sharding of its result, and
every loop that starts from a constant must declare that its carry will vary.

Series are computed independently, so the kernels need neither declaration.
`on_any_mesh` takes both out of the types on the way into a public call and puts them
back on the way out, and nothing beneath it needs to know of meshes.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .pytree import fill, pick

Function = TypeVar("Function", bound=Callable)


def on_any_mesh(function: Function) -> Function:
    """Let a function run under explicit mesh axes, and inside a checked `shard_map`.

    It belongs directly beneath `jax.jit`, where it costs nothing once traced, and
    where the arguments that are not JAX arrays are static. The function must not close
    over traced values or use collectives. A batch that `vmap` maps stays sharded as it
    was; the results for one series are whole on every device.
    """

    @functools.wraps(function)
    def wrapped(*args: PyTree, **kwargs: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((args, kwargs))
        dynamic = [isinstance(leaf, jax.Array) for leaf in leaves]
        arrays = pick(leaves, dynamic)

        def run(*arrays: Array) -> PyTree:
            args, kwargs = structure.unflatten(fill(leaves, dynamic, arrays))
            return function(*args, **kwargs)

        if any(jax.typeof(x).manual_axis_type.varying for x in arrays):
            # Imported here, so that only a checked `shard_map` depends on it.
            from .unstable.per_device import per_device

            run = functools.partial(per_device, run)
        meshes = (jax.typeof(x).sharding.mesh for x in arrays)
        if mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None):
            whole = NamedSharding(mesh, PartitionSpec())
            automatic: Callable = jax.sharding.auto_axes(
                run, axes=mesh.explicit_axes, out_sharding=whole
            )
            return automatic(*arrays)
        return run(*arrays)

    return cast(Function, wrapped)
