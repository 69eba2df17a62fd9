"""The data of one fit as the engine holds it: stacks of prepared blocks, over which everything is a sum."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from ...data import Rows
from ...data.table import Layout
from ...runtime.devices import target

Block = TypeVar("Block")  # a tree of arrays; a stack is the same with a leading axis
Result = TypeVar("Result")
WORKING_CELLS = 1 << 15  # how much of a stack is worked on at once


class Age(NamedTuple):
    """Times with their logarithms, which do not change during a fit and are slow to take."""

    t: Float[Array, "*shape"]
    log: Float[Array, "*shape"]

    @classmethod
    def of(cls, t: Float[Array, "*shape"]) -> "Age":
        return cls(t, jnp.log(t))

    @classmethod
    def where(cls, used: Bool[Array, "*shape"], t: Float[Array, "*shape"]) -> "Age":
        return cls.of(jnp.where(used, t, 1.0))


class Tally(NamedTuple):
    """What starts and screens need to know of the data: sums, and maxima."""

    sums: dict[str, Array]
    peaks: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Raw:
    """The block of a wrapper that has the base prepare its rows anew at every step."""

    rows: Rows
    layout: Layout = dataclasses.field(metadata={"static": True})
    breadth: int = dataclasses.field(default=1, metadata={"static": True})  # how much more memory that takes


def each_block(function: Callable[[Block], Result], stack: Block) -> Result:
    """`function` of every block, in memory that does not grow with their number."""
    leaves = jax.tree.leaves(stack)
    count, cells = len(leaves[0]), max(leaf.size // len(leaf) for leaf in leaves)
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], stack)))
    cells *= stack.breadth if isinstance(stack, Raw) else 1
    batch = max(1, (WORKING_CELLS << 7 if target().accelerator else WORKING_CELLS) // cells)
    if count <= 2 * batch:
        return jax.vmap(function)(stack)
    # A batch that divides the count spares tracing the function a second time for the remainder.
    batch = next((size for size in range(batch, batch // 4, -1) if count % size == 0), batch)
    return lax.map(jax.checkpoint(lambda block: function(block), prevent_cse=False), stack, batch_size=batch)


class Summable(Protocol):
    """All that a likelihood asks of its data, however they are held."""

    def total(self, function: Callable[[Any], Result]) -> Result: ...


class Lone(NamedTuple):
    """One block, as a `Summable`."""

    block: PyTree

    def total(self, function: Callable[[Block], Result]) -> Result:
        return function(self.block)  # type: ignore[arg-type]


class Sample(NamedTuple):
    stacks: tuple[PyTree, ...]

    @classmethod
    def of(
        cls, prepare: Callable[[Block, Layout], PyTree], stacks: tuple[Block, ...], layouts: tuple[Layout, ...]
    ) -> "Sample":
        def one(stack: Block, layout: Layout) -> PyTree:
            return each_block(lambda rows: prepare(rows, layout), stack)

        return cls(tuple(map(one, stacks, layouts)))

    def for_a_loop(self) -> Summable:
        """A lone block is taken from its stack now, or XLA would copy it in every iteration."""
        if len(self.stacks) > 1 or len(jax.tree.leaves(self.stacks)[0]) > 1:
            return self
        # Under `vmap`, a reduction leaves the lanes last, where an index would bring them to the front.
        return Lone(jax.tree.map(lambda leaf: leaf.max(axis=0), self.stacks[0]))

    def _results(self, function: Callable[[Any], Result]) -> Result:
        results = [each_block(function, stack) for stack in self.stacks]
        return functools.reduce(lambda a, b: jax.tree.map(lambda x, y: jnp.concatenate([x, y]), a, b), results)

    def total(self, function: Callable[[Block], Result]) -> Result:
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), self._results(function))

    def tally(self, function: Callable[[Block], Tally]) -> Tally:
        sums, peaks = self._results(function)
        return Tally(jax.tree.map(lambda v: v.sum(axis=0), sums), jax.tree.map(lambda v: v.max(axis=0), peaks))


def time_sums(age: Age, failures: Float[Array, "*rows"], exposure: Float[Array, "*rows"]) -> dict[str, Array]:
    """Sums along the first axis from which `location_and_spread` guesses a law."""
    return {
        "failures": failures.sum(axis=0),
        "exposure": exposure.sum(axis=0),
        "time": (failures * age.t).sum(axis=0),
        "log": (failures * age.log).sum(axis=0),
        "square": (failures * age.log**2).sum(axis=0),
    }


def location_and_spread(sums: dict[str, Array]) -> tuple[Array, Array]:
    """A guess at the mean and standard deviation of log life. It moves with the time unit, so fits do too."""
    exponential = jnp.pi / 6**0.5  # the spread of an exponential law
    location = sums["log"] / sums["failures"]
    spread = jnp.sqrt(jnp.maximum(sums["square"] / sums["failures"] - location**2, 0.0))
    seen = jnp.clip(sums["time"] / sums["exposure"], 1e-12, 1.0)
    # Censoring hides the long lives, so the failures alone look earlier and more alike than the law is.
    spread = jnp.where(spread > 1e-5, jnp.minimum(spread / seen, jnp.maximum(spread, exponential)), exponential)
    return location - spread / exponential * jnp.log(seen), spread
