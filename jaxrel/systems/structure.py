"""A diagram's chances of working and of having failed, from its components'.

Both are carried along, and each is a sum of products, so the smaller keeps its digits. Blocks of one size at one height
are worked out together, so a large diagram is a short program.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..kernels import loops
from .diagram import STANDBY, Block, Node

Chances = Float[Array, "2 components *times"]  # of working, and of having failed


class Gates(NamedTuple):
    needed: int
    members: tuple[tuple[int, ...], ...]  # of each, as places among the components and the gates before


def components_of(node: Node) -> list[Node]:
    """The mentions of parts; but a standby block is one, since its members' lives are added."""
    if isinstance(node, str) or node.needed == STANDBY:
        return [node]
    return [one for each in node.members for one in components_of(each)]


@functools.lru_cache(maxsize=64)
def gates_of(root: Node) -> tuple[Gates, ...]:
    groups: dict[tuple[int, int, int], list] = defaultdict(list)

    def enter(node: Node) -> tuple[tuple[int, int, int], int]:
        """Its group, by height, size and need; and its place there."""
        block = isinstance(node, Block) and node.needed != STANDBY
        members = [enter(each) for each in node.members] if block else []  # type: ignore[union-attr]
        key = (1 + max(each[0][0] for each in members), len(members), node.needed) if block else (0, 0, 0)  # type: ignore[union-attr]
        groups[key].append(members)
        return key, len(groups[key]) - 1

    enter(root)
    keys = sorted(groups)
    firsts = dict(zip(keys, np.cumsum([0, *(len(groups[key]) for key in keys)]).tolist(), strict=False))
    return tuple(
        Gates(key[2], tuple(tuple(firsts[k] + n for k, n in each) for each in groups[key])) for key in keys[1:]
    )


def _at_least(count: int, chances: Float[Array, "2 members *rest"]) -> Float[Array, "2 *rest"]:
    """The chances that so many members are in their first state, and that fewer are."""

    def step(carry: tuple[Array, Array], member: Array) -> tuple[tuple[Array, Array], None]:
        reached, exactly = carry
        moved = jnp.concatenate([jnp.zeros_like(exactly[:1]), exactly[:-1]])
        return (reached + exactly[-1] * member[0], exactly * member[1] + moved * member[0]), None

    zero = jnp.zeros_like(chances[0, 0])
    reached, exactly = loops.scan(
        step, (zero, jnp.broadcast_to(zero, (count, *zero.shape)).at[0].set(1)), chances.swapaxes(0, 1)
    )[0]
    return jnp.stack([reached, exactly.sum(axis=0)])


def combined(root: Node, chances: Chances) -> Float[Array, "2 *times"]:
    for needed, members in gates_of(root):
        own, fatal = chances[:, np.array(members).T], len(members[0]) - needed + 1
        found = _at_least(needed, own) if needed <= fatal else _at_least(fatal, own[::-1])[::-1]
        chances = jnp.concatenate([chances, found], axis=1)
    return chances[:, -1]
