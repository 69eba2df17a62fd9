"""A hidden Markov chain's likelihood as a product of one matrix a step, for a GPU.

A `scan` launches its kernels once for every step. Multiplying neighbours pairwise takes as many rounds as the logarithm
of the length, for `states` times the work. It is done in log space, so nothing underflows.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .log_prob import LogProb
from .logspace import safe_log
from .markov import Flags, PerState, matrix_product

RESCALED_EVERY = 4  # levels. Rescaling keeps the digits of a long product, and takes launches.


def pairwise_log_likelihood(
    initial: LogProb,
    transition: LogProb,
    log_emission: PerState,
    mask: Flags,
    restart: Flags,
    likeliest_start: Bool[Array, ""] | bool = False,
) -> Float[Array, ""]:
    """Its gradient in the emissions is the smoothed law of each state, and in the log transitions the expected moves.

    Skipped steps may only trail the others. With `likeliest_start`, the first state is the likeliest one.
    """
    steps, states = log_emission.shape
    stay = LogProb.from_log(safe_log(jnp.eye(states, dtype=log_emission.dtype))[None])
    moves = initial.at(None, None).where(restart[:, None, None], transition.at(None))
    moves = moves.where((mask & (jnp.arange(steps) > 0))[:, None, None], stay)
    matrices = moves.times_exp(jnp.where(mask[:, None], log_emission, 0.0)[:, None])
    spare = (1 << (steps - 1).bit_length()) - steps
    matrices = jax.tree.map(lambda own, idle: jnp.concatenate([own, idle.repeat(spare, axis=0)]), matrices, stay)
    each, shift = slice(None), jnp.zeros((), log_emission.dtype)
    for level in range(1, (steps - 1).bit_length() + 1):
        pair = matrices.at(slice(0, None, 2)), matrices.at(slice(1, None, 2))
        if level % RESCALED_EVERY:
            matrices = pair[0].at(each, each, each, None).times(pair[1].at(each, None)).sum(axis=2)
        else:
            matrices, tops = matrix_product(*pair)
            shift += tops.sum()
    from_each = matrices.at(0).sum(axis=1)
    best = LogProb.from_log(jnp.where(jnp.arange(states) == jnp.argmax(from_each.plain), 0.0, -jnp.inf))
    return best.where(likeliest_start, initial).times(from_each).sum().plain + shift
