"""The fast E step for a hidden Markov chain.

States are unrolled into scalars, so under `vmap` every operation runs over contiguous lanes. Rescaling is by powers
of two. A lane that comes near underflow reports a NaN log-likelihood, and its caller turns to log space.
"""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .logspace import binary_scale

UNROLL = 2  # with two steps a turn, XLA need not copy the carry
Rows = TypeVar("Rows")
Scalars = list[Float[Array, ""]]


class Step(NamedTuple):
    """What the recursion needs to know about one step. Unobserved steps may only trail a history."""

    log_emission: Scalars  # zero at an unobserved step
    measures: list[Scalars]  # for each state, the quantities to sum with its smoothed probability
    links: Bool[Array, ""]  # an observed step of the same history follows
    restarts: Bool[Array, ""] | None  # a new history follows


class Expected(NamedTuple):
    log_likelihood: Float[Array, ""]
    starts: Float[Array, "states"]
    moves: Float[Array, "states states"]
    measures: Float[Array, "states measures"]


def _add(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)


def _shifted(logs: Scalars) -> tuple[Scalars, Array]:
    top = reduce(jnp.maximum, logs)
    if len(logs) != 2:
        return [jnp.exp(each - top) for each in logs], top
    other = jnp.exp(-jnp.abs(logs[0] - logs[1]))  # one of the two is exactly 1
    first_leads = logs[0] >= logs[1]
    return [jnp.where(first_leads, 1.0, other), jnp.where(first_leads, other, 1.0)], top


def expected_counts(
    initial: Float[Array, "states"] | None,
    transition: Float[Array, "states states"],
    rows: Rows,
    read: Callable[[Rows], Step],
    alone: Bool[Array, ""] | None = None,
) -> Expected:
    """Smoothed sums over `rows`, a pytree with steps on its first axis that `read` interprets one step at a time.

    With `initial` None, or where `alone` holds, the rows are one history, and it starts in whichever state is
    likeliest. That is the exact maximum over the initial law, because the likelihood is linear in it.
    """
    states = range(len(transition))
    move = [[transition[i, j] for j in states] for i in states]
    begin = [] if initial is None else [initial[j] for j in states]
    zero = jnp.zeros((), transition.dtype)

    def chances(step: Step) -> list[Scalars]:
        if step.restarts is None:
            return move
        return [[jnp.where(step.restarts, begin[j], move[i][j]) for j in states] for i in states]

    def backward(carry: tuple, row: Rows) -> tuple[tuple, Scalars]:
        later, shift, doublings, least = carry
        step = read(row)
        ahead = [_add(map(operator.mul, line, later)) for line in chances(step)]
        emission, top = _shifted(step.log_emission)
        # Rescaling by the previous step's size keeps this step's operations independent of each other.
        factor, exponent = binary_scale(_add(later))
        weight = [e * (a * factor) for e, a in zip(emission, ahead, strict=True)]
        least = jnp.minimum(least, reduce(jnp.minimum, ahead) * factor)
        return (weight, shift + top, doublings + exponent, least), later

    first = ([zero + 1 for _ in states], zero, binary_scale(zero + 1)[1], zero + 1)
    (weight, shift, doublings, least), laters = lax.scan(backward, first, rows, reverse=True, unroll=UNROLL)
    opening = jnp.stack(weight)
    likeliest = (jnp.arange(len(states)) == jnp.argmax(opening)).astype(zero.dtype)
    initial = likeliest if initial is None else initial if alone is None else jnp.where(alone, likeliest, initial)
    total = _add(initial[j] * weight[j] for j in states)
    # While every state keeps this much weight, what underflowed elsewhere is below rounding.
    floor = float(jnp.finfo(zero.dtype).tiny) ** 0.3
    safe = (least > floor) & (total > floor * _add(weight))
    log_likelihood = jnp.where(safe, jnp.log(total) + shift + math.log(2) * doublings.astype(zero.dtype), jnp.nan)

    def forward(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        smoothed, starts, moves, sums = carry
        row, later = inputs
        step = read(row)
        sums = [[s + smoothed[i] * m for s, m in zip(sums[i], step.measures[i], strict=True)] for i in states]
        paths = [list(map(operator.mul, line, later)) for line in chances(step)]
        shares = [smoothed[i] / _add(paths[i]) for i in states]
        pair = [[shares[i] * paths[i][j] for j in states] for i in states]
        moves = [[moves[i][j] + jnp.where(step.links, pair[i][j], 0.0) for j in states] for i in states]
        smoothed = [_add(pair[i][j] for i in states) for j in states]
        if step.restarts is not None:
            starts = [starts[j] + jnp.where(step.restarts, smoothed[j], 0.0) for j in states]
        return (smoothed, starts, moves, sums), None

    smoothed = [initial[j] * weight[j] / total for j in states]
    sums = jax.tree.map(lambda _: zero, read(jax.tree.map(lambda leaf: leaf[0], rows)).measures)
    carry = (smoothed, smoothed, [[zero for _ in states] for _ in states], sums)
    (_, starts, moves, sums), _ = lax.scan(forward, carry, (rows, laters), unroll=UNROLL)
    return Expected(log_likelihood, jnp.stack(starts), jnp.array(moves), jnp.array(sums))
