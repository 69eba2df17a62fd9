"""JAX's loops, made to work under `shard_map`.

There a value's type says along which axes of the mesh it varies, and a loop's carry must keep its type. Most carries
begin as constants, so each is first marked as varying wherever anything in the loop does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jaxtyping import PyTree

Carry = TypeVar("Carry")
T = TypeVar("T")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(*trees: PyTree) -> frozenset:
    types = map(jax.typeof, jax.tree.leaves(trees))
    return frozenset().union(*(each.mat.varying if hasattr(each, "mat") else each.vma for each in types))


def varying_with(tree: T, *others: PyTree) -> T:
    """`tree`, marked as varying wherever any of it, or of the `others`, does."""
    if not in_shard_map() or not (axes := _axes(tree, others)):
        return tree
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - _axes(leaf)), to="varying"), tree)


def _typed(step: Callable, carry: Carry, rows: PyTree = None) -> tuple[Callable, Carry]:
    """`step` of a carry and a row, and its first carry."""
    if not in_shard_map():
        return step, carry
    closed_over = jax.make_jaxpr(step)(carry, jax.tree.map(lambda leaf: leaf.sum(0, leaf.dtype), rows)).consts

    def typed(carry: Carry, row: PyTree) -> tuple[Carry, PyTree]:
        onward, found = step(carry, row)
        return varying_with(onward, carry), found

    return typed, varying_with(carry, rows, closed_over)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, T]], first: Carry, rows: PyTree = None, **how: Any
) -> tuple[Carry, T]:
    return lax.scan(*_typed(step, first, rows), rows, **how)


def while_loop(goes_on: Callable[[Carry], Array], step: Callable[[Carry], Carry], first: Carry) -> Carry:
    if not in_shard_map():
        return lax.while_loop(goes_on, step, first)
    typed, first = _typed(lambda carry, _: (step(carry), goes_on(carry)), first)
    return lax.while_loop(goes_on, lambda carry: typed(carry, None)[0], first)


def fori_loop(low: int, high: Array | int, step: Callable[[Any, Carry], Carry], first: Carry) -> Carry:
    if not in_shard_map():
        return lax.fori_loop(low, high, step, first)
    typed, first = _typed(lambda carry, number: (step(low if number is None else number, carry), high), first)
    return lax.fori_loop(low, high, lambda number, carry: typed(carry, number)[0], first)
