"""A function of one policy over a batch of parameters and costs, each on the first grid that passes its own check."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import Scalar
from ..data.table import evolve, is_traced, library_of
from ..errors import InputError
from ..models.base.policy import Policy
from ..models.base.precision import precise, under_transformation
from .belief import Batch

T = TypeVar("T")


def _where(chosen: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(chosen.reshape(chosen.shape + (1,) * (np.ndim(new) - chosen.ndim)), new, old)[()]


def refined(answer: Callable[[Policy], T], policy: Policy, key: Callable[[T], Batch]) -> T:
    """Each entry from the first of the policy's grids that passes its own check. A trace has only the first."""
    found = answer(policy)
    if is_traced(found) or not policy.refinements():
        return found
    unestimated = (np.isnan(each) for each in policy.model.values().values() if np.ndim(each) < 2)
    lacking = functools.reduce(np.logical_or, unestimated)
    for finer in policy.refinements():
        if np.any(failed := np.asarray(np.isnan(key(found)) & ~lacking)):
            found = jax.tree.map(functools.partial(_where, failed), answer(finer), found)
    if np.ndim(lacking) == 0 and np.any(np.isnan(key(found)) & ~lacking):
        raise InputError("the cost rate cannot be computed to 0.1% here: intervals and lives differ too much in length")
    return found


def policy_with(policy: Policy, values: dict[str, Array]) -> Policy:
    return evolve(policy, model=policy.model.with_values(values))


def _rows(policy: Policy, arguments: tuple[Batch, ...]) -> tuple[tuple[int, ...], tuple]:
    """The shape of the batch; and the parameters and `arguments`, each with one axis for it."""
    own, values = {slot.name: slot.shape for slot in policy.model.skeleton().slots()}, policy.model.values()
    leading = [np.shape(v)[: np.ndim(v) - len(own[name])] for name, v in values.items()]
    shape, xp = np.broadcast_shapes(*leading, *map(np.shape, arguments)), library_of(values, arguments)

    def flat(value: Batch, trailing: tuple[int, ...] = ()) -> Array:
        return xp.broadcast_to(xp.asarray(value, float), shape + trailing).reshape(math.prod(shape), *trailing)

    return shape, ({name: flat(value, own[name]) for name, value in values.items()}, *map(flat, arguments))


def over_batches(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of one policy and scalars, compiled for any leading axes of the parameters and arguments."""

    def in_one_program(policy: Policy, arguments: dict[int, Batch]) -> T:
        shape, rows = _rows(policy, tuple(arguments.values()))
        size = math.prod(shape)
        batch = next(n for n in range(1 if policy.approximate else min(size, 64), 0, -1) if size % n == 0)
        results = lax.map(
            lambda row: function(policy_with(policy, row[0]), *row[1:]), rows, batch_size=batch if batch > 1 else None
        )
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)

    compiled = precise(in_one_program)

    def call(policy: Policy, *arguments: Batch) -> T:
        if not policy.approximate or under_transformation() or library_of(policy, arguments) is jnp:
            return compiled(policy, dict(enumerate(arguments)))
        # Such a policy is slow to compile, and takes one row at a time anyway: so one program serves every shape.
        shape, rows = _rows(policy, arguments)
        each = (jax.tree.map(lambda leaf, n=n: leaf[n], rows) for n in range(math.prod(shape)))
        found = [compiled(policy_with(policy, values), dict(enumerate(own))) for values, *own in each]
        return jax.tree.map(lambda *leaves: np.reshape(leaves, shape + np.shape(leaves[0]))[()], *found)

    return call


@over_batches
def cost_rates(policy: Policy, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Batch:
    return policy.cost_rate(interval, planned_cost, failure_cost)
