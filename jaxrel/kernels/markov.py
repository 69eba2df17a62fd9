"""Log-space recursions for a hidden Markov chain. These are the definition: exact for any input.

All take `mask` (a step that is False is skipped: no observation, no transition) and `restart` (a step that is True
draws its state afresh from `initial`, so several histories can share one sequence).
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from . import loops
from .log_prob import LogProb
from .logspace import log_normalize, log_sum, safe_log

Initial = Float[Array, "states"]
Transition = Float[Array, "states states"]
Moves = Transition | LogProb  # the second has a matrix for each step, whose rows need not sum to 1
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
    filtered, terms = forward_recursion(initial, transition, log_emission, mask, restart, parallel)
    return Filtered(jnp.sum(terms), filtered.plain, terms)


def _common_and_own(transition: Moves, dtype: jnp.dtype) -> tuple[LogProb | None, LogProb | None]:
    return (None, transition) if isinstance(transition, LogProb) else (LogProb.of(jnp.asarray(transition, dtype)), None)


def _moves_at(common: LogProb | None, own: LogProb | None, tilt: Transition | None) -> LogProb:
    moves = cast(LogProb, common if own is None else own)
    return moves if tilt is None else moves.times_exp(tilt)


def forward_recursion(
    initial: Initial,
    transition: Moves,
    log_emission: PerState,
    mask: Flags | None,
    restart: Flags | None,
    parallel: bool,
    log_tilt: Float[Array, "steps states states"] | None = None,
) -> tuple[LogProb, Float[Array, "steps"]]:
    """The filtered laws and the likelihood's terms. `log_tilt` is added to the log transitions out of each step."""
    log_emission, mask, restart = _settled(log_emission, mask, restart)
    first, (moves, each) = (
        LogProb.of(jnp.asarray(initial, log_emission.dtype)),
        _common_and_own(transition, log_emission.dtype),
    )

    def step(predicted: LogProb, row: tuple) -> tuple[LogProb, tuple[LogProb, Array]]:
        emission, observed, fresh, own, tilt = row
        predicted = first.where(fresh, predicted)
        filtered, term = predicted.times_exp(emission).normalized()
        onward = filtered.at(slice(None), None).times(_moves_at(moves, own, tilt)).sum()
        return onward.where(observed, predicted), (filtered, term)

    rows = (log_emission, mask, restart, each, log_tilt)
    if parallel:
        onward, (filtered, terms) = jax.vmap(step)(_predict_in_parallel(first, moves, *rows), rows)
        # Those predictions were divided by their totals, which are 1 but have slopes in the transitions.
        terms += _from_step_before(onward.sum(axis=1).plain, mask, restart)
    else:
        _, (filtered, terms) = loops.scan(step, first, rows)
    return filtered, jnp.where(mask, terms, 0.0)


def _from_step_before(values: Float[Array, "steps"], mask: Flags, restart: Flags) -> Float[Array, "steps"]:
    """The value at the last observed step before each, in the same history; 0 if there is none."""
    before = jnp.append(-1, lax.cummax(jnp.where(mask, jnp.arange(len(mask)), -1))[:-1])
    history = jnp.cumsum(restart)
    return jnp.where((before >= 0) & (history[before] == history), values[before], 0.0)


def matrix_product(a: LogProb, b: LogProb) -> tuple[LogProb, Float[Array, "matrices"]]:
    """Of two stacks of matrices, and the log of what each product was divided by to keep long ones accurate."""
    product = a.dot(b)
    top = lax.stop_gradient(jnp.nan_to_num(product.plain.max(axis=(1, 2)), neginf=0.0))
    return product.times_exp(-top[:, None, None]), top


