"""Log-space recursions for a hidden Markov chain. These are the definition: exact for any input.

All take `mask` (a step that is False is skipped: no observation, no transition) and `restart` (a step that is True
draws its state afresh from `initial`, so several histories can share one sequence).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .logspace import log_normalize, log_sum, safe_log

Initial = Float[Array, "states"]
Transition = Float[Array, "states states"]
PerState = Float[Array, "steps states"]
Flags = Bool[Array, "steps"]


class Filtered(NamedTuple):
    log_likelihood: Float[Array, ""]
    log_filtered: Float[Array, "steps states"]
    log_terms: Float[Array, "steps"]  # log density of each step given the steps before it

    @property
    def filtered(self) -> PerState:
        return jnp.exp(self.log_filtered)


class Smoothed(NamedTuple):
    log_likelihood: Float[Array, ""]
    smoothed: PerState  # zero at masked steps
    pairs: Float[Array, "steps-1 states states"]  # a step's state (rows) with the next observed step's (columns)


def _settled(log_emission: PerState, mask: Flags | None, restart: Flags | None) -> tuple[PerState, Flags, Flags]:
    steps = jnp.shape(log_emission)[0]
    mask = jnp.ones(steps, bool) if mask is None else jnp.asarray(mask, bool)
    restart = jnp.zeros(steps, bool) if restart is None else jnp.asarray(restart, bool)
    return jnp.where(mask[:, None], log_emission, 0.0), mask, restart


def markov_filter(
    initial: Initial,
    transition: Transition,
    log_emission: PerState,
    mask: Flags | None = None,
    restart: Flags | None = None,
    *,
    parallel: bool = False,
) -> Filtered:
    """The forward recursion: P(state at n | observations up to n), and the log-likelihood.

    `parallel` uses an associative scan: `states` times the work at logarithmic depth, for one very long history on an
    accelerator.

    Args:
        initial: The law of the first state.
        transition: Its rows sum to 1.
        log_emission: Each step's log-likelihood in each state.
        mask: False for steps to skip.
        restart: True where a new history begins.
        parallel: Whether to use an associative scan.

    Returns:
        The filtered probabilities, and the log-likelihood with its terms.
    """
    log_emission, mask, restart = _settled(log_emission, mask, restart)
    log_initial = safe_log(initial).astype(log_emission.dtype)
    log_transition = safe_log(transition).astype(log_emission.dtype)

    def forward_step(predicted: Initial, row: tuple[Array, Array, Array]) -> tuple[Initial, tuple[Initial, Array]]:
        """One step of the forward recursion: the log law of the next state; and that of this one, with its term."""
        emission, observed, fresh = row
        predicted = jnp.where(fresh, log_initial, predicted)
        filtered, term = log_normalize(predicted + emission)
        return jnp.where(observed, log_sum(filtered[:, None] + log_transition), predicted), (filtered, term)

    rows = (log_emission, mask, restart)
    if parallel:
        _, (log_filtered, terms) = jax.vmap(forward_step)(
            _predict_in_parallel(log_initial, log_transition, *rows), rows
        )
    else:
        _, (log_filtered, terms) = lax.scan(forward_step, log_initial, rows)
    terms = jnp.where(mask, terms, 0.0)
    return Filtered(jnp.sum(terms), log_filtered, terms)


def _predict_in_parallel(
    log_initial: Initial, log_transition: Transition, log_emission: PerState, mask: Flags, restart: Flags
) -> PerState:
    def product(a: Array, b: Array) -> Array:
        joined = log_sum(a[:, :, :, None] + b[:, None, :, :], axis=2)
        # Only ratios matter, and shifting keeps long products accurate.
        top = lax.stop_gradient(jnp.max(joined, axis=(1, 2), keepdims=True))
        return joined - jnp.where(jnp.isfinite(top), top, 0.0)

    stay = safe_log(jnp.eye(len(log_initial), dtype=log_emission.dtype))
    moves = log_emission[:, :, None] + jnp.where(mask[:, None, None], log_transition[None], stay[None])
    fresh = log_sum(log_initial[None, :, None] + moves, axis=1)[:, None, :]
    moves = jnp.where(restart.at[0].set(True)[:, None, None], fresh, moves)
    after, _ = jax.vmap(log_normalize)(lax.associative_scan(product, moves)[:-1, 0])
    return jnp.concatenate([log_initial[None], after])


def markov_smoother(
    initial: Initial,
    transition: Transition,
    log_emission: PerState,
    mask: Flags | None = None,
    restart: Flags | None = None,
    *,
    parallel: bool = False,
) -> Smoothed:
    """The forward-backward recursions: P(state at n | all observations), and the same for neighbouring pairs.

    Args:
        initial: The law of the first state.
        transition: Its rows sum to 1.
        log_emission: Each step's log-likelihood in each state.
        mask: False for steps to skip.
        restart: True where a new history begins.
        parallel: Whether to use associative scans, as in `markov_filter`.

    Returns:
        Both, and the log-likelihood.
    """
    log_emission, mask, restart = _settled(log_emission, mask, restart)
    forward = markov_filter(initial, transition, log_emission, mask, restart, parallel=parallel)
    log_transition = safe_log(transition).astype(log_emission.dtype)

    def step(carry: tuple[Initial, Array], row: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        later, linked = carry
        log_filtered, observed, fresh = row
        # P(this state | next state, past) is a probability, so leaving log space here loses nothing.
        backward, _ = log_normalize(log_filtered[:, None] + log_transition)
        pair = jnp.where(linked & observed, jnp.exp(backward) * later[None, :], 0.0)
        smoothed = jnp.where(linked, pair.sum(axis=1), jnp.exp(log_filtered))
        carry = jnp.where(observed, smoothed, later), (linked | observed) & ~fresh
        return carry, (jnp.where(observed, smoothed, 0.0), pair)

    last = (jnp.zeros(log_emission.shape[1], log_emission.dtype), jnp.array(False))
    rows = (forward.log_filtered, mask, restart)
    if parallel:
        _, (smoothed, pairs) = jax.vmap(step)(_look_back_in_parallel(log_transition, *rows), rows)
    else:
        _, (smoothed, pairs) = lax.scan(step, last, rows, reverse=True)
    return Smoothed(forward.log_likelihood, smoothed, pairs[:-1])


def _look_back_in_parallel(
    log_transition: Transition, log_filtered: PerState, mask: Flags, restart: Flags
) -> tuple[PerState, Flags]:
    """For each step, the smoothed law of the next observed one, and whether that is of the same history."""
    steps, states = log_filtered.shape

    def next_where(flags: Flags) -> Int[Array, "steps"]:
        positions = jnp.append(jnp.where(flags, jnp.arange(steps), steps)[1:], steps)
        return lax.associative_scan(jnp.minimum, positions, reverse=True)

    linked = next_where(mask) < next_where(restart)
    backward = jnp.exp(jax.vmap(log_normalize)(log_filtered[:, :, None] + log_transition[None])[0])
    backward = jnp.where(linked[:, None, None], backward, jnp.exp(log_filtered)[:, :, None])
    backward = jnp.where(mask[:, None, None], backward, jnp.eye(states, dtype=backward.dtype)[None])
    products = lax.associative_scan(lambda b, a: (a[..., None] * b[:, None]).sum(axis=2), backward, reverse=True)
    return jnp.roll(products[:, :, 0], -1, axis=0), linked


def markov_path(
    initial: Initial,
    transition: Transition,
    log_emission: PerState,
    mask: Flags | None = None,
    restart: Flags | None = None,
) -> Int[Array, "steps"]:
    """The most likely sequence of states (Viterbi), with -1 at masked steps.

    Args:
        initial: The law of the first state.
        transition: Its rows sum to 1.
        log_emission: Each step's log-likelihood in each state.
        mask: False for steps to skip.
        restart: True where a new history begins.

    Returns:
        A state for each step.
    """
    log_emission, mask, restart = _settled(log_emission, mask, restart)
    log_initial = safe_log(initial).astype(log_emission.dtype)
    log_transition = safe_log(transition).astype(log_emission.dtype)

    def forward(reach: Initial, row: tuple[Array, Array, Array]) -> tuple[Initial, Initial]:
        emission, observed, fresh = row
        reach = jnp.where(fresh, log_initial, reach)
        score, _ = log_normalize(reach + emission)
        return jnp.where(observed, jnp.max(score[:, None] + log_transition, axis=0), reach), score

    def backward(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        score, observed, fresh = row
        state = jnp.argmax(score + jnp.where(later >= 0, log_transition[:, later], 0.0)).astype(jnp.int32)
        return jnp.where(fresh, -1, jnp.where(observed, state, later)), jnp.where(observed, state, -1)

    _, scores = lax.scan(forward, log_initial, (log_emission, mask, restart))
    return lax.scan(backward, jnp.int32(-1), (scores, mask, restart), reverse=True)[1]


def long_run(transition: Transition) -> Transition:
    """Long-run share of time in each state (columns) from each first state (rows), for any chain."""

    def square(matrix: Transition, _: None) -> tuple[Transition, None]:
        matrix = jnp.sum(matrix[:, :, None] * matrix[None, :, :], axis=1)
        return matrix / matrix.sum(axis=1, keepdims=True), None

    # The lazy chain has the same long-run shares and no period; a linear solve would fail on a reducible chain.
    lazy = (transition + jnp.eye(len(transition), dtype=transition.dtype)) / 2
    return lax.scan(square, lazy, length=56)[0]
