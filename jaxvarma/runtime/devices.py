"""Where the series of a batch run: in a loop or in a pool of lanes, and on which mesh.

An accelerator needs the width of a pool. A CPU has the few lanes of its vector
registers, which pay for many series of a small model.

Series never interact. No device talks to another, and under `jax.distributed` each
process uses its own part of a mesh and waits for no other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._core.device import Device, batch_devices, current_device
from .._core.lanes import Hardware, Lanes, as_accelerator
from .._core.unstable.xla import vector_width
from ..fitting.plan import Plan
from ..likelihood.routes import suits_vector_lanes

# From this many series, a CPU's lanes are worth a program of their own.
_WORTH_LANES = 32


class Placement(NamedTuple):
    """Where and how the series of a batch run.

    Attributes:
        mesh: The devices that share the series, or None to leave that to JAX.
        hardware: Whose lanes take a device's share, or "cpu" for a loop. None is a
            CPU that has yet to choose, which `for_batch` does.
    """

    mesh: Mesh | None = None
    hardware: Hardware | None = None

    @classmethod
    def of(
        cls,
        mesh: Mesh | None,
        vectorize: bool | None,
        concrete: bool,
        data: object = None,
    ) -> "Placement":
        """A caller's options, with defaults that suit the hardware and the data."""
        if mesh is not None and (not isinstance(mesh, Mesh) or mesh.empty):
            raise ValueError(
                "mesh must be a jax.sharding.Mesh, such as "
                f"jax.make_mesh((jax.device_count(),), ('series',)); got {mesh!r}."
            )
        if vectorize not in (None, True, False):
            raise ValueError(
                f"vectorize must be True, False or None; got {vectorize!r}."
            )
        devices = batch_devices(data) if mesh is None else mesh.local_devices
        if not devices:
            raise ValueError("mesh holds no device of this process.")
        cpu = devices[0].platform == "cpu"
        if concrete and (mesh is not None or devices != [current_device()]):
            mesh = Mesh(np.array(devices), ("series",))
        # Vector lanes need a program that the library compiles, for one device.
        own = cpu and concrete and mesh is None and not as_accelerator.value
        if vectorize is None:
            return cls(mesh, None if own else "cpu" if cpu else "accelerator")
        return cls(
            mesh, ("cpu lanes" if own else "accelerator") if vectorize else "cpu"
        )

    def for_batch(self, plan: Plan, count: int, dtype: np.dtype) -> "Placement":
        """With a CPU's choice between its lanes and a loop, for so many series."""
        if self.hardware is not None:
            return self
        width = vector_width(dtype)
        suits = suits_vector_lanes(plan.layout.size.structure, plan.method, width)
        pays = suits and plan.optimizer == "auto" and count >= _WORTH_LANES
        return self._replace(hardware="cpu lanes" if pays else "cpu")

    @property
    def size(self) -> int:
        """The number of devices."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def on_cpu(self) -> bool:
        mesh = self.mesh
        device = current_device() if mesh is None else mesh.local_devices[0]
        return device.platform == "cpu"

    def keeps(self, data: object) -> bool:
        """Whether data are fitted where they are.

        Those on one CPU are in the host's memory, where threads can share them.
        """
        return isinstance(data, jax.Array) and (
            self.hardware == "accelerator" or not self.on_cpu or len(data.devices()) > 1
        )

    @property
    def split(self) -> NamedSharding | None:
        """The sharding that gives each device of the mesh a share of the series."""
        if self.mesh is None:
            return None
        return NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))

    def put(self, inputs: PyTree) -> PyTree:
        """Inputs on the mesh, split along their leading axis if that is even."""
        if self.mesh is None:
            return inputs
        even = len(jax.tree.leaves(inputs)[0]) % self.size == 0
        spec = PartitionSpec(self.mesh.axis_names if even else None)
        return jax.device_put(inputs, NamedSharding(self.mesh, spec))

    def deal(
        self, count: int, capacity: int, lanes: Lanes | None
    ) -> tuple[np.int32, np.ndarray]:
        """How many of `count` series each device takes, and the slots that need data.

        The series come first among those. The others fill the devices evenly, and
        complete the last block of lanes.
        """
        used = -(-count // self.size)
        filled = used if lanes is None else used + -used % lanes.width
        slots = np.arange(self.size)[:, None] * capacity + np.arange(filled)
        slots = np.concatenate([slots[:, :used].ravel(), slots[:, used:].ravel()])
        return np.int32(used), slots

    def run_all(self, function: Callable, inputs: PyTree, block: int) -> PyTree:
        """`run` on any number of inputs, each share filled to a multiple of `block`."""
        count = len(jax.tree.leaves(inputs)[0])
        spare = -count % (self.size * block)

        def fill(x: Array) -> Array:
            # Copies of a real series, since NaN would spread through a gradient.
            widths = [(0, spare)] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(self._whole(x), widths, mode="wrap")

        if not spare:
            return self.run(function, inputs)
        results = self.run(function, jax.tree.map(fill, inputs))
        return jax.tree.map(lambda x: self._whole(x)[:count], results)

    def run(self, function: Callable, inputs: PyTree, *common: PyTree) -> PyTree:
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

    def _typed(self, tree: PyTree, split: bool) -> PyTree:
        """Reshard along a mesh's explicit axes, where JAX does not do so by itself."""
        if self.mesh is None or not self.mesh.explicit_axes:
            return tree
        spec = PartitionSpec(self.mesh.explicit_axes if split else None)
        return jax.sharding.reshard(tree, NamedSharding(self.mesh, spec))


def first_device(mesh: object) -> Device | None:
    """The one that stands for a caller's mesh, which `Placement.of` checks."""
    if not isinstance(mesh, Mesh) or mesh.empty:
        return None
    return next(iter(mesh.local_devices), None)
