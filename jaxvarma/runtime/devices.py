"""Mapping a function of one series over many: in a loop, by `vmap`, across a mesh.

A vmapped search waits for its slowest series and runs both sides of every branch, so
a CPU does better with a loop. An accelerator needs the width.

Series never interact. No device talks to another, and under `jax.distributed` each
process uses its own part of a mesh and waits for no other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._core.linalg import at


class Placement(NamedTuple):
    """Where and how the series of a batch run.

    Attributes:
        mesh: The devices that share the series, or None to leave that to JAX.
        vectorize: Whether a device takes its share by `vmap`, and not in a loop.
    """

    mesh: Mesh | None = None
    vectorize: bool = False

    @classmethod
    def of(cls, mesh: Any, vectorize: Any, concrete: bool) -> "Placement":
        """A caller's options, with the defaults that suit the hardware."""
        if mesh is not None and (not isinstance(mesh, Mesh) or mesh.empty):
            raise ValueError(
                "mesh must be a jax.sharding.Mesh, such as "
                f"jax.make_mesh((jax.device_count(),), ('series',)); got {mesh!r}."
            )
        if vectorize not in (None, True, False):
            raise ValueError(
                f"vectorize must be True, False or None; got {vectorize!r}."
            )
        devices = _default_devices() if mesh is None else mesh.local_devices
        if not devices:
            raise ValueError("mesh holds no device of this process.")
        cpu = devices[0].platform == "cpu"
        if concrete and (mesh is not None or devices != jax.local_devices()[:1]):
            mesh = Mesh(np.array(devices), ("series",))
        return cls(mesh, not cpu if vectorize is None else bool(vectorize))

    @property
    def size(self) -> int:
        """The number of devices."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def on_cpu(self) -> bool:
        mesh = self.mesh
        device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
        return device.platform == "cpu"

    def deal(self, count: int, lanes: int) -> tuple[np.int32, np.ndarray]:
        """How many of its lanes each device runs for `count` series, and those slots.

        There may be more slots than series, and the spare ones need data too.
        """
        used = lanes if self.vectorize else -(-count // self.size)
        slots = np.arange(self.size)[:, None] * lanes + np.arange(used)
        return np.int32(used), slots.ravel()

    def map_chunk(self, function: Callable, inputs: Any, used: Array) -> Any:
        """The function at the slots of a chunk that `deal` chose."""

        def share(inputs: Any, used: Array) -> Any:
            if self.vectorize:
                return jax.vmap(function)(inputs)
            return map_first(function, inputs, used)

        return self._sharded(share, inputs, used)

    def map_all(self, function: Callable, inputs: Any, lanes: int) -> Any:
        """A differentiable map over any number of inputs, `lanes` at most at a time."""
        count = _count(inputs)
        each = -(-count // self.size)
        turns = -(-each // lanes) if self.vectorize else each
        lanes = -(-each // turns)
        spare = self.size * turns * lanes - count

        def share(inputs: Any) -> Any:
            width = lanes if self.vectorize else None
            return lax.map(function, inputs, batch_size=width)

        def fill(x: Array) -> Array:
            # Copies of a real series, since NaN would spread through a gradient.
            widths = [(0, spare)] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(self._whole(x), widths, mode="wrap")

        if not spare:
            return self._sharded(share, inputs)
        results = self._sharded(share, jax.tree.map(fill, inputs))
        return jax.tree.map(lambda x: self._whole(x)[:count], results)

    def _sharded(self, function: Callable, inputs: Any, *common: Array) -> Any:
        """The function of each device's share of the inputs, side by side."""
        if self.mesh is None:
            return function(inputs, *common)
        split = PartitionSpec(self.mesh.axis_names)
        # Loops start from constants, which the check would take for shared values.
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(split, *(PartitionSpec() for _ in common)),
            out_specs=split,
            check_vma=False,
        )(self._typed(inputs, split=True), *common)

    def _whole(self, x: Array) -> Array:
        return self._typed(x, split=False)

    def _typed(self, tree: Any, split: bool) -> Any:
        """Reshard along a mesh's explicit axes, where JAX does not do so by itself."""
        if self.mesh is None or not self.mesh.explicit_axes:
            return tree
        spec = PartitionSpec(self.mesh.explicit_axes if split else None)
        return jax.sharding.reshard(tree, NamedSharding(self.mesh, spec))


def map_first(function: Callable, inputs: Any, count: Array) -> Any:
    """`lax.map` over the first `count` entries only; later results are zero."""
    function, capacity = jax.jit(function), _count(inputs)

    def one(i: Array | int) -> Any:
        return function(jax.tree.map(lambda x: at(x, i), inputs))

    def store(i: Array, results: Any) -> Any:
        def put(whole: Array, x: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                whole, x, i, 0, allow_negative_indices=False
            )

        return jax.tree.map(put, results, one(i))

    shapes = jax.eval_shape(one, 0)
    zeros = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, store, zeros)


def _count(inputs: Any) -> int:
    return len(jax.tree.leaves(inputs)[0])


def _default_devices() -> list[Any]:
    """The device of `jax.default_device`, or else every local accelerator."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if not isinstance(chosen, str | None):
        return [chosen]
    devices = jax.local_devices(backend=chosen)
    # Several CPU devices would only share the cores that threads already use.
    return devices[:1] if devices[0].platform == "cpu" else devices
