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
from jax import Array
from jaxtyping import Bool, Float, Int

from .lanes import scan_used
from .logspace import binary_floor, binary_scale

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
    used: Int[Array, ""] | None = None,
) -> Expected:
    """Smoothed sums over `rows`, a pytree with steps on its first axis that `read` interprets one step at a time.

    With `initial` None, or where `alone` holds, the rows are one history, and it starts in whichever state is
    likeliest. That is the exact maximum over the initial law, because the likelihood is linear in it.
    No step after the first `used` is observed, and the result is the same to the last bit however many there are.
    """
    states = range(len(transition))
    move = [[transition[i, j] for j in states] for i in states]
    begin = [] if initial is None else [initial[j] for j in states]
    zero = jnp.zeros((), transition.dtype)

    def chances(step: Step) -> list[Scalars]:
        if step.restarts is None:
            return move
        return [[jnp.where(step.restarts, begin[j], move[i][j]) for j in states] for i in states]

    length = len(jax.tree.leaves(rows)[0])
    used = jnp.asarray(length if used is None else used, int)
    closing = 2.0 ** -math.floor(math.log2(len(states)))  # weights of this size need no rescaling

    def backward(carry: tuple, inputs: tuple) -> tuple[tuple, Scalars]:
        (later, shift), (row, place) = carry, inputs
        step, later = read(row), [jnp.where(place + 1 < used, each, closing) for each in later]
        ahead = [_add(map(operator.mul, line, later)) for line in chances(step)]
        emission, top = _shifted(step.log_emission)
        # Rescaling by the previous step's size keeps this step's operations independent of each other.
        size = binary_floor(_add(later))
        return ([e * a / size for e, a in zip(emission, ahead, strict=True)], shift + top), later

    first = ([zero + closing for _ in states], zero)
    (weight, shift), laters = scan_used(backward, first, (rows, jnp.arange(length)), used, reverse=True)
    opening = jnp.stack(weight)
    likeliest = (jnp.arange(len(states)) == jnp.argmax(opening)).astype(zero.dtype)
    initial = likeliest if initial is None else initial if alone is None else jnp.where(alone, likeliest, initial)
    total = _add(initial[j] * weight[j] for j in states)

    def forward(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        smoothed, starts, moves, sums, doublings, least = carry
        row, later = inputs
        step = read(row)
        sums = [[s + smoothed[i] * m for s, m in zip(sums[i], step.measures[i], strict=True)] for i in states]
        chance, (factor, exponent) = chances(step), binary_scale(_add(later))
        ahead = [_add(map(operator.mul, line, later)) for line in chance]
        shares = [smoothed[i] / ahead[i] for i in states]
        # The chance of the move is common to all steps, so it multiplies the sum.
        moves = [[moves[i][j] + jnp.where(step.links, shares[i] * later[j], 0.0) for j in states] for i in states]
        smoothed = [later[j] * _add(shares[i] * chance[i][j] for i in states) for j in states]
        if step.restarts is not None:
            starts = [starts[j] + jnp.where(step.restarts, smoothed[j], 0.0) for j in states]
        least = jnp.minimum(least, reduce(jnp.minimum, ahead) * factor)
        return (smoothed, starts, moves, sums, doublings + exponent, least), None

    smoothed = [initial[j] * weight[j] / total for j in states]
    sums = jax.tree.map(lambda _: zero, read(jax.tree.map(lambda leaf: leaf[0], rows)).measures)
    carry = (smoothed, smoothed, [[zero for _ in states] for _ in states], sums, binary_scale(zero + 1)[1], zero + 1)
    (_, starts, moves, sums, doublings, least), _ = scan_used(forward, carry, (rows, laters), used)
    # While every state keeps this much weight, what underflowed elsewhere is below rounding.
    floor = float(jnp.finfo(zero.dtype).tiny) ** 0.3
    safe = (least > floor) & (total > floor * _add(weight))
    log_likelihood = jnp.log(total / closing) + shift + math.log(2) * doublings.astype(zero.dtype)
    return Expected(
        jnp.where(safe, log_likelihood, jnp.nan), jnp.stack(starts), transition * jnp.array(moves), jnp.array(sums)
    )
