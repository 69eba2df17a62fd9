"""A hidden Markov chain's likelihood as a product of one matrix a step, for a GPU.

A `scan` launches its kernels once for every step. Multiplying neighbours pairwise takes as many rounds as the logarithm
of the length, for `states` times the work. It is done in log space, so nothing underflows.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .logspace import log_sum, safe_log
from .markov import Flags, Initial, PerState, Transition


def pairwise_log_likelihood(
    log_initial: Initial,
    log_transition: Transition,
    log_emission: PerState,
    mask: Flags,
    restart: Flags,
    likeliest_start: Bool[Array, ""] | bool = False,
) -> Float[Array, ""]:
    """Its gradient in the emissions is the smoothed law of each state, and in the transitions the expected moves.

    Skipped steps may only trail the others. With `likeliest_start`, the first state is the likeliest one.
    """
    steps, states = log_emission.shape
    stay = safe_log(jnp.eye(states, dtype=log_emission.dtype))[None]
    moves = jnp.where(restart[:, None, None], log_initial[None, None], log_transition[None])
    moves = jnp.where((mask & (jnp.arange(steps) > 0))[:, None, None], moves, stay)
    matrices = moves + jnp.where(mask[:, None], log_emission, 0.0)[:, None]
    matrices = jnp.concatenate([matrices, stay.repeat((1 << (steps - 1).bit_length()) - steps, axis=0)])
    shifts = jnp.zeros(len(matrices), matrices.dtype)
    while len(matrices) > 1:
        matrices = log_sum(matrices[0::2, :, :, None] + matrices[1::2, None], axis=2)
        # Only ratios matter, and shifting keeps long products accurate.
        top = lax.stop_gradient(jnp.nan_to_num(matrices.max(axis=(1, 2)), neginf=0.0))
        matrices, shifts = matrices - top[:, None, None], shifts[0::2] + shifts[1::2] + top
    from_each = log_sum(matrices[0], axis=1)
    best = jnp.where(jnp.arange(states) == jnp.argmax(from_each), 0.0, -jnp.inf)
    return log_sum(jnp.where(likeliest_start, best, log_initial) + from_each) + shifts[0]