def _predict_in_parallel(
    first: LogProb,
    moves: LogProb | None,
    log_emission: PerState,
    mask: Flags,
    restart: Flags,
    each: LogProb | None,
    log_tilt: Array | None,
) -> LogProb:
    stay = LogProb.from_log(safe_log(jnp.eye(log_emission.shape[1], dtype=log_emission.dtype)))

    def matrix(
        emission: Initial, observed: Array, fresh: Array, own: LogProb | None, tilt: Transition | None
    ) -> LogProb:
        own = _moves_at(moves, own, tilt).where(observed, stay).times_exp(emission[:, None])
        return first.at(slice(None), None).times(own).sum().at(None).where(fresh, own)

    matrices = jax.vmap(matrix)(log_emission, mask, restart.at[0].set(True), each, log_tilt)
    products = lax.associative_scan(lambda a, b: matrix_product(a, b)[0], matrices)
    after, _ = products.at(slice(-1), 0).normalized(axis=1)
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, after)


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
    log_emission = _settled(log_emission, mask, restart)[0]

    def loglik(log_emission: PerState, log_tilt: Array) -> Float[Array, ""]:
        return forward_recursion(initial, transition, log_emission, mask, restart, parallel, log_tilt)[1].sum()

    # The backward recursion is reverse-mode differentiation of the forward one: a posterior chance is the slope of
    # the log-likelihood in the logarithm of the matching factor.
    steps, states = log_emission.shape
    no_tilt = loops.varying_with(
        jnp.zeros((steps, states, states), log_emission.dtype), initial, transition, log_emission
    )
    value, (smoothed, pairs) = jax.value_and_grad(loglik, (0, 1))(loops.varying_with(log_emission, no_tilt), no_tilt)
    return Smoothed(value, smoothed, pairs[:-1])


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
    return trace_back(initial, transition, log_emission, mask, restart, None)


def trace_back(
    initial: Initial,
    transition: Moves,
    log_emission: PerState,
    mask: Flags | None,
    restart: Flags | None,
    key: Array | None,
) -> Int[Array, "steps"]:
    """The Viterbi path; or, with a `key`, a draw of the path by forward filtering and backward sampling."""
    log_emission, mask, restart = _settled(log_emission, mask, restart)
    log_initial = safe_log(initial).astype(log_emission.dtype)
    moves, each = _common_and_own(transition, log_emission.dtype)
    over_paths = jnp.max if key is None else log_sum

    def forward(reach: Initial, row: tuple) -> tuple[Initial, Initial]:
        emission, observed, fresh, own = row
        reach = jnp.where(fresh, log_initial, reach)
        score, _ = log_normalize(reach + emission)
        return jnp.where(observed, over_paths(score[:, None] + _moves_at(moves, own, None).plain, axis=0), reach), score

    def backward(later: Array, row: tuple) -> tuple[Array, Array]:
        score, observed, fresh, own = row
        onward = jnp.where(later >= 0, _moves_at(moves, own, None).plain[:, later], 0.0)
        state = jnp.argmax(score + onward).astype(jnp.int32)
        return jnp.where(fresh, -1, jnp.where(observed, state, later)), jnp.where(observed, state, -1)

    _, scores = loops.scan(forward, log_initial, (log_emission, mask, restart, each))
    if key is not None:  # the highest of log chances with Gumbel noise is a draw from them
        scores += jax.random.gumbel(key, scores.shape, scores.dtype)
    return loops.scan(backward, jnp.int32(-1), (scores, mask, restart, each), reverse=True)[1]


def long_run(transition: Transition) -> Transition:
    """Long-run share of time in each state (columns) from each first state (rows), for any chain."""

    def square(matrix: Transition, _: None) -> tuple[Transition, None]:
        matrix = jnp.sum(matrix[:, :, None] * matrix[None, :, :], axis=1)
        return matrix / matrix.sum(axis=1, keepdims=True), None

    # The lazy chain has the same long-run shares and no period; a linear solve would fail on a reducible chain.
    lazy = (transition + jnp.eye(len(transition), dtype=transition.dtype)) / 2
    return loops.scan(square, lazy, length=56)[0]
