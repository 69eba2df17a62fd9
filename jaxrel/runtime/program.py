"""Compiling a function of one lane for a chunk of lanes, as suits the back end."""

import contextlib
import functools
import math
import re
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding
from jaxtyping import Int, PyTree

from ..errors import InputError
from .compiling import Lower, executable
from .devices import target
from .executable_cache import Executable
from .microbatches import Microbatches, MicrobatchShape, end_to_end, map_microbatches, runs_of
from .paths import note_path
from .stopping import stop_if_abandoned
from .tuning import as_one_unit, compiler_options, tuned

SMALL = 1024  # cells in a lane, up to which dispatching an operation costs as much as doing it
MOST_MICROBATCHED = 1 << 16  # lanes without data, beyond which a wider program repays its compilation
WHOLE, SPLIT = PartitionSpec(), PartitionSpec("lanes")
_ONE_AT_A_TIME = threading.Lock()  # a device runs calls in turn anyway, and so only one holds working memory


def dealt(count: int, width: int) -> Int[np.ndarray, "count"]:
    """The place of each of `count` lanes in a chunk, such that every device gets an even share of them."""
    turn, device = np.divmod(np.arange(count), len(target().devices))
    return device * (width // len(target().devices)) + turn


class Resident(NamedTuple):
    """Data that stay on every device, and which of them each lane is to work on."""

    data: PyTree
    groups: Int[np.ndarray, "lanes"]


def _each_lane(function: Callable, shared: PyTree, data: PyTree, lane: PyTree) -> PyTree:
    if isinstance(chosen := data, Resident):
        data = jax.tree.map(lambda leaf: leaf.at[chosen.groups].get(mode="promise_in_bounds"), chosen.data)
    if len(jax.tree.leaves((data, lane))[0]) == 1:
        alone = function(shared, *jax.tree.map(lambda leaf: leaf[0], (data, lane)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], alone)
    # With lanes last, each step of a recursion reads contiguous memory.
    data = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), data)
    return jax.vmap(function, (None, -1, 0))(shared, data, lane)


def _division(data: PyTree) -> tuple:
    return WHOLE, Resident(WHOLE, SPLIT) if isinstance(data, Resident) else SPLIT, SPLIT  # type: ignore[arg-type]


def _mesh() -> Mesh:
    return Mesh(np.array(target().devices), ("lanes",))


def on_devices(division: PartitionSpec) -> Sharding:
    devices = target().devices
    return NamedSharding(_mesh(), division) if len(devices) > 1 else make_single_device_sharding(devices[0])


def lanewise(function: Callable) -> Callable:
    """`function(shared, data, lane)` over the first axis of `data` and `lane`, split across the target's devices."""

    def chunk(shared: PyTree, data: PyTree, lane: PyTree) -> PyTree:
        each = functools.partial(_each_lane, function)
        if isinstance(shared, Microbatches):
            return map_microbatches(jax.jit(each), shared, data, lane)
        if len(target().devices) > 1:
            each = jax.shard_map(each, mesh=_mesh(), in_specs=_division(data), out_specs=SPLIT, check_vma=False)  # type: ignore[assignment]
        return each(shared, data, lane)

    return chunk


def _placed(arguments: tuple) -> tuple:
    """The arguments' shapes, each where the target will hold it."""

    def part(division: PartitionSpec, tree: PyTree) -> PyTree:
        sharding = on_devices(division)
        return jax.tree.map(
            lambda v: jax.ShapeDtypeStruct(v.shape, canonicalize_dtype(v.dtype), sharding=sharding), tree
        )

    return jax.tree.map(part, _division(arguments[1]), arguments)


class Program:
    """A lane function, compiled once for each shape of its arguments however many threads ask."""

    def __init__(self, function: functools.partial, whole: bool = False, brief: bool = False) -> None:
        self.function, self.whole, self.brief = function, whole, brief
        self.compiling = threading.Lock()

    def __call__(self, shared: PyTree, data: PyTree, lane: PyTree) -> PyTree:
        note_path(executable := self.executable(shared, data, lane))
        with _ONE_AT_A_TIME if target().resident else contextlib.nullcontext():
            stop_if_abandoned()
            return jax.tree.map(np.asarray, executable(shared, data, lane))

    def executable(self, *arguments: PyTree) -> Executable:
        call = self.function.func, *self.function.args, self.whole, self.brief
        return executable(call, _placed(arguments) if target().resident else arguments, self._build, self.compiling)

    def width_within_memory(self, arguments: Callable[[int], tuple], width: int) -> int:
        """`width`, halved until the compiler's own figure for a call with these `arguments` fits the device."""
        devices, allowed = len(target().devices), target().call_bytes
        while (need := self.executable(*arguments(width)).bytes) > allowed and width > devices:
            width = devices * max(1, (width // devices) >> math.ceil(math.log2(need / allowed)))
        if need > target().memory:
            raise InputError(
                f"one group needs {need / 1e9:,.1f} GB at once, and the device has {target().memory / 1e9:,.1f} GB. "
                "Use fewer states or parameters, or cut its longest history."
            )
        return width

    def within_memory(self, *arguments: PyTree) -> bool:
        return self.executable(*arguments).bytes <= target().call_bytes

    def _build(self, lower: Lower) -> Executable:
        function = jax.jit(lanewise(self.function))
        if self.whole and not target().resident and tuned():
            # Some operations cannot go inside such a unit, and then the plain loop serves.
            unit = lower(as_one_unit(function))
            if not re.search(r"stablehlo\.(scatter|custom_call|sort)", unit.as_text()):
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    return Executable.of(unit.compile(compiler_options()))
        return Executable.of(lower(lambda *args: (function(*args),)).compile(compiler_options(self.brief)))


@functools.lru_cache(maxsize=256)
def program(function: Callable, *static: PyTree, whole: bool = False, brief: bool = False) -> Program:
    """The shared `Program` for `function(*static, shared, data, lane)`."""
    return Program(functools.partial(function, *static), whole, brief)


def map_lanes(function: Program, lanes: np.ndarray, width: int = 0) -> PyTree:
    """`function` of each row, for work that needs no data. One shape serves all small jobs, so it compiles once.

    Rows that each take much work go `width` to a call.
    """

    def take(places: np.ndarray) -> tuple[None, np.ndarray]:
        return None, lanes[places]

    if not (target().resident or width) and len(lanes) <= MOST_MICROBATCHED and lanes.shape[1] <= SMALL // 16:
        shape, each = MicrobatchShape(), np.arange(len(lanes))
        if function.within_memory(*shape.arguments(None, take, each[:1])):
            return end_to_end([shape.call(function, None, take, run) for run in runs_of(shape.size, each)])
    count, width = len(lanes), (width or (64 if len(lanes) <= 4096 else 2048)) * len(target().devices)
    width = function.width_within_memory(
        lambda n: (None, None, np.broadcast_to(lanes[:1], (n, *lanes.shape[1:]))), width
    )
    padded = np.concatenate([lanes, np.repeat(lanes[-1:], -count % width, axis=0)])
    found = end_to_end([function(None, None, run) for run in runs_of(width, padded)])
    return jax.tree.map(lambda leaf: leaf[:count], found)
