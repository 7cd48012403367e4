"""How many series go into a chunk, and into the lanes of a pool."""

from typing import NamedTuple

import numpy as np

from .._core.lanes import Lanes
from .._core.memory import capacity
from .._core.unstable.xla import vector_width
from ..fitting.limits import fit_bytes, queued_bytes
from ..fitting.plan import Plan
from .chunks import CHUNK_VALUES
from .devices import Placement

# The most series in a CPU's chunk.
_CPU_SLOTS = 256
# A pool has one of these widths, so that few programs serve every batch.
_WIDTHS = 1, 4, 16, 64, 256, 1024, 4096, 16384
# A CPU that runs an accelerator's code would only leave its cache with a wider pool.
_CPU_LANES = 16
# Up to this width an accelerator waits for launches, not for memory, so idle lanes are
# free. A wider pool must have this many series for each lane.
_FREE_LANES, _LEAST_QUEUE = 1024, 4
# The slots in a chunk for each lane. A longer queue keeps the lanes busier at its end.
_QUEUE = 32
# A chunk's share of a device's memory, which leaves room for the next and the caller's.
_SHARE = 1 / 4
# XLA allocates up to this many times the largest arrays, which `fit_bytes` counts.
_SCRATCH = 2


class Shape(NamedTuple):
    """One device's part of a chunk."""

    slots: int
    lanes: Lanes | None  # None for a loop

    @property
    def width(self) -> int:
        """How many series are in work at once."""
        return self.lanes.width if self.lanes else 1


def chunk_shape(
    plan: Plan, placement: Placement, n: int, dtype: np.dtype, count: int
) -> Shape:
    """The shape for `count` series of n rows."""
    size = plan.layout.size
    values = n * (size.k + size.regressors), size.coefficients**2, size.states**2
    slots = min(max(CHUNK_VALUES // max(values), 1), _CPU_SLOTS)
    if placement.hardware == "cpu":
        return Shape(slots, None)
    if placement.hardware == "cpu lanes":
        width = vector_width(dtype)
        shape = Shape(
            width * max(slots // width, _LEAST_QUEUE), Lanes(width, "cpu lanes")
        )
        fits = planned_bytes(plan, n, dtype, shape) <= _SHARE * capacity()
        return shape if fits else Shape(1, Lanes(1, "cpu lanes"))
    share = count / placement.size
    # The narrowest pool that holds a small batch at once.
    free = next(width for width in _WIDTHS if width >= min(share, _FREE_LANES))
    most = _CPU_LANES if placement.on_cpu else max(free, share / _LEAST_QUEUE)
    shapes = [Shape(_QUEUE * width, Lanes(width)) for width in _WIDTHS if width <= most]
    room = _SHARE * capacity()
    fitting = [x for x in shapes if planned_bytes(plan, n, dtype, x) <= room]
    return max(fitting, default=Shape(1, Lanes(1)))


def planned_bytes(plan: Plan, n: int, dtype: np.dtype, shape: Shape) -> int:
    """A bound on a device's memory for a chunk: arguments, scratch and results."""
    size = plan.layout.size
    each = _SCRATCH * fit_bytes(size, n, plan.method, plan.stderr, dtype)
    return shape.width * each + shape.slots * queued_bytes(size, n, dtype)
