"""Lanes as they suit a CPU: on the last axis, and in loops that end with the longest."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Int, PyTree

from ..runtime.devices import target
from . import loops

T = TypeVar("T")
Carry = TypeVar("Carry")
Rows = TypeVar("Rows")
UNROLL = 2  # with two steps an iteration, XLA need not copy the carry


def lanes_last(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap`, call `function` once with the batch on the last axis of every array, which it must broadcast over.

    `vmap` would put the batch first, and a sum over a short last axis does not vectorise. Not for reverse mode.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list, *arguments: PyTree) -> tuple[T, PyTree]:
        def last(leaf: jax.Array, has_lanes: bool) -> jax.Array:
            return jnp.moveaxis(leaf, 0, -1) if has_lanes else jnp.broadcast_to(leaf[..., None], (*leaf.shape, size))

        results = wrapped(*jax.tree.map(last, list(arguments), list(batched)))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results), jax.tree.map(lambda _: True, results)

    return wrapped


def scan_used(
    step: Callable[[Carry, Rows], tuple[Carry, T]],
    carry: Carry,
    rows: Rows,
    used: Int[Array, ""],
    reverse: bool = False,
) -> tuple[Carry, T]:
    """`lax.scan`, which may skip any rows after the first `used`, and leave zeros for them. It has no derivative.

    Under `vmap` every lane runs as far as the longest, so that one program serves histories of any length at their
    own cost.
    """
    if target().accelerator or loops.in_shard_map() or len(jax.tree.leaves(rows)[0]) % UNROLL:
        return loops.scan(step, carry, rows, reverse=reverse, unroll=UNROLL)
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(carry, jax.tree.map(lambda leaf: leaf[0], rows))

    def explicit(constants: list, carry: Carry, row: Rows) -> tuple[Carry, T]:
        """A rule for `vmap` sees only arguments, so what `step` closes over becomes one."""
        results = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*jax.tree.leaves((carry, row)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return _loop(jax.jit(explicit), reverse)(list(closed.consts), carry, rows, used)


def _loop(step: Callable, reverse: bool) -> Callable:
    @custom_vmap
    def loop(constants: list, carry: PyTree, rows: PyTree, used: Int[Array, ""]) -> tuple:
        iterations = (used + UNROLL - 1) // UNROLL
        kept = jax.eval_shape(step, constants, carry, jax.tree.map(lambda leaf: leaf[0], rows))[1]
        length = len(jax.tree.leaves(rows)[0])

        def one(at: Int[Array, ""], carry: PyTree, outputs: PyTree) -> tuple:
            where = {"index": at, "axis": 0, "allow_negative_indices": False}
            row = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, keepdims=False, **where), rows)
            carry, found = step(constants, carry, row)
            return carry, jax.tree.map(lambda *both: lax.dynamic_update_index_in_dim(*both, **where), outputs, found)

        def iteration(number: Int[Array, ""], state: tuple) -> tuple:
            for at in (UNROLL * number + n for n in range(UNROLL)):
                state = one(UNROLL * iterations - 1 - at if reverse else at, *state)
            return state

        outputs = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), kept)
        return lax.fori_loop(0, iterations, iteration, (carry, outputs))

    @loop.def_vmap
    def rule(size: int, batched: list, constants: list, carry: PyTree, rows: PyTree, used: Array) -> tuple:
        fixed, _, varying, _ = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, list(batched))
        carry = jax.tree.map(lambda v, own: v if own else jnp.broadcast_to(v, (size, *v.shape)), carry, batched[1])
        rows = jax.tree.map(lambda v, own: jnp.swapaxes(v, 0, 1) if own else v, rows, batched[2])
        each = jax.jit(jax.vmap(step, (fixed, 0, varying), axis_size=size))
        carry, outputs = _loop(each, reverse)(constants, carry, rows, used.max())
        results = carry, jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), outputs)
        return results, jax.tree.map(lambda _: True, results)

    return loop
