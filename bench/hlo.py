"""XLA's GPU compiler run with no device, and a count of what its program would do.

Needs JAX's CUDA plugin, and CUDA's ptxas and libdevice:

    pip install jax-cuda13-plugin nvidia-cuda-nvcc

Counts are read from the scheduled HLO, copies included. They are not times.
"""

import collections
import functools
import importlib.metadata
import math
import mmap
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

DEVICE = "NVIDIA H100 80GB HBM3"
# Machine code is never run, and polishing it changes no count.
QUICKLY = {
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
# Operations that launch nothing.
FREE = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant"}
FREE |= {"after-all", "add-dependency", "opt-barrier"}
# Those that read only a part of their first operand, and those that write into it,
# with the place of the update among their operands.
SLICES, UPDATES = (
    {"dynamic-slice", "slice", "gather"},
    {"dynamic-update-slice": 1, "scatter": 2},
)
HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")
NAME = r"%([\w.\-]+)"


class Op(NamedTuple):
    name: str
    kind: str
    size: int  # of its result, in bytes
    operands: list[str]
    attributes: str
    root: bool

    def calls(self, key):
        """The computations that an attribute names."""
        found = re.findall(rf"(?:{key})=(\{{[^}}]*|\S+)", self.attributes)
        return re.findall(NAME, " ".join(found))


class Cost(NamedTuple):
    launches: int = 0
    bytes: int = 0
    waits: int = 0  # The host waits for the device to choose a branch or end a loop.

    def plus(self, other, times=1):
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


class Block(NamedTuple):
    """The body of a loop, or of a branch or a call."""

    trips: int | None  # None if the data decide
    own: Cost
    inner: list["Block"]
    name: str

    def cost(self):
        """Of one turn, with every branch taken and one turn of each open-ended loop."""
        total = self.own
        for block in self.inner:
            total = total.plus(block.cost(), block.trips or 1)
        return total

    def blocks(self):
        yield self
        for block in self.inner:
            yield from block.blocks()


def plugin():
    """The path of the CUDA plugin's library, or None."""
    try:
        files = importlib.metadata.files("jax-cuda13-pjrt") or []
    except importlib.metadata.PackageNotFoundError:
        return None
    return next(file.locate() for file in files if file.name == "xla_cuda_plugin.so")


@functools.cache
def device():
    """A device to compile for, from the descriptions that the plugin holds as text."""
    with (
        open(plugin(), "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as library,
    ):
        texts = re.findall(rb"gpu_device_info \{[^\0]*", library)
    config = next(text.decode() for text in texts if f'"{DEVICE}"'.encode() in text)
    return topologies.get_topology_desc(
        "bench", platform="cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def compile_for_gpu(function, *shapes):
    sharding = jax.sharding.make_single_device_sharding(device())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes
    )
    return jax.jit(function).lower(*shapes).compile(QUICKLY)


def read(compiled):
    """A compiled program as a tree of blocks."""
    bodies, body = {}, {}
    for line in compiled.as_text().splitlines():
        if header := HEADER.match(line):
            body = bodies["ENTRY" if header[1] else header[2]] = {}
        elif match := INSTRUCTION.match(line):
            root, name, shape, kind, operands, attributes = match.groups("")
            operands = re.findall(NAME, operands)
            body[name] = Op(name, kind, _size(shape), operands, attributes, bool(root))
    return _block(bodies, "ENTRY", 1, "")


def _block(bodies, computation, trips, name):
    body, own, inner = bodies[computation], Cost(), []
    for op in body.values():
        if op.kind in FREE or op.kind.endswith("-done"):
            continue
        if op.kind == "while":
            count = re.search(r'known_trip_count":\{"n":"(\d+)', op.attributes)
            origin = re.search(r'op_name="([^"]*)', op.attributes)
            loop = count and int(count[1]), origin[1] if origin else ""
            inner.append(_block(bodies, *op.calls("body"), *loop))
            own = own.plus(Cost(waits=int(count is None)))
        elif op.kind in ("conditional", "call", "call-start", "async-start"):
            called = op.calls("_computations?|to_apply|calls")
            inner += [_block(bodies, each, 1, op.kind) for each in called]
            own = own.plus(Cost(waits=int(op.kind == "conditional")))
        elif op.kind.startswith("fusion"):
            own = own.plus(Cost(1, _traffic(bodies[op.calls("calls")[0]])))
        elif "AllocateBuffer" not in op.attributes:
            taken = sum(body[x].size for x in op.operands)
            given = taken if op.kind.startswith("copy") else op.size
            own = own.plus(Cost(1, taken + given))
    return Block(trips, own, inner, name)


def _size(shape):
    total = 0
    for kind, axes in re.findall(r"(\w+)\[([\d,]*)\]", shape):
        bits = int(re.sub(r"\D", "", kind) or 8)
        total += bits // 8 * math.prod(map(int, re.findall(r"\d+", axes)))
    return total


def _traffic(fusion):
    """The bytes that a kernel reads and writes."""
    users = collections.defaultdict(list)
    for op in fusion.values():
        for place, operand in enumerate(op.operands):
            users[operand].append((op, place))

    def is_view(op):
        return op.kind in ("bitcast", "tuple")

    def is_result(op):
        return op.root or all(is_view(x) and is_result(x) for x, _ in users[op.name])

    def taken_by(user, place, op):
        if user.kind == "bitcast":
            return taken(user)
        if place == 0 and user.kind in SLICES:
            return user.size
        in_place = place == 0 and user.kind in UPDATES and is_result(user)
        return 0 if in_place else op.size

    def taken(op):
        return min(sum(taken_by(*use, op) for use in users[op.name]), op.size)

    def given(op):
        if is_view(op) and fusion[op.operands[0]].kind != "parameter":
            return sum(given(fusion[x]) for x in op.operands)
        return (
            fusion[op.operands[UPDATES[op.kind]]].size
            if op.kind in UPDATES
            else op.size
        )

    inputs = (op for op in fusion.values() if op.kind == "parameter")
    return sum(map(taken, inputs)) + given(next(x for x in fusion.values() if x.root))
